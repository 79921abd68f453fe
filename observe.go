package tagevict

import (
	"cmp"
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
	shapeChanged
	auditFailed
)

var faults = [...]struct{ label, message string }{
	storeFailed:   {"store", "tagevict: the store failed; loading without it"},
	undecodable:   {"decode", "tagevict: a cached value does not decode; taking it for a miss"},
	refreshFailed: {"refresh", "tagevict: a background refresh failed"},
	servedStale:   {"stale_on_error", "tagevict: a loader failed; serving the cached value"},
	shapeChanged:  {"shape", "tagevict: a cached value does not decode into this version of its type; taking it for a miss"},
	auditFailed:   {"audit", "tagevict: an audit failed"},
}

// logEvery keeps an outage from flooding the log.
const logEvery = time.Second

// observer has a cache's metrics, spans and log.
type observer struct {
	telemetry.Source
	memoryHits, storeHits, staleHits, misses *telemetry.Counter
	loads, loadErrors, refusedFills          *telemetry.Counter
	faults                                   [len(faults)]*telemetry.Counter
	audits                                   [auditUnstable + 1]*telemetry.Counter
	loadDuration                             *telemetry.Timer

	logger         *slog.Logger
	mu             sync.Mutex // guards the times at which each message was last logged
	logged         [len(faults)]time.Time
	unstableLogged time.Time
}

// newObserver tells caches apart by their Name and the name of their value type, of
// which a program has few.
func newObserver(options *Options, valueType string) *observer {
	attrs := []attribute.KeyValue{attribute.String("type", valueType)}
	if options.Name != "" {
		attrs = append(attrs, attribute.String("name", options.Name))
	}
	s := telemetry.New(options.MeterProvider, options.TracerProvider, attrs...)
	hits := func(tier string) *telemetry.Counter {
		return s.Counter("tagevict.cache.hits", "Keys found in the cache", attribute.String("tier", tier))
	}
	o := &observer{
		Source:       s,
		memoryHits:   hits("memory"),
		storeHits:    hits("store"),
		staleHits:    s.Counter("tagevict.cache.stale", "Expired or soft-purged entries served"),
		misses:       s.Counter("tagevict.cache.misses", "Keys not found in the cache"),
		loads:        s.Counter("tagevict.cache.loads", "Calls of a loader"),
		loadErrors:   s.Counter("tagevict.cache.load_errors", "Calls of a loader that failed or panicked, and were not cancelled"),
		refusedFills: s.Counter("tagevict.cache.refused_fills", "Loaded values that the fence kept out of the store"),
		logger:       options.Logger.With("cache", cmp.Or(options.Name, valueType)),
		loadDuration: s.Timer("tagevict.cache.load.duration", "How long loaders ran"),
	}
	for v, label := range [...]string{auditFresh: "fresh", auditStale: "stale", auditUnstable: "unstable"} {
		o.audits[v] = s.Counter("tagevict.cache.audits", "Hits that were compared with their loader", attribute.String("result", label))
	}
	for kind, f := range faults {
		o.faults[kind] = s.Counter("tagevict.cache.faults", "Failures that the cache worked around", attribute.String("kind", f.label))
	}
	return o
}

func (o *observer) countLookup(ctx context.Context, found bool) {
	if found {
		o.storeHits.Add(ctx, 1)
	} else {
		o.misses.Add(ctx, 1)
	}
}

// report counts a fault, and logs it unless one of its kind was just logged.
func (o *observer) report(ctx context.Context, kind fault, err error) {
	o.faults[kind].Add(ctx, 1)
	o.warn(ctx, &o.logged[kind], faults[kind].message, "error", err)
}

// warn logs a message, unless it was logged at *last and that was just now.
func (o *observer) warn(ctx context.Context, last *time.Time, message string, attrs ...any) {
	o.mu.Lock()
	due := time.Since(*last) >= logEvery
	if due {
		*last = time.Now()
	}
	o.mu.Unlock()
	if due {
		o.logger.WarnContext(ctx, message, attrs...)
	}
}
