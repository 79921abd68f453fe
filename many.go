package tagevict

import (
	"context"
	"slices"
)

// GetOrLoadMany is GetOrLoad for several keys, with one read of the store and
// one call of load for all that it misses. load is called again only for keys
// that another caller was loading and did not deliver, and in the background
// for stale and audited ones.
//
// load gets the missing keys in the order given, without repeats, and a Fill
// for each. A key that it leaves out is not found, and is left out of the
// result. That answer is cached only if the key's own Fill got a tag or a TTL.
// An error fails the whole call.
func (c *Cache[T]) GetOrLoadMany(
	ctx context.Context, keys []string,
	load func(ctx context.Context, missing []string, fills map[string]*Fill) (map[string]T, error),
) (values map[string]T, err error) {
	outer, src := activeFill(ctx), source[T]{many: load}
	ctx, span := c.observer.Start(ctx, "tagevict.cache.get_or_load_many")
	span.Count("tagevict.keys", len(keys))
	var lookups []*lookup[T]
	defer func() {
		for _, k := range lookups {
			outer.inherit(k.lineage)
		}
		if values == nil {
			outer.restrict(unstorable)
		}
		span.End(err)
	}()

	found, seen := make(map[string]T, len(keys)), make(map[string]bool, len(keys))
	for _, key := range keys {
		if seen[key] {
			continue
		}
		seen[key] = true
		kept := c.fromMemory(ctx, outer, key)
		if kept == nil {
			lookups = append(lookups, &lookup[T]{key: key})
			continue
		}
		if !kept.Absent {
			found[key] = kept.Value
		}
		if c.auditor.samples() {
			c.audit(ctx, key, kept, src)
		}
	}
	if err := c.findMany(ctx, outer, lookups, src); err != nil {
		return nil, err
	}
	for _, k := range lookups {
		if k.err != nil {
			return nil, k.err
		}
		if !k.absent {
			found[k.key] = k.value
		}
	}
	return found, nil
}

// findMany answers the lookups from the store or from src.
func (c *Cache[T]) findMany(ctx context.Context, outer *Fill, lookups []*lookup[T], src source[T]) error {
	for _, k := range lookups {
		if err := c.checkKey(outer, k); err != nil {
			return err
		}
	}
	if readable := filter(lookups, func(k *lookup[T]) bool { return c.store.mayRead(k.storeKey) }); len(readable) > 0 {
		asked := c.beforeRead()
		hits, err := c.store.tryRead(ctx, c.readRequest(outer, asked, storeKeys(readable)...))
		if err != nil {
			return err
		}
		for i := range hits {
			c.takeServable(ctx, outer, readable[i], &hits[i], asked)
		}
	}
	var stale []*lookup[T] // refreshed with one call of the loader
	for _, k := range lookups {
		switch {
		case !c.countRead(ctx, outer, k):
		case k.refresh:
			stale = append(stale, &lookup[T]{key: k.key, storeKey: k.storeKey})
		default:
			c.followUp(ctx, k, src)
		}
	}
	if len(stale) > 0 {
		c.refresh(ctx, stale, src)
	}
	return c.resolve(ctx, outer, lookups, src)
}

// filter returns the lookups that keep accepts. It asks about each once, and
// copies them only if it must, so the result must not be changed.
func filter[T any](lookups []*lookup[T], keep func(*lookup[T]) bool) []*lookup[T] {
	rejected := slices.IndexFunc(lookups, func(k *lookup[T]) bool { return !keep(k) })
	if rejected < 0 {
		return lookups
	}
	kept := slices.Clip(lookups[:rejected])
	for _, k := range lookups[rejected+1:] {
		if keep(k) {
			kept = append(kept, k)
		}
	}
	return kept
}

func storeKeys[T any](lookups []*lookup[T]) []string {
	keys := make([]string, len(lookups))
	for i, k := range lookups {
		keys[i] = k.storeKey
	}
	return keys
}
