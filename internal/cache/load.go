package cache

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/tagevict/tagevict/internal/store"
	"github.com/tagevict/tagevict/internal/telemetry"
)

// maxHold is how long a load keeps others from loading its keys.
const maxHold = time.Minute

var errLoaderPanicked = errors.New("the loader panicked")

// Loader fetches the values of a Load, and ends it.
type Loader interface{ Run(load *Load) }

// LoaderFunc is a function that is a Loader.
type LoaderFunc func(load *Load)

// Run calls f.
func (f LoaderFunc) Run(load *Load) { f(load) }

// purpose says why a loader runs. That of a refresh or an audit also holds for the
// loads that are nested in it.
type purpose uint8

const (
	forCaller purpose = iota
	forRefresh
	forAudit // nothing is stored
)

// loading is a load as the calls that are nested in it see it.
type loading struct {
	outer   *loading
	store   store.Backend
	keys    []string // sorted, with their prefix
	slot    *slot
	purpose purpose
	ended   atomic.Bool
}

// includes reports whether l, or a load that it is nested in, is loading storeKey.
func (l *loading) includes(s store.Backend, storeKey string) bool {
	for ; l != nil && !l.ended.Load(); l = l.outer {
		// A store's wrappers all have its options.
		if _, found := slices.BinarySearch(l.keys, storeKey); found && l.store.Options() == s.Options() {
			return true
		}
	}
	return false
}

func (l *loading) holdsSlot() bool { return l != nil && (l.slot != nil || l.outer.holdsSlot()) }

func (l *loading) within(p purpose) bool { return l != nil && (l.purpose >= p || l.outer.within(p)) }

// Load is the right and the duty to load some keys. It owns their flights, their leases
// and a slot until Commit, CommitMany, Skip or Abandon ends it. Only the first of those
// calls has an effect, and they are for one goroutine.
type Load struct {
	loading
	call  call
	items []*item
	fill  Fill
	fills []*Fill // one for each item, after Batch

	ctx     context.Context
	span    telemetry.Span
	start   time.Time
	started sequence

	mu       sync.Mutex // until the load has ended, it guards the items' claims
	timer    *time.Timer
	unfollow func() bool // stops the watch on ctx
}

// begin returns the load of items, which are ready for it.
func (c *call) begin(ctx context.Context, items []*item, slot *slot, purpose purpose) *Load {
	l := &Load{call: *c, items: items, start: time.Now(), started: c.flights.tick()}
	l.outer, l.store, l.keys, l.slot, l.purpose = c.outer.loading(), c.store, storeKeys(items), slot, purpose
	l.fill.load, l.fill.observer = &l.loading, c.observer
	slices.Sort(l.keys)
	for _, k := range items {
		if k.leads != nil {
			k.leads.loading.Store(true)
		}
		// Without the lease, a write would end that of another load.
		if k.answer = (answer{}); !k.leased && purpose != forAudit {
			k.cacheability = unstorable
		}
	}
	if len(items) == 1 {
		l.fill.cacheability = items[0].cacheability
	}
	ctx, l.span = c.observer.Start(ctx, "tagevict.cache.load")
	l.span.Count("tagevict.keys", len(items))
	l.ctx = l.fill.attach(ctx, c.bypass)
	c.observer.count(ctx, loadBegun)

	l.mu.Lock()
	defer l.mu.Unlock()
	l.timer = time.AfterFunc(min(c.options.LeaseTTL/3, maxHold), l.renew)
	if ctx.Done() != nil {
		l.unfollow = context.AfterFunc(ctx, l.handOver)
	}
	return l
}

// renew keeps the leases alive for maxHold. The load then goes on without them, and
// its value is still stored if it passes the fence.
func (l *Load) renew() {
	c, left := l.call.Cache, maxHold-time.Since(l.start)
	if left <= 0 {
		l.handOver()
		return
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.ended.Load() {
		return
	}
	l.timer.Reset(min(c.options.LeaseTTL/3, left))
	if keys := storeKeys(filter(l.items, func(k *item) bool { return k.leased })); len(keys) > 0 {
		c.tasks.Go(func() {
			ctx := c.tasks.Context()
			c.observer.storeFailed(ctx, c.store.Renew(ctx, keys, c.options.LeaseTTL))
		})
	}
}

// handOver lets a waiter load the keys, because this loader may never return.
func (l *Load) handOver() {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.ended.Load() {
		return
	}
	if l.ctx.Err() != nil {
		l.fill.restrict(unstorable)
	}
	l.call.abandon(l.ctx, l.items)
}

// Context is the loader's context. Reads that are made with it add to the Fill.
func (l *Load) Context() context.Context { return l.ctx }

// Fill returns the Fill in that context.
func (l *Load) Fill() *Fill { return &l.fill }

// Batch returns the keys, and a Fill for each, for CommitMany.
func (l *Load) Batch() (keys []string, fills []*Fill) {
	keys, l.fills = make([]string, len(l.items)), make([]*Fill, len(l.items))
	for i, k := range l.items {
		keys[i], l.fills[i] = k.key, &Fill{batch: &l.fill, observer: l.fill.observer}
		l.fills[i].cacheability = k.cacheability
	}
	return keys, l.fills
}

func (l *Load) fillOf(i int) *Fill {
	if l.fills == nil {
		return &l.fill
	}
	return l.fills[i]
}

// run ends the load even if loader does not return.
func (l *Load) run(loader Loader) {
	defer l.commit(errLoaderPanicked)
	loader.Run(l)
}

// Commit ends the load of one key with a loader's result, which goes to the store and to
// the callers that wait. It returns err, or the reason why the value is invalid.
func (l *Load) Commit(value any, err error) error {
	k := l.items[0]
	if !l.ended.Load() {
		if k.absent = errors.Is(err, ErrNotFound); k.absent {
			err = nil
		} else {
			k.value = value
		}
		l.commit(err)
	}
	return k.err
}

// CommitMany is Commit for a batch. A key without a value is not found.
func (l *Load) CommitMany(valueOf func(key string) (value any, ok bool), err error) {
	for _, k := range l.items {
		value, ok := valueOf(k.key)
		k.value, k.absent = value, !ok
	}
	l.commit(err)
}

// Skip ends the load with nothing to share, so that each waiter loads for itself.
func (l *Load) Skip() {
	if l.ended.Load() || l.ctx.Err() != nil { // what is wrong may be due to this one caller's leaving
		l.Abandon()
		return
	}
	l.fill.Skip()
	l.commit(nil)
}

// Abandon ends the load with no result, so that one of the waiters takes over.
func (l *Load) Abandon() {
	if l.end(nil) {
		l.fill.restrict(unstorable)
		l.call.outer.restrict(l.fill.state().cacheability)
		l.call.abandon(l.ctx, l.items)
	}
}

// end stops what runs beside the loader, and reports false if that was done before.
func (l *Load) end(failure error) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.ended.Swap(true) {
		return false
	}
	if l.timer.Stop(); l.unfollow != nil {
		l.unfollow()
	}
	l.slot.release()
	l.call.observer.loadEnded(l.ctx, l.start, failure)
	l.span.End(failure)
	return true
}

// commit answers the items, stores what may be stored and finishes their flights.
func (l *Load) commit(failure error) {
	if !l.end(failure) {
		return
	}
	c, ctx := &l.call, l.ctx
	defer c.abandon(ctx, l.items) // in case the codec panics

	// A loader whose context has ended may have been cut short, so nothing of it is shared.
	// A socket with the same deadline can fail before the context's timer fires.
	deadline, limited := ctx.Deadline()
	cutShort := ctx.Err() != nil || limited && time.Until(deadline) <= 0
	var entries []store.Entry
	for i, k := range l.items {
		entry := l.prepare(k, l.fillOf(i), failure)
		if k.data = entry.Value; cutShort {
			k.cacheability = max(k.cacheability, unstorable)
		}
		if k.cacheability == storable && l.purpose != forAudit {
			entries = append(entries, entry)
		}
	}
	// A value is current as of the loader's start, or as of its write if that is stored.
	sent := c.flights.tick()
	offered := filter(l.items, func(k *item) bool { return len(entries) > 0 && k.cacheability == storable })
	l.write(offered, entries)
	c.release(ctx, l.items)

	for i, k := range l.items {
		o := outcome{answer: k.answer, data: k.data, asOf: l.started}
		switch {
		case cutShort:
			o = outcome{}
		case k.cacheability == storable:
			o.asOf = sent
		}
		if len(offered) > 0 && offered[0] == k {
			// Entries that it was built from may change without a sign on this key's shard.
			if offered = offered[1:]; !slices.ContainsFunc(k.tags, store.IsKeyTag) {
				o.ticket = k.ticket
			}
		}
		l.fillOf(i).restrict(k.cacheability)
		c.finish(k, k.value, k.answer)
		c.finishFlight(k, o)
	}
}

// prepare completes k's answer from its Fill, and returns the entry to store.
func (l *Load) prepare(k *item, fill *Fill, failure error) (entry store.Entry) {
	c, d := l.call.Cache, fill.state()
	if k.lineage, k.err = d.lineage, failure; failure == nil && k.cacheability != private {
		var fate cacheability
		if entry, fate, k.err = c.entry(l.ctx, k.storeKey, &k.value, k.absent, &d); k.err != nil {
			k.err = keyError("fill", k.key, k.err)
		}
		k.cacheability = max(k.cacheability, fate)
	}
	switch {
	case k.cacheability != storable:
	case k.err != nil:
		k.cacheability = unstorable
	case d.lacksTTL():
		k.cacheability = unstorable
		c.observer.notStored(l.ctx, d.needsTTL)
	case k.absent && !d.tagged && cmp.Or(d.ttl, c.options.NotFoundTTL) == 0:
		k.cacheability = unstorable // creating the item would purge nothing
	}
	entry.Ticket, entry.Fill = k.ticket, true
	return entry
}

// write offers the items' entries to the fence, which ends their leases.
func (l *Load) write(items []*item, entries []store.Entry) {
	if len(entries) == 0 {
		return
	}
	c, ctx := l.call.Cache, l.ctx
	mark, start := c.memory.Mark(), time.Now()
	verdicts, err := c.store.Write(ctx, entries)
	c.observer.storeFailed(ctx, err)
	if err != nil && ctx.Err() != nil {
		// The caller has left, but others are waiting for the values.
		takeLeases(items)
		c.tasks.Go(func() { _, _ = c.store.Write(c.tasks.Bound(ctx), entries) })
	} else if errors.Is(err, store.ErrUnavailable) {
		keys := takeLeases(items) // the caller is not to wait for a second timeout
		c.tasks.Go(func() { _ = c.store.Renew(c.tasks.Bound(ctx), keys, 0) })
	}
	for i, k := range items {
		if k.cacheability = unstorable; i >= len(verdicts) || verdicts[i] == store.Unknown {
			continue
		}
		k.leased = false
		c.flights.noteFill(k.key, verdicts[i] != store.Stored, start.Sub(l.start))
		if verdicts[i] != store.Stored {
			c.observer.refused(ctx, verdicts[i])
			continue
		}
		k.cacheability, k.expires = storable, expiry(start, entries[i].TTL)
		c.remember(mark, k.key, &entries[i])
	}
}
