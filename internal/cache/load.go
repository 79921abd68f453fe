package cache

import (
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

// purpose says why a loader runs.
type purpose uint8

const (
	forCaller purpose = iota
	forRefresh
	forAudit // nothing is stored
)

// Load is the right and the duty to load some keys. It owns their flights, their leases
// and a slot until Commit, CommitMany, Skip or Abandon ends it. Only the first of those
// calls has an effect, and they are for one goroutine.
type Load struct {
	call    call
	items   []*item
	keys    []string // the items' names in the store, sorted
	slot    *slot
	purpose purpose
	fill    Fill
	fills   []*Fill // one for each item, after Batch

	ctx     context.Context
	span    telemetry.Span
	start   time.Time
	started sequence

	mu      sync.Mutex // until the load has ended, it guards the items' claims
	ended   atomic.Bool
	timer   *time.Timer
	unwatch func() bool // stops the watch on ctx
}

// begin returns the load of items, which are ready for it.
func (c *call) begin(ctx context.Context, items []*item, slot *slot, purpose purpose) *Load {
	l := &Load{call: *c, items: items, keys: storeKeys(items), slot: slot, purpose: purpose}
	l.start, l.started = time.Now(), c.flights.tick()
	l.fill.load, l.fill.bypass = l, c.bypass
	slices.Sort(l.keys) // more than one are a copy
	for _, k := range items {
		if k.leads != nil {
			k.leads.running.Store(true)
		}
		// Without the lease, a write would end that of another load.
		if k.answer = (answer{}); !k.leased && purpose != forAudit {
			k.cacheability = unstorable
		}
	}
	if len(items) == 1 {
		l.fill.cacheability = items[0].cacheability
	}
	if c.bypass {
		l.fill.Skip()
	}
	ctx, l.span = c.observer.Start(ctx, "tagevict.cache.load")
	l.span.Count("tagevict.keys", len(items))
	l.ctx = context.WithValue(ctx, fillKey{}, &l.fill)
	c.observer.count(ctx, loadBegun)

	l.mu.Lock()
	defer l.mu.Unlock()
	l.timer = time.AfterFunc(min(c.options.LeaseTTL/3, maxHold), l.renew)
	if ctx.Done() != nil {
		l.unwatch = context.AfterFunc(ctx, l.handOver)
	}
	return l
}

// run calls loader, which commits, and ends the load even if that does not return.
func (l *Load) run(loader Loader) {
	defer l.commit(errLoaderPanicked)
	loader.Run(l)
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
		l.fill.downgrade(unstorable)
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
		keys[i], l.fills[i] = k.key, &Fill{load: l, batch: &l.fill}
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

// find returns the first of l and the loads around it that matches, or nil. A load that
// has outlived the one around it is on its own.
func (l *Load) find(matches func(*Load) bool) *Load {
	for ; l != nil && !l.ended.Load(); l = l.call.parent {
		if matches(l) {
			return l
		}
	}
	return nil
}

// includes reports whether l, or a load around it, is loading storeKey.
func (l *Load) includes(s store.Backend, storeKey string) bool {
	return l.find(func(l *Load) bool {
		_, found := slices.BinarySearch(l.keys, storeKey)
		return found && l.call.store.Options() == s.Options() // a store's wrappers all have its options
	}) != nil
}

func (l *Load) holdsSlot() bool { return l.find(func(l *Load) bool { return l.slot != nil }) != nil }

// inBackground reports whether l is, or is within, a refresh or an audit.
func (l *Load) inBackground() bool {
	return l.find(func(l *Load) bool { return l.purpose != forCaller }) != nil
}
