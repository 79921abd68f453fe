package tagevict

import (
	"context"
	"errors"

	"github.com/tagevict/tagevict/internal/cache/tier"
)

// lookup is one key that a call is after.
type lookup[T any] struct {
	key, storeKey string

	done  bool // the answer is final
	value T
	answer

	expired    bool // the store has an expired entry
	stale      bool // the answer is that entry, which is due for a refresh
	unreadable bool // the store has an entry that does not decode

	alone   bool    // it must be loaded without a flight or a lease
	flight  *flight // the flight that this call leads or follows
	ticket  Ticket  // the lease that this call holds
	fill    *Fill
	holder  string // the lease that this call waits behind
	holders int    // how many it has waited behind
}

// answer is what is known of a key besides its value.
type answer struct {
	absent       bool
	err          error
	tags         []string
	cacheability cacheability
}

// Get returns the fresh value of key, from memory or the store. ok is false for
// a miss and for a cached [ErrNotFound]. Inside a loader, a hit adds its tags
// to the entry being made.
func (c *Cache[T]) Get(ctx context.Context, key string) (value T, ok bool, err error) {
	outer := activeFill(ctx)
	if kept := c.fromMemory(ctx, outer, key); kept != nil {
		return kept.Value, !kept.Absent, nil
	}
	ctx, span := c.observer.Start(ctx, "tagevict.cache.get")
	w := lookup[T]{key: key}
	if err = c.get(ctx, outer, &w); err != nil {
		w.cacheability = unstorable
	}
	span.End(err)
	outer.dependOn(w.tags, w.cacheability)
	return w.value, w.done && !w.absent, err
}

func (c *Cache[T]) get(ctx context.Context, outer *Fill, w *lookup[T]) (err error) {
	if w.storeKey, err = c.storeKey(w.key); err != nil {
		return keyError("get", w.key, err)
	}
	req, mark := c.readRequest(outer, w.storeKey)
	result, err := c.store.Read(ctx, req)
	if err != nil {
		return err
	}
	c.takeFresh(ctx, w, &result.Hits[0], mark)
	c.countLookup(ctx, w)
	return nil
}

// GetOrLoad returns the value of key, from memory, from the store or from load.
// It answers from load when the store is down.
//
// load runs on the caller's goroutine, except to refresh a stale entry. It must
// hand the context that it is given to any cached read that it makes, so that
// the tags of that read are added to this entry. A read of its own key, and a
// tag, TTL or value that cannot be stored, are errors that match [ErrInvalid].
//
// Of all callers that miss a key at once, one loads it. If its context ends
// first, another takes over. The others wait until their deadlines, or for five
// minutes if they have none, and then fail with [context.DeadlineExceeded].
func (c *Cache[T]) GetOrLoad(ctx context.Context, key string, load func(ctx context.Context, fill *Fill) (T, error)) (T, error) {
	outer := activeFill(ctx)
	if kept := c.fromMemory(ctx, outer, key); kept != nil {
		return present(kept.Value, kept.Absent)
	}
	ctx, span := c.observer.Start(ctx, "tagevict.cache.get_or_load")
	w := lookup[T]{key: key}
	// Deferred for a loader that panics into an outer one that recovers.
	w.cacheability = unstorable
	defer func() {
		outer.dependOn(w.tags, w.cacheability)
		span.End(w.err)
	}()
	if err := c.getOrLoad(ctx, outer, &w, load); err != nil {
		w.err, w.cacheability = err, max(w.cacheability, unstorable)
	}
	if w.err != nil {
		var zero T
		return zero, w.err
	}
	return present(w.value, w.absent)
}

func (c *Cache[T]) getOrLoad(ctx context.Context, outer *Fill, w *lookup[T], load func(context.Context, *Fill) (T, error)) error {
	if err := c.admit(outer, w); err != nil {
		return err
	}
	if c.store.reads.Allows(w.storeKey) {
		req, mark := c.readRequest(outer, w.storeKey)
		hits, err := c.store.tryRead(ctx, req)
		if err != nil {
			return err
		}
		if hits != nil {
			c.takeServable(ctx, w, &hits[0], mark)
		}
	}
	c.countLookup(ctx, w)
	if w.stale {
		c.refresh(ctx, []*lookup[T]{{key: w.key, storeKey: w.storeKey}}, single(load))
	}
	if w.done {
		return nil
	}
	missed := *w // only a miss pays for the heap
	err := c.resolve(ctx, outer, []*lookup[T]{&missed}, single(load))
	*w = missed
	return err
}

func single[T any](load func(context.Context, *Fill) (T, error)) source[T] {
	return func(ctx context.Context, fill *Fill, lookups []*lookup[T]) (err error) {
		w := lookups[0]
		w.fill = fill
		if w.ticket == (Ticket{}) {
			fill.dependOn(nil, unstorable)
		}
		w.value, err = load(ctx, fill)
		if w.absent = errors.Is(err, ErrNotFound); w.absent {
			return nil
		}
		return err
	}
}

func present[T any](value T, absent bool) (T, error) {
	if absent {
		var zero T
		return zero, ErrNotFound
	}
	return value, nil
}

// fromMemory looks in the tier. A read inside a loader does not: a copy that lags
// behind a purge would be baked into an entry that the fence accepts.
func (c *Cache[T]) fromMemory(ctx context.Context, outer *Fill, key string) *tier.Copy[T] {
	if c.memory == nil || outer != nil || c.tasks.Closed() {
		return nil
	}
	kept := c.memory.Get(key)
	if kept != nil {
		c.observer.memoryHits.Add(ctx, 1)
	}
	return kept
}

// admit checks a key that the call may have to load.
func (c *Cache[T]) admit(outer *Fill, w *lookup[T]) (err error) {
	if w.storeKey, err = c.storeKey(w.key); err != nil {
		return keyError("get", w.key, err)
	}
	if outer != nil && outer.load.includes(c.store.identity, w.storeKey) {
		return keyError("get", w.key, errOwnKey)
	}
	return nil
}

// readRequest asks for no more than is needed, so that a plain hit is one GET.
func (c *Cache[T]) readRequest(outer *Fill, storeKeys ...string) (ReadRequest, tier.Mark) {
	mark := c.memory.Mark()
	return ReadRequest{
		Keys:     storeKeys,
		WithTags: mark.Valid() || outer != nil,
		WithTTL:  mark.Valid() || c.options.grace() > 0,
	}, mark
}

// takeFresh answers w from a hit that has not expired, and backfills the tier.
func (c *Cache[T]) takeFresh(ctx context.Context, w *lookup[T], hit *Hit, mark tier.Mark) {
	w.expired = hit.Expired
	if hit.Found && !hit.Expired && c.take(ctx, w, hit) && mark.Valid() {
		kept := tier.Copy[T]{Value: w.value, Absent: w.absent}
		c.memory.Put(mark, tier.Entry[T]{Copy: kept, Key: w.key, Tags: hit.Tags, Size: len(hit.Value), TTL: hit.TTL})
	}
}

// takeServable also takes an entry within the stale-while-revalidate window.
func (c *Cache[T]) takeServable(ctx context.Context, w *lookup[T], hit *Hit, mark tier.Mark) {
	c.takeFresh(ctx, w, hit, mark)
	w.stale = within(hit, c.options.StaleWhileRevalidate) && c.take(ctx, w, hit)
}

// take answers w from a hit, unless that does not decode.
func (c *Cache[T]) take(ctx context.Context, w *lookup[T], hit *Hit) bool {
	value, err := c.decode(hit.Value, hit.Absent)
	if err != nil {
		if !w.unreadable {
			c.observer.report(ctx, undecodable, keyError("decode", w.storeKey, err))
		}
		w.unreadable = true
		return false
	}
	w.done, w.value, w.answer = true, value, answer{absent: hit.Absent, tags: hit.Tags}
	if hit.Expired {
		w.cacheability = unstorable
		c.observer.staleHits.Add(ctx, 1)
	}
	return true
}

func (c *Cache[T]) countLookup(ctx context.Context, w *lookup[T]) {
	if w.done {
		c.observer.storeHits.Add(ctx, 1)
	} else {
		c.observer.misses.Add(ctx, 1)
	}
}
