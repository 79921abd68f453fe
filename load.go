package tagevict

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/tagevict/tagevict/internal/cache/perstore"
	"github.com/tagevict/tagevict/internal/cache/waitgraph"
	"github.com/tagevict/tagevict/internal/limits"
)

var errLoaderPanicked = errors.New("the loader panicked")

// load is one attempt to call a loader, and the leader of the flights of its keys.
// The loader is not called if the store turns out to have them.
type load struct {
	node  waitgraph.Load
	outer *load           // the load that it is nested in, or nil
	store *perstore.State // tells stores apart
	keys  []string        // sorted, with their prefix
	fill  Fill            // the one in the loader's context

	// Both of these also hold for the loads nested in it.
	background bool // no caller waits for it
	audit      bool

	renewal  renewal
	handOver sync.WaitGroup // see holdLeases
}

func newLoad(store *perstore.State, outer *load) *load {
	l := &load{outer: outer, store: store}
	l.fill.load = l
	if outer != nil {
		l.node.Outer, l.background, l.audit = &outer.node, outer.background, outer.audit
	}
	return l
}

func (l *load) inBackground() bool { return l != nil && l.background }
func (l *load) inAudit() bool      { return l != nil && l.audit }

// includes reports whether l, or a load that it is nested in, is loading storeKey.
func (l *load) includes(store *perstore.State, storeKey string) bool {
	for ; l != nil && l.node.Active(); l = l.outer {
		if _, found := slices.BinarySearch(l.keys, storeKey); found && l.store == store {
			return true
		}
	}
	return false
}

// source is a user's loader, of GetOrLoad or of GetOrLoadMany.
type source[T any] struct {
	one  func(context.Context, *Fill) (T, error)
	many func(context.Context, []string, map[string]*Fill) (map[string]T, error)
}

// call sets the value and absent of each lookup.
func (s source[T]) call(ctx context.Context, lookups []*lookup[T]) (err error) {
	if s.many == nil {
		k := lookups[0]
		k.value, err = s.one(ctx, k.fill)
		if k.absent = errors.Is(err, ErrNotFound); k.absent {
			return nil
		}
		return err
	}
	keys, fills := make([]string, len(lookups)), make(map[string]*Fill, len(lookups))
	for i, k := range lookups {
		keys[i], fills[k.key] = k.key, k.fill
	}
	values, err := s.many(ctx, keys, fills)
	for _, k := range lookups {
		value, ok := values[k.key]
		k.value, k.absent = value, !ok
		if !ok && !k.fill.described() {
			k.fill.restrict(unstorable) // creating the item would purge nothing
		}
	}
	return err
}

// load answers the lookups from the loader, stores what may be stored and finishes
// their flights. l has a slot.
func (c *Cache[T]) load(ctx context.Context, l *load, lookups []*lookup[T], src source[T]) {
	// A value is current as of this tick, or as of its write if the store accepts it.
	started := c.flights.tick()
	outcomes := slices.Repeat([]outcome{{answer: failed(errLoaderPanicked), asOf: started}}, len(lookups))
	defer func() {
		c.release(ctx, lookups)
		for i, k := range lookups {
			if k.fill.cacheability() == private {
				outcomes[i] = outcome{}
				outcomes[i].cacheability = private
			}
			k.fill.restrict(outcomes[i].cacheability) // for Cacheable after the call
			c.finishFlight(k, outcomes[i])
		}
	}()

	failure := c.callLoader(ctx, l, lookups, src)
	var entries []Entry
	for i, k := range lookups {
		entry := c.prepare(k, failure)
		outcomes[i] = outcome{k.answer, entry.Value, started}
		outcomes[i].cacheability = max(k.cacheability, unstorable)
		if k.cacheability == storable {
			entry.Ticket, k.ticket = k.ticket, Ticket{}
			entries = append(entries, entry)
		}
		if failure != nil && contextErr(ctx) != nil {
			outcomes[i].asOf = 0 // this caller's context may be the cause, so followers try again
		}
	}
	if len(entries) > 0 {
		c.write(ctx, entries, lookups, outcomes)
	}
}

// callLoader gives each lookup a Fill, runs the loader and frees its slot.
func (c *Cache[T]) callLoader(ctx context.Context, l *load, lookups []*lookup[T], src source[T]) (err error) {
	l.keys = storeKeys(lookups)
	slices.Sort(l.keys)
	for _, k := range lookups {
		if k.fill = &l.fill; src.many != nil {
			k.fill = &Fill{batch: &l.fill}
		}
		if !k.leased() && !k.audited {
			k.fill.restrict(unstorable)
		}
	}
	stop := c.holdLeases(ctx, l, lookups)

	ctx, span := c.observer.Start(ctx, "tagevict.cache.load")
	span.Count("tagevict.keys", len(lookups))
	c.observer.loads.Add(ctx, 1)
	start := time.Now()
	err = errLoaderPanicked // unless it returns
	defer func() {
		l.node.Finish()
		c.slots.Release(&l.node)
		if l.renewal.stop(); stop != nil && !stop() {
			l.handOver.Wait()
		}
		c.observer.loadDuration.Since(ctx, start)
		if err != nil && !errors.Is(ctx.Err(), context.Canceled) {
			c.observer.loadErrors.Add(ctx, 1)
		}
		span.End(err)
	}()
	return src.call(context.WithValue(ctx, fillKey{}, &l.fill), lookups)
}

// holdLeases renews the leases while the loader runs. If ctx ends first, it hands
// the leases and flights over to the waiters, because the loader may never return.
// stop is that of [context.AfterFunc], or nil. If it reports false, the caller must
// wait for l.handOver before it touches the leases and flights again.
func (c *Cache[T]) holdLeases(ctx context.Context, l *load, lookups []*lookup[T]) (stop func() bool) {
	if held := tickets(lookups); len(held) > 0 {
		c.store.startRenewal(&l.renewal, held)
		if !l.background {
			c.missRate.miss()
		}
	}
	if ctx.Done() == nil || lookups[0].audited {
		return nil
	}
	l.handOver.Add(1)
	return context.AfterFunc(ctx, func() {
		defer l.handOver.Done()
		l.renewal.stop()
		l.fill.restrict(unstorable)
		c.abandon(ctx, lookups)
	})
}

// prepare completes k's answer from its Fill and returns the entry to store.
func (c *Cache[T]) prepare(k *lookup[T], failure error) (entry Entry) {
	var ttl time.Duration
	k.lineage, ttl = k.fill.state()
	k.done, k.err = true, failure
	if failure == nil && k.cacheability != private {
		var err error
		if entry, err = c.entry(k.storeKey, k.value, k.absent, ttl, k.tags); err != nil {
			k.err = keyError("fill", k.key, err)
		}
	}
	if k.err != nil {
		k.cacheability = max(k.cacheability, unstorable)
		return entry
	}
	if ttl == 0 && !k.expires.IsZero() {
		// The entry expires with the first of those that it was built from.
		left := max(time.Until(k.expires).Truncate(time.Millisecond), time.Millisecond)
		if entry.TTL == 0 {
			entry.MaxTTL = left
		} else {
			entry.TTL = limits.CapTTL(entry.TTL, left)
		}
		entry.Grace = c.options.grace()
	}
	if k.policy != nil && !k.absent && entry.TTL != NoExpiry {
		entry.Grace = k.policy.Grace()
	}
	return entry
}

// write offers entries to the fence: one for each lookup that is storable, in
// order. An entry that passes was current when the request was sent.
func (c *Cache[T]) write(ctx context.Context, entries []Entry, lookups []*lookup[T], outcomes []outcome) {
	mark, sent, start := c.memory.MarkWrite(), c.flights.tick(), time.Now()
	writes, err := c.store.tryFill(ctx, WriteRequest{Entries: entries, Source: mark.Source})
	n := 0
	for i, k := range lookups {
		if k.cacheability != storable {
			continue
		}
		if n < len(writes) && writes[n].Stored {
			k.expires, outcomes[i].asOf = expiry(start, writes[n].TTL), sent
			c.keepWritten(mark, k.key, &entries[n], writes[n])
		} else {
			k.cacheability, k.err = unstorable, err
			if err != nil && len(entries) > 1 {
				outcomes[i].asOf = 0 // the error may be another key's, so followers try again
			}
		}
		outcomes[i].answer = k.answer
		n++
	}
}
