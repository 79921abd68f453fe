package cache

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"sync"
	"time"

	"go.opentelemetry.io/otel/attribute"

	"github.com/tagevict/tagevict/internal/store"
	"github.com/tagevict/tagevict/internal/telemetry"
)

// event is something that a cache counts.
type event int

const (
	memoryHit event = iota
	storeHit
	staleHit
	miss
	loadBegun
	loadFailed
	fillRefused
	auditFresh    // a hit matched its loader, or was purged in time
	auditStale    // it did not match, and was still served
	auditUnstable // the loader gave a different value each time
	storeFailed
	undecodable
	otherShape
	notStored
	refreshFailed
	staleOnError
	auditFailed
)

type counter struct{ name, description, attribute string }

var (
	hits   = counter{"tagevict.cache.hits", "Keys found in the cache", "tier"}
	audits = counter{"tagevict.cache.audits", "Hits that were compared with their loader", "result"}
	faults = counter{"tagevict.cache.faults", "Failures that the cache worked around", "kind"}
)

// events has each event's counter, the value of that one's attribute, and its log message.
var events = [...]struct {
	counter
	label, message string
}{
	memoryHit:     {hits, "memory", ""},
	storeHit:      {hits, "store", ""},
	staleHit:      {counter: counter{"tagevict.cache.stale", "Expired or soft-purged entries served", ""}},
	miss:          {counter: counter{"tagevict.cache.misses", "Keys not found in the cache", ""}},
	loadBegun:     {counter: counter{"tagevict.cache.loads", "Calls of a loader", ""}},
	loadFailed:    {counter: counter{"tagevict.cache.load_errors", "Calls of a loader that failed or panicked, and were not cancelled", ""}},
	fillRefused:   {counter: counter{"tagevict.cache.refused_fills", "Values that the fence kept out of the store", ""}},
	auditFresh:    {audits, "fresh", ""},
	auditStale:    {audits, "stale", "the audit found a stale entry"},
	auditUnstable: {audits, "unstable", "a loader gives a different value each time; its entries cannot be audited"},
	storeFailed:   {faults, "store", "the store failed; loading without it"},
	undecodable:   {faults, "decode", "a cached value does not decode; taking it for a miss"},
	otherShape:    {faults, "shape", "a cached value is not meant for this cache; taking it for a miss"},
	notStored:     {faults, "unstorable", "a value was not stored"},
	refreshFailed: {faults, "refresh", "a refresh failed"},
	staleOnError:  {faults, "stale_on_error", "a loader failed; serving the cached value"},
	auditFailed:   {faults, "audit", "an audit failed"},
}

const (
	// These keep trouble from flooding the log.
	logEvery       = time.Second
	logOutageEvery = time.Minute
	maxReasons     = 1000
)

// observer has a cache's metrics, spans and log, and what it reports to its store.
type observer struct {
	telemetry.Source
	name         string // Options.Name, or else that of the type
	store        store.Backend
	logger       *slog.Logger
	counters     [len(events)]*telemetry.Counter
	loadDuration *telemetry.Timer
	tally        tally

	mu      sync.Mutex
	logged  [len(events)]time.Time
	reasons map[string]bool // those of notStored that have been logged
}

// newObserver tells caches apart by their Name and the name of their value type, of
// which a program has few.
func newObserver(options *Options, backend store.Backend, valueType string) *observer {
	attrs := []attribute.KeyValue{attribute.String("type", valueType)}
	if options.Name != "" {
		attrs = append(attrs, attribute.String("name", options.Name))
	}
	o := &observer{
		Source: telemetry.New(options.MeterProvider, options.TracerProvider, attrs...),
		name:   cmp.Or(options.Name, valueType), store: backend, reasons: map[string]bool{},
	}
	o.logger = options.Logger.With("cache", o.name)
	o.loadDuration = o.Timer("tagevict.cache.load.duration", "How long loaders ran")
	for i, e := range events {
		var own []attribute.KeyValue
		if e.attribute != "" {
			own = append(own, attribute.String(e.attribute, e.label))
		}
		o.counters[i] = o.Counter(e.name, e.description, own...)
	}
	return o
}

// count is for every event but memoryHit.
func (o *observer) count(ctx context.Context, e event) {
	o.counters[e].Add(ctx, 1)
	o.tally.count(e)
}

func (o *observer) countLookup(ctx context.Context, found bool) {
	if found {
		o.count(ctx, storeHit)
	} else {
		o.count(ctx, miss)
	}
}

func (o *observer) loadEnded(ctx context.Context, start time.Time, failure error) {
	o.loadDuration.Since(ctx, start)
	o.tally.loadMicros.Add(time.Since(start).Microseconds())
	o.tally.schedule()
	if failure != nil && !errors.Is(ctx.Err(), context.Canceled) {
		o.count(ctx, loadFailed)
	}
}

// refused counts a verdict of the fence. The store's own metric has its cause.
func (o *observer) refused(ctx context.Context, verdict store.Verdict) {
	o.count(ctx, fillRefused)
	o.tally.edit(func(r *store.Report) { r.Counts.Add(store.Refused+store.Causes[verdict], 1) })
}

// fault counts and logs trouble that the cache works around.
func (o *observer) fault(ctx context.Context, e event, err error) {
	o.count(ctx, e)
	o.warn(ctx, e, logEvery, "error", err)
}

// storeFailed takes the result of a call that the cache can do without.
func (o *observer) storeFailed(ctx context.Context, err error) {
	switch {
	case err == nil, ctx.Err() != nil, errors.Is(err, store.ErrReadOnly):
	case errors.Is(err, store.ErrDown):
		o.warn(ctx, storeFailed, logOutageEvery, "error", err)
	default:
		o.fault(ctx, storeFailed, err)
	}
}

// notStored counts a value that could not be stored, and logs each reason once.
func (o *observer) notStored(ctx context.Context, reason string) {
	o.count(ctx, notStored)
	o.mu.Lock()
	first := !o.reasons[reason] && len(o.reasons) < maxReasons
	if first {
		o.reasons[reason] = true
	}
	o.mu.Unlock()
	if first {
		o.warn(ctx, notStored, 0, "reason", reason)
	}
}

// warn logs an event, unless one of its kind was logged within the given time.
func (o *observer) warn(ctx context.Context, e event, every time.Duration, attrs ...any) {
	o.mu.Lock()
	due := time.Since(o.logged[e]) >= every
	if due {
		o.logged[e] = time.Now()
	}
	o.mu.Unlock()
	if due {
		o.logger.WarnContext(ctx, "tagevict: "+events[e].message, attrs...)
	}
}

// audited counts the result of an audit, for the next report too.
func (o *observer) audited(ctx context.Context, result event, findings ...store.Finding) {
	o.count(ctx, result)
	o.tally.edit(func(r *store.Report) {
		if r.Checked++; result == auditUnstable {
			r.Unstable++
		}
		r.Findings = append(r.Findings, findings...)
	})
}
