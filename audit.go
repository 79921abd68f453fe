package tagevict

import (
	"bytes"
	"context"
	"errors"
	"math"
	"math/rand/v2"
	"reflect"
	"slices"
	"sync"
	"time"

	"github.com/tagevict/tagevict/internal/backoff"
	"github.com/tagevict/tagevict/internal/cache/fielddiff"
	"github.com/tagevict/tagevict/internal/cache/tier"
	"github.com/tagevict/tagevict/internal/cache/waitgraph"
	"github.com/tagevict/tagevict/internal/limits"
)

const (
	// auditDelay is how long a purge that is on its way has to arrive.
	auditDelay = 3 * time.Second

	// A cache audits at most maxAudits keys at once, and runs at most
	// maxAuditLoads of their loaders. A hit that finds no room is not checked.
	maxAudits     = 256
	maxAuditLoads = 4

	// Counts go to the store's AuditLog no more often than reportEvery.
	reportEvery   = time.Second
	reportTimeout = 2 * time.Second
)

// verdict is the result of auditing a hit.
type verdict int

const (
	auditFresh    verdict = iota // it matched its loader, or was purged in time
	auditStale                   // it did not match, and was still served
	auditUnstable                // the loader gave a different value each time
)

// auditor is the part of a cache's audit that does not depend on its type. It is
// nil if the audit is off.
type auditor struct {
	threshold uint64 // AuditRate, as a share of all 64-bit numbers
	loads     chan struct{}
	log       AuditLog // nil if the store is none
	observer  *observer
	counted   chan struct{} // wakes sendReports

	mu     sync.Mutex
	keys   map[string]struct{} // those being audited
	report AuditReport         // what has not been sent yet
}

func newAuditor(rate float64, store Store, name string, observer *observer) *auditor {
	a := &auditor{
		threshold: math.MaxUint64, loads: make(chan struct{}, maxAuditLoads), observer: observer,
		counted: make(chan struct{}, 1), keys: map[string]struct{}{}, report: AuditReport{Cache: name},
	}
	if rate < 1 {
		a.threshold = uint64(math.Ldexp(rate, 64))
	}
	a.log, _ = store.(AuditLog)
	return a
}

// samples reports whether a hit is to be audited.
func (a *auditor) samples() bool { return a != nil && rand.Uint64() <= a.threshold }

// begin reports whether there is room to audit key. If so, end must follow.
func (a *auditor) begin(key string) bool {
	a.mu.Lock()
	defer a.mu.Unlock()
	if _, busy := a.keys[key]; busy || len(a.keys) == maxAudits {
		return false
	}
	a.keys[key] = struct{}{}
	return true
}

func (a *auditor) end(key string) {
	a.mu.Lock()
	defer a.mu.Unlock()
	delete(a.keys, key)
}

// count adds a verdict to the metrics and to the next report.
func (a *auditor) count(ctx context.Context, v verdict, findings ...AuditFinding) {
	a.observer.audits[v].Add(ctx, 1)
	a.mu.Lock()
	a.report.Checked++
	if v == auditUnstable {
		a.report.Unstable++
	}
	a.report.Findings = append(a.report.Findings, findings...)
	a.mu.Unlock()
	select {
	case a.counted <- struct{}{}:
	default:
	}
}

// sendReports runs until ctx ends.
func (a *auditor) sendReports(ctx context.Context) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-a.counted:
			a.send()
			backoff.Sleep(ctx, reportEvery)
		}
	}
}

// send hands over what has been counted. It does not retry, as the counts of a
// report that failed may have arrived.
func (a *auditor) send() {
	a.mu.Lock()
	report := a.report
	a.report = AuditReport{Cache: report.Cache}
	a.mu.Unlock()
	if a.log == nil || report.Checked == 0 {
		return
	}
	ctx, cancel := context.WithTimeout(context.Background(), reportTimeout)
	defer cancel()
	if err := a.log.RecordAudit(ctx, report); err != nil && !errors.Is(err, ErrReadOnly) {
		a.observer.report(ctx, auditFailed, err)
	}
}

// encoded is a value as the store would hold it.
type encoded struct {
	data   []byte
	absent bool
}

// audit compares a hit with its loader, in the background. served is the tier's
// own copy if the hit came from there.
func (c *Cache[T]) audit(ctx context.Context, key string, served *tier.Copy[T], src source[T]) {
	if !c.auditor.begin(key) {
		return
	}
	// The value is encoded now, since the caller may go on to change it.
	hit := encoded{absent: served.Absent}
	if !hit.absent {
		var err error
		if hit.data, err = c.codec.Encode(served.Value); err != nil {
			c.auditor.end(key)
			return
		}
	}
	c.inBackground(ctx, auditFailed, func(ctx context.Context) {
		defer c.auditor.end(key)
		ctx, span := c.observer.Start(ctx, "tagevict.cache.audit")
		a := hitAudit[T]{c, key, c.options.Prefix + key, src, served, hit}
		err := a.run(ctx)
		if errors.Is(err, errInconclusive) || c.tasks.Closed() {
			err = nil
		}
		if span.End(err); err != nil {
			c.observer.report(ctx, auditFailed, keyError("audit", a.storeKey, err))
		}
	})
}

// errInconclusive ends an audit whose loader gave a value that would not be cached.
var errInconclusive = errors.New("inconclusive")

// hitAudit is the audit of one hit.
type hitAudit[T any] struct {
	*Cache[T]
	key, storeKey string
	src           source[T]
	served        *tier.Copy[T]
	hit           encoded
}

// run needs one load and no call of the store for a hit that matches. For one that
// does not, the order of its steps keeps it from blaming a correct program:
//  1. It notes which entry is being served.
//  2. It loads again. That entry was outdated by now, unless the loader is unstable.
//  3. It waits for a purge, and loads a third time.
//  4. It checks that the same entry is still being served.
func (a *hitAudit[T]) run(ctx context.Context) error {
	first, _, err := a.loadAgain(ctx)
	if err != nil {
		return err
	}
	if a.equal(a.hit, first) {
		a.auditor.count(ctx, auditFresh)
		return nil
	}
	before, err := a.stored(ctx)
	if err != nil {
		return err
	}
	second, _, err := a.loadAgain(ctx)
	if err != nil {
		return err
	}
	if !backoff.Sleep(ctx, auditDelay) {
		return ctx.Err()
	}
	third, tags, err := a.loadAgain(ctx)
	if err != nil {
		return err
	}
	after, err := a.stored(ctx)
	if err != nil {
		return err
	}

	finding := AuditFinding{Key: a.storeKey, Found: time.Now(), LoadedTags: tags}
	switch {
	case before.Found && after.Found && after.Written.Equal(before.Written) && slices.Equal(after.Tags, before.Tags):
		finding.Written, finding.Tags = after.Written, after.Tags
	case a.memory != nil && a.memory.Get(a.key) == a.served: // a copy can outlive an entry that Redis evicted
		finding.Tags = a.memory.Tags(a.key)
	default:
		a.auditor.count(ctx, auditFresh)
		return nil
	}
	if !a.equal(first, second) || !a.equal(second, third) {
		a.auditor.count(ctx, auditUnstable)
		a.observer.warn(ctx, &a.observer.unstableLogged, "tagevict: a loader gives a different value each time; its entries cannot be audited", "key", a.storeKey, "fields", a.fields(second, third))
		return nil
	}
	finding.Fields = a.fields(a.hit, third)
	return a.remove(ctx, finding)
}

// loadAgain calls the loader without a lease, and stores nothing.
func (a *hitAudit[T]) loadAgain(ctx context.Context) (value encoded, tags []string, err error) {
	select {
	case a.auditor.loads <- struct{}{}:
		defer func() { <-a.auditor.loads }()
	case <-ctx.Done():
		return value, nil, errInconclusive
	}
	l := newLoad(a.store.shared, nil)
	l.background, l.audit = true, true
	if a.slots.Take(ctx, &l.node, waitgraph.Background) != nil {
		return value, nil, errInconclusive
	}
	k := &lookup[T]{key: a.key, storeKey: a.storeKey, audited: true}
	entry := a.prepare(k, a.callLoader(ctx, l, []*lookup[T]{k}, a.src))
	// A key that a batch leaves out is not cached, but is known to be gone.
	if k.err == nil && (k.cacheability == private || k.cacheability == unstorable && !k.absent) {
		k.err = errInconclusive
	}
	return encoded{entry.Value, k.absent}, entry.Tags, k.err
}

// stored returns the store's entry if it is fresh and has the value of the hit.
func (a *hitAudit[T]) stored(ctx context.Context) (Hit, error) {
	result, err := a.store.Read(ctx, ReadRequest{Keys: []string{a.storeKey}, WithTags: true, WithTTL: true})
	if err != nil {
		return Hit{}, err
	}
	if hit := result.Hits[0]; hit.Found && !hit.Expired && a.equal(a.hit, encoded{hit.Value, hit.Absent}) {
		return hit, nil
	}
	return Hit{}, nil
}

// equal also compares decoded values, as a codec need not write a map in order.
func (a *hitAudit[T]) equal(x, y encoded) bool {
	if x.absent || y.absent || bytes.Equal(x.data, y.data) {
		return x.absent == y.absent
	}
	first, second, ok := a.decodeBoth(x, y)
	return ok && reflect.DeepEqual(first, second)
}

func (a *hitAudit[T]) fields(x, y encoded) []string {
	if first, second, ok := a.decodeBoth(x, y); ok && !x.absent && !y.absent {
		return fielddiff.Names(first, second)
	}
	return nil
}

func (a *hitAudit[T]) decodeBoth(x, y encoded) (first, second T, ok bool) {
	first, firstErr := a.decode(bytes.Clone(x.data), x.absent)
	second, secondErr := a.decode(bytes.Clone(y.data), y.absent)
	return first, second, firstErr == nil && secondErr == nil
}

// remove deletes a stale entry, and then reports it.
func (a *hitAudit[T]) remove(ctx context.Context, f AuditFinding) error {
	f.Tags = limits.Distinct(f.Tags)
	reason := "audit: stale entry in cache " + a.name
	_, err := a.store.Invalidate(WithReason(ctx, reason), InvalidateRequest{Keys: []string{f.Key}})

	attrs := []any{"key", f.Key, "tags", firstFew(f.Tags), "loaded_tags", firstFew(f.LoadedTags), "fields", f.Fields}
	if !f.Written.IsZero() {
		attrs = append(attrs, "age", f.Found.Sub(f.Written).Round(time.Second))
	}
	a.observer.logger.WarnContext(ctx, "tagevict: the audit found a stale entry", attrs...)
	a.auditor.count(ctx, auditStale, f)
	a.auditor.send()
	return err
}

// firstFew keeps an entry with thousands of tags from making a huge log line.
func firstFew(tags []string) []string { return tags[:min(len(tags), 32)] }
