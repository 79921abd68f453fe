package cache

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"sync"
	"time"

	"go.opentelemetry.io/otel/attribute"

	"github.com/tagevict/tagevict/internal/backoff"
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
	hits   = counter{"hits", "Keys found in the cache", "tier"}
	audits = counter{"audits", "Hits that were compared with their loader", "result"}
	faults = counter{"faults", "Failures that the cache worked around", "kind"}
)

// events has each event's counter, the value of that one's attribute, and its log message.
var events = [...]struct {
	counter
	label, message string
}{
	memoryHit:     {hits, "memory", ""},
	storeHit:      {hits, "store", ""},
	staleHit:      {counter: counter{"stale", "Expired or soft-purged entries served", ""}},
	miss:          {counter: counter{"misses", "Keys not found in the cache", ""}},
	loadBegun:     {counter: counter{"loads", "Calls of a loader", ""}},
	loadFailed:    {counter: counter{"load_errors", "Calls of a loader that failed or panicked, and were not cancelled", ""}},
	fillRefused:   {counter: counter{"refused_fills", "Values that the fence kept out of the store", ""}},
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

	// Counts go to the store no more often than reportEvery.
	reportEvery   = time.Second
	reportTimeout = 2 * time.Second
)

// observer has a cache's metrics, spans and log, and what it reports to its store.
type observer struct {
	telemetry.Source
	name         string // Options.Name, or else that of the type
	store        store.Backend
	logger       *slog.Logger
	counters     [len(events)]*telemetry.Counter
	loadDuration *telemetry.Timer
	unreported   chan struct{} // wakes keepReporting

	mu      sync.Mutex
	logged  [len(events)]time.Time
	reasons map[string]bool // those of notStored that have been logged
	report  store.Report    // what has not been sent yet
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
		name:   cmp.Or(options.Name, valueType), store: backend,
		unreported: make(chan struct{}, 1), reasons: map[string]bool{},
	}
	o.logger = options.Logger.With("cache", o.name)
	o.loadDuration = o.Timer("tagevict.cache.load.duration", "How long loaders ran")
	for i, e := range events {
		var own []attribute.KeyValue
		if e.attribute != "" {
			own = append(own, attribute.String(e.attribute, e.label))
		}
		o.counters[i] = o.Counter("tagevict.cache."+e.name, e.description, own...)
	}
	return o
}

// count is where every event is counted.
func (o *observer) count(ctx context.Context, e event) { o.counters[e].Add(ctx, 1) }

func (o *observer) countLookup(ctx context.Context, found bool) {
	if found {
		o.count(ctx, storeHit)
	} else {
		o.count(ctx, miss)
	}
}

func (o *observer) loadEnded(ctx context.Context, start time.Time, failure error) {
	o.loadDuration.Since(ctx, start)
	if failure != nil && !errors.Is(ctx.Err(), context.Canceled) {
		o.count(ctx, loadFailed)
	}
}

// refused counts a verdict of the fence. The store's own metric has its cause.
func (o *observer) refused(ctx context.Context, _ store.Verdict) { o.count(ctx, fillRefused) }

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
	o.mu.Lock()
	if o.report.Checked++; result == auditUnstable {
		o.report.Unstable++
	}
	o.report.Findings = append(o.report.Findings, findings...)
	o.mu.Unlock()
	select {
	case o.unreported <- struct{}{}:
	default:
	}
}

// keepReporting runs until ctx ends.
func (o *observer) keepReporting(ctx context.Context) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-o.unreported:
			o.sendReport()
			backoff.Sleep(ctx, reportEvery)
		}
	}
}

// sendReport hands over what has been counted. It does not retry, as the counts of a
// report that failed may have arrived.
func (o *observer) sendReport() {
	o.mu.Lock()
	report := o.report
	o.report = store.Report{}
	o.mu.Unlock()
	if report.Cache = o.name; report.Checked == 0 {
		return
	}
	ctx, cancel := context.WithTimeout(context.Background(), reportTimeout)
	defer cancel()
	if err := o.store.Report(ctx, report); err != nil && !errors.Is(err, store.ErrReadOnly) {
		o.fault(ctx, auditFailed, err)
	}
}
