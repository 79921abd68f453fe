package tagevict

import (
	"context"
	"slices"
)

// GetOrLoadMany is GetOrLoad for several keys, with one read of the store and
// one call of load for all that it misses. load is called again only for keys
// that another caller was loading and did not deliver, and in the background
// for stale ones.
//
// load gets the missing keys in the order given, without repeats, and a Fill
// for each. A key that it leaves out is not found, and is left out of the
// result. That answer is cached only if the key's own Fill got a tag or a TTL.
// An error fails the whole call.
func (c *Cache[T]) GetOrLoadMany(
	ctx context.Context, keys []string,
	load func(ctx context.Context, missing []string, fills map[string]*Fill) (map[string]T, error),
) (values map[string]T, err error) {
	outer := activeFill(ctx)
	ctx, span := c.observer.Start(ctx, "tagevict.cache.get_or_load_many")
	span.Count("tagevict.keys", len(keys))
	var lookups []*lookup[T]
	defer func() {
		for _, w := range lookups {
			outer.dependOn(w.tags, w.cacheability)
		}
		if values == nil {
			outer.dependOn(nil, unstorable)
		}
		span.End(err)
	}()

	found, seen := make(map[string]T, len(keys)), make(map[string]bool, len(keys))
	for _, key := range keys {
		if seen[key] {
			continue
		}
		seen[key] = true
		if kept := c.fromMemory(ctx, outer, key); kept == nil {
			lookups = append(lookups, &lookup[T]{key: key})
		} else if !kept.Absent {
			found[key] = kept.Value
		}
	}
	if err := c.getOrLoadMany(ctx, outer, lookups, batched(load)); err != nil {
		return nil, err
	}
	for _, w := range lookups {
		if w.err != nil {
			return nil, w.err
		}
		if !w.absent {
			found[w.key] = w.value
		}
	}
	return found, nil
}

func (c *Cache[T]) getOrLoadMany(ctx context.Context, outer *Fill, lookups []*lookup[T], src source[T]) error {
	for _, w := range lookups {
		if err := c.admit(outer, w); err != nil {
			return err
		}
	}
	if asked := filter(lookups, func(w *lookup[T]) bool { return c.store.reads.Allows(w.storeKey) }); len(asked) > 0 {
		req, mark := c.readRequest(outer, storeKeys(asked)...)
		hits, err := c.store.tryRead(ctx, req)
		if err != nil {
			return err
		}
		for i := range hits {
			c.takeServable(ctx, asked[i], &hits[i], mark)
		}
	}
	var stale []*lookup[T]
	for _, w := range lookups {
		c.countLookup(ctx, w)
		if w.stale {
			stale = append(stale, &lookup[T]{key: w.key, storeKey: w.storeKey})
		}
	}
	if len(stale) > 0 {
		c.refresh(ctx, stale, src)
	}
	if !slices.ContainsFunc(lookups, func(w *lookup[T]) bool { return !w.done }) {
		return nil
	}
	return c.resolve(ctx, outer, lookups, src)
}

func batched[T any](load func(context.Context, []string, map[string]*Fill) (map[string]T, error)) source[T] {
	return func(ctx context.Context, batch *Fill, lookups []*lookup[T]) error {
		keys, fills := make([]string, len(lookups)), make(map[string]*Fill, len(lookups))
		for i, w := range lookups {
			w.fill = &Fill{batch: batch}
			if w.ticket == (Ticket{}) {
				w.fill.cacheability = unstorable
			}
			keys[i], fills[w.key] = w.key, w.fill
		}
		values, err := load(ctx, keys, fills)
		for _, w := range lookups {
			value, ok := values[w.key]
			w.value, w.absent = value, !ok
			if !ok && !w.fill.described() {
				w.fill.dependOn(nil, unstorable) // creating the item would purge nothing
			}
		}
		return err
	}
}

func filter[T any](lookups []*lookup[T], keep func(*lookup[T]) bool) []*lookup[T] {
	return slices.DeleteFunc(slices.Clone(lookups), func(w *lookup[T]) bool { return !keep(w) })
}

func storeKeys[T any](lookups []*lookup[T]) []string {
	keys := make([]string, len(lookups))
	for i, w := range lookups {
		keys[i] = w.storeKey
	}
	return keys
}
