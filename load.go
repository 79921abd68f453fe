package tagevict

import (
	"context"
	"errors"
	"slices"
)

// source calls a user's loader. It sets the fill, value and absent of each lookup.
type source[T any] func(ctx context.Context, fill *Fill, lookups []*lookup[T]) error

var errLoaderPanicked = errors.New("the loader panicked")

// load answers lookups from the loader, stores what may be stored and lands their
// flights.
func (c *Cache[T]) load(ctx context.Context, from caller, lookups []*lookup[T], src source[T]) {
	// Until the store has accepted a value, all that is known is that it was
	// read from its source after this moment.
	started := c.flights.tick()
	panicked := outcome{answer: answer{err: errLoaderPanicked, cacheability: unstorable}, asOf: started}
	outcomes := slices.Repeat([]outcome{panicked}, len(lookups))
	defer func() {
		c.release(ctx, lookups)
		for i, w := range lookups {
			if w.fill.currentCacheability() == private {
				outcomes[i] = outcome{answer: answer{cacheability: private}}
			}
			w.fill.dependOn(nil, outcomes[i].cacheability)
			c.land(w, outcomes[i])
		}
	}()

	failure := c.callLoader(ctx, from, lookups, src)
	var offers []offer[T]
	for i, w := range lookups {
		entry := c.prepare(w, failure)
		outcomes[i] = outcome{w.answer, entry.Value, started}
		outcomes[i].cacheability = max(w.cacheability, unstorable)
		if w.cacheability == storable {
			offers = append(offers, offer[T]{w, entry, &outcomes[i]})
		}
		if failure != nil && ended(ctx) != nil {
			outcomes[i].asOf = 0 // the failure may be this caller's alone
		}
	}
	if len(offers) > 0 {
		c.write(ctx, offers)
	}
}

// callLoader keeps the leases alive while the loader runs.
func (c *Cache[T]) callLoader(ctx context.Context, from caller, lookups []*lookup[T], src source[T]) (err error) {
	l := &load{outer: from.load, store: c.store.identity, keys: make(map[string]struct{}, len(lookups))}
	for _, w := range lookups {
		l.keys[w.storeKey] = struct{}{}
		if w.flight != nil {
			w.flight.carry(l)
		}
	}
	defer c.store.keepAlive(ctx, tickets(lookups))()

	ctx, span := c.observer.Start(ctx, "tagevict.cache.load")
	span.Count("tagevict.keys", len(lookups))
	c.observer.loads.Add(ctx, 1)
	err = errLoaderPanicked // unless it returns
	defer func() {
		l.returned.Store(true)
		if err != nil && !errors.Is(ctx.Err(), context.Canceled) {
			c.observer.loadErrors.Add(ctx, 1)
		}
		span.End(err)
	}()
	fill := &Fill{load: l}
	return src(context.WithValue(ctx, fillKey{}, fill), fill, lookups)
}

// prepare completes w's answer from its Fill and returns the entry to store.
func (c *Cache[T]) prepare(w *lookup[T], failure error) (entry Entry) {
	tags, ttl, s := w.fill.state()
	w.done, w.tags, w.cacheability, w.err = true, tags, s, failure
	if failure == nil && s != private {
		var err error
		if entry, err = c.options.entry(w.storeKey, w.absent, ttl, tags); err == nil && !w.absent {
			entry.Value, err = c.encode(w.value)
		}
		if err != nil {
			w.err = keyError("fill", w.key, err)
		}
	}
	if w.err != nil {
		w.cacheability = max(s, unstorable)
	}
	return entry
}

// offer is a loaded value on its way to the store.
type offer[T any] struct {
	lookup  *lookup[T]
	entry   Entry
	outcome *outcome
}

// write puts the offers to the fence. One that passes was current when the
// request was sent.
func (c *Cache[T]) write(ctx context.Context, offers []offer[T]) {
	entries := make([]Entry, len(offers))
	for i, o := range offers {
		entries[i] = o.entry
		entries[i].Ticket, o.lookup.ticket = o.lookup.ticket, Ticket{}
	}
	mark, sent := c.memory.MarkWrite(), c.flights.tick()
	writes, err := c.store.tryFill(ctx, WriteRequest{Entries: entries, Source: mark.Source})
	for i, o := range offers {
		if i < len(writes) && writes[i].Stored {
			o.outcome.asOf, o.outcome.cacheability = sent, storable
			c.keepWritten(mark, o.lookup.key, &entries[i], writes[i])
			continue
		}
		o.lookup.cacheability, o.lookup.err = unstorable, err
		o.outcome.answer = o.lookup.answer
		if err != nil && len(offers) > 1 {
			o.outcome.asOf = 0 // the fault may be another key's
		}
	}
}
