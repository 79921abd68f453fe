package cache

import (
	"bytes"
	"context"
	"errors"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/tagevict/tagevict/internal/backoff"
	"github.com/tagevict/tagevict/internal/limits"
	"github.com/tagevict/tagevict/internal/store"
	"github.com/tagevict/tagevict/internal/telemetry"
)

const (
	// auditDelay is how long a purge that is on its way has to arrive.
	auditDelay = 3 * time.Second

	// A cache audits at most maxAudits keys at once, and runs at most
	// maxAuditLoads of their loaders. A hit that finds no room is not checked.
	maxAudits     = 256
	maxAuditLoads = 4

	// maxAuditDepth ends a chain of audits, as loaders may read each other's keys.
	maxAuditDepth = 4
)

// errInconclusive ends an audit whose loader gave nothing that would be cached.
var errInconclusive = errors.New("inconclusive")

// auditor picks the hits to audit. It is nil if the audit is off.
type auditor struct {
	rate  float64
	loads slots

	mu   sync.Mutex
	keys map[string]bool // those being audited
}

func newAuditor(rate float64) *auditor {
	if rate == 0 {
		return nil
	}
	return &auditor{rate: rate, loads: newSlots(maxAuditLoads), keys: map[string]bool{}}
}

// depthKey holds, in an audit's context, how many audits have led to it, itself included.
type depthKey struct{}

// begin reports whether a hit of key is to be audited. If so, end must follow.
//
// Every hit of an audit's own loader is. A page that is built from a stale entry matches
// its handler, and while the page is cached that entry may have no other hits.
func (a *auditor) begin(key string, depth int) bool {
	if depth == 0 && rand.Float64() >= a.rate || depth == maxAuditDepth {
		return false
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.keys[key] || len(a.keys) == maxAudits {
		return false
	}
	a.keys[key] = true
	return true
}

func (a *auditor) end(key string) {
	a.mu.Lock()
	defer a.mu.Unlock()
	delete(a.keys, key)
}

// encoded is a value as the store would hold it.
type encoded struct {
	data   []byte
	absent bool
}

// audit returns the job of comparing a hit with its loader, or nil.
func (c *Cache) audit(ctx context.Context, key string, value any, absent bool) Job {
	if c.auditor == nil {
		return nil
	}
	depth, _ := ctx.Value(depthKey{}).(int)
	if !c.auditor.begin(key, depth) {
		return nil
	}
	ctx = context.WithValue(ctx, depthKey{}, depth+1)
	// The value is encoded now, since the caller may go on to change it.
	hit, err := c.encode(value, absent)
	if err != nil {
		c.auditor.end(key)
		return nil
	}
	return c.job(ctx, auditFailed, func() { c.auditor.end(key) }, func(ctx context.Context, loader Loader) {
		ctx, span := c.observer.Start(ctx, "tagevict.cache.audit")
		a := hitAudit{c, key, c.options.Prefix + key, loader, hit}
		err := a.run(ctx)
		if errors.Is(err, errInconclusive) || c.tasks.Closed() {
			err = nil
		}
		if span.End(err); err != nil {
			c.observer.fault(ctx, auditFailed, keyError("audit", a.key, err))
		}
	})
}

func (c *Cache) encode(value any, absent bool) (e encoded, err error) {
	if e.absent = absent; !absent {
		e.data, err = c.format.Codec.Encode(value)
	}
	return e, err
}

// hitAudit is the audit of one hit.
type hitAudit struct {
	*Cache
	key, storeKey string
	loader        Loader
	hit           encoded
}

// run needs one load and no call of the store for a hit that matches. For one that
// does not, the order of its steps keeps it from blaming a correct program:
//  1. It notes which entry is being served.
//  2. It loads again. That entry was outdated by now, unless the loader is unstable.
//  3. It waits for a purge, and loads a third time.
//  4. It checks that the same entry is still being served.
func (a *hitAudit) run(ctx context.Context) error {
	first, _, err := a.loadAgain(ctx)
	if err != nil {
		return err
	}
	if a.equal(a.hit, first) {
		a.observer.audited(ctx, auditFresh)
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

	if !before.Hit || !after.Hit || !after.Written.Equal(before.Written) || !slices.Equal(after.Tags, before.Tags) {
		if a.memory != nil {
			a.memory.DropKey(a.key) // a copy can outlive an entry that Redis evicted
		}
		a.observer.audited(ctx, auditFresh)
		return nil
	}
	if !a.equal(first, second) || !a.equal(second, third) {
		fields, _ := a.compare(second, third)
		a.observer.audited(ctx, auditUnstable)
		a.observer.warn(ctx, auditUnstable, logEvery, "key", a.storeKey, "fields", fields)
		return nil
	}
	fields, _ := a.compare(a.hit, third)
	return a.remove(ctx, store.Finding{
		Key: a.storeKey, Found: time.Now(), Written: after.Written, Tags: after.Tags, LoadedTags: tags, Fields: fields,
	})
}

// loadAgain calls the loader without a lease, and stores nothing.
func (a *hitAudit) loadAgain(ctx context.Context) (value encoded, tags []string, err error) {
	select {
	case a.auditor.loads <- struct{}{}:
		defer func() { <-a.auditor.loads }()
	case <-ctx.Done():
		return value, nil, errInconclusive
	}
	slot, ok := a.slots.takeLast(ctx)
	if !ok {
		return value, nil, errInconclusive
	}
	call, k := call{Cache: a.Cache}, &item{key: a.key, storeKey: a.storeKey}
	call.begin(ctx, []*item{k}, slot, forAudit).run(a.loader)
	// An item that is not found may not be cached, but is known to be gone.
	if k.err == nil && (!k.done || k.cacheability == private || k.cacheability == unstorable && !k.absent) {
		k.err = errInconclusive
	}
	return encoded{k.data, k.absent}, k.tags, k.err
}

// stored returns the store's entry, if it is fresh and has the value of the hit.
func (a *hitAudit) stored(ctx context.Context) (entry store.Found, err error) {
	found, err := a.store.Lookup(ctx, store.Query{Keys: []string{a.storeKey}, Details: true})
	if err != nil {
		return entry, err
	}
	if f := found[0]; f.Fresh() && a.equal(a.hit, encoded{f.Value, f.Absent}) {
		entry = f
	}
	return entry, found[0].Err
}

func (a *hitAudit) equal(x, y encoded) bool {
	_, differ := a.compare(x, y)
	return !differ
}

// compare also looks at decoded values, as a codec need not write a map in order.
func (a *hitAudit) compare(x, y encoded) (fields []string, differ bool) {
	if x.absent || y.absent || bytes.Equal(x.data, y.data) {
		return nil, x.absent != y.absent
	}
	first, firstErr := a.format.decodeCopy(x.data, false)
	second, secondErr := a.format.decodeCopy(y.data, false)
	if firstErr != nil || secondErr != nil {
		return nil, true
	}
	return a.format.Differ(first, second)
}

// remove deletes a stale entry and those that were built from it, and then reports it.
func (a *hitAudit) remove(ctx context.Context, f store.Finding) error {
	f.Tags, f.LoadedTags = limits.Distinct(store.UserTags(f.Tags)), limits.Distinct(store.UserTags(f.LoadedTags))
	reason := "audit: stale entry in cache " + a.observer.name
	_, err := a.store.Invalidate(telemetry.WithReason(ctx, reason), store.Change{Keys: []string{f.Key}})

	attrs := []any{"key", f.Key, "tags", firstFew(f.Tags), "loaded_tags", firstFew(f.LoadedTags), "fields", f.Fields}
	if !f.Written.IsZero() {
		attrs = append(attrs, "age", f.Found.Sub(f.Written).Round(time.Second))
	}
	a.observer.warn(ctx, auditStale, 0, attrs...)
	a.observer.audited(ctx, auditStale, f)
	a.observer.sendReport()
	return err
}

// firstFew keeps an entry with thousands of tags from making a huge log line.
func firstFew(tags []string) []string { return tags[:min(len(tags), 32)] }
