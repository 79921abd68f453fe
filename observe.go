package tagevict

import (
	"context"
	"log/slog"
	"sync"
	"time"

	"go.opentelemetry.io/otel/attribute"

	"github.com/tagevict/tagevict/internal/telemetry"
)

// fault is a kind of trouble that a cache works around.
type fault int

const (
	storeFailed fault = iota
	undecodable
	refreshFailed
	servedStale
)

var faults = [...]struct{ label, message string }{
	storeFailed:   {"store", "tagevict: the store failed; loading without it"},
	undecodable:   {"decode", "tagevict: a cached value does not decode; taking it for a miss"},
	refreshFailed: {"refresh", "tagevict: a background refresh failed"},
	servedStale:   {"stale_on_error", "tagevict: a loader failed; serving the cached value"},
}

// logEvery keeps an outage from flooding the log.
const logEvery = time.Second

// observer has a cache's metrics, spans and log.
type observer struct {
	telemetry.Source
	memoryHits, storeHits, staleHits, misses *telemetry.Counter
	loads, loadErrors, refusedFills          *telemetry.Counter
	faults                                   [len(faults)]*telemetry.Counter

	logger *slog.Logger
	mu     sync.Mutex
	logged [len(faults)]time.Time
}

// newObserver tells caches apart by the name of their value type, of which a
// program has few.
func newObserver(options *Options, valueType string) *observer {
	s := telemetry.New(options.MeterProvider, options.TracerProvider, attribute.String("type", valueType))
	hits := func(tier string) *telemetry.Counter {
		return s.Counter("tagevict.cache.hits", "Keys found in the cache", attribute.String("tier", tier))
	}
	o := &observer{
		Source:       s,
		memoryHits:   hits("memory"),
		storeHits:    hits("store"),
		staleHits:    s.Counter("tagevict.cache.stale", "Expired entries served"),
		misses:       s.Counter("tagevict.cache.misses", "Keys not found in the cache"),
		loads:        s.Counter("tagevict.cache.loads", "Calls of a loader"),
		loadErrors:   s.Counter("tagevict.cache.load_errors", "Calls of a loader that failed or panicked, and were not cancelled"),
		refusedFills: s.Counter("tagevict.cache.refused_fills", "Loaded values that the fence kept out of the store"),
		logger:       options.Logger,
	}
	for kind, f := range faults {
		o.faults[kind] = s.Counter("tagevict.cache.faults", "Failures that the cache worked around", attribute.String("kind", f.label))
	}
	return o
}

// report counts a fault, and logs it unless one of its kind was just logged.
func (o *observer) report(ctx context.Context, kind fault, err error) {
	o.faults[kind].Add(ctx, 1)
	o.mu.Lock()
	due := time.Since(o.logged[kind]) >= logEvery
	if due {
		o.logged[kind] = time.Now()
	}
	o.mu.Unlock()
	if due {
		o.logger.WarnContext(ctx, faults[kind].message, "error", err)
	}
}
