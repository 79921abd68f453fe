package operator

import (
	"cmp"
	"context"
	"slices"

	"github.com/tagevict/tagevict/internal/limits"
	"github.com/tagevict/tagevict/internal/redis/engine"
	"github.com/tagevict/tagevict/internal/redis/entry"
	"github.com/tagevict/tagevict/internal/redis/index"
	"github.com/tagevict/tagevict/internal/redis/keyname"
	"github.com/tagevict/tagevict/internal/redis/walk"
	"github.com/tagevict/tagevict/internal/store"
)

// Index returns the tag sets, for listings. The lazy stores have no index.
func (s Stores) Index() index.Index { return s.tagSets.Index() }

// Prune removes the tag sets' orphans, dead memberships and empty sets, which lets reads
// be plain again after a time under an allkeys policy.
func (s Stores) Prune(ctx context.Context, progress func(removed int)) (pruned index.Pruned, err error) {
	if s.tagSets != nil {
		err = s.tagSets.Repair(ctx, func() (err error) {
			pruned, err = s.Index().Prune(ctx, progress)
			return err
		})
	}
	return pruned, err
}

// scan visits the names of a family of keys in a store, if that exists.
func scan(ctx context.Context, e *engine.Engine, family keyname.Family, visit func(name string)) error {
	return e.Index().Scan(ctx, family, func(_ int, names []string) error {
		for _, name := range names {
			visit(name)
		}
		return nil
	})
}

// Match returns, sorted, the tags in any store that match accepts. Those of a lazy
// store are the ones that have a marker.
func (s Stores) Match(ctx context.Context, match func(tag string) bool) (tags []string, err error) {
	add := func(tag string) {
		if tag != "" && !store.IsKeyTag(tag) && match(tag) {
			tags = append(tags, tag)
		}
	}
	inTagSets, err := s.Index().Tags(ctx, match, false)
	if err != nil {
		return nil, err
	}
	for _, tag := range inTagSets {
		tags = append(tags, tag.Name)
	}
	err = scan(ctx, s.lazy, keyname.Markers, func(stored string) { add(entry.UserTag(stored)) })
	if err == nil && s.onRediskv != nil {
		err = walk.Keys(ctx, s.namespace.Runner, keyname.OnBackend(s.namespace.Options.Namespace).Marker(""), nil, func(names []string) error {
			for _, tag := range names {
				add(tag)
			}
			return nil
		})
	}
	return limits.Distinct(tags), err
}

// CountAll returns the number of tag-set entries. It scans the keyspace.
func (s Stores) CountAll(ctx context.Context, progress func(entries int)) (entries int, err error) {
	err = scan(ctx, s.tagSets, keyname.Entries, func(string) { entries++; progress(entries) })
	return entries, err
}

// CountLazy returns the number of lazy entries that a purge of the sorted tags, or of
// all, would end. It scans the keyspace, and reads those entries. whole is false if
// there is also a store on rediskv, which it cannot count.
func (s Stores) CountLazy(ctx context.Context, tags []string, all bool) (entries int, whole bool, err error) {
	const keysPerRead = 50
	var keys []string
	err = s.lazy.Index().Entries(ctx, func(info index.Info) {
		if all || slices.ContainsFunc(info.Tags, func(tag string) bool { _, ok := slices.BinarySearch(tags, tag); return ok }) {
			keys = append(keys, info.Key)
		}
	})
	if err != nil {
		return 0, false, err
	}
	for some := range slices.Chunk(limits.Distinct(keys), keysPerRead) {
		found, err := s.lazy.Client().Backend().Lookup(ctx, store.Query{Keys: some})
		for _, f := range found {
			if err = cmp.Or(err, f.Err); f.Hit {
				entries++
			}
		}
		if err != nil {
			return 0, false, err
		}
	}
	return entries, s.onRediskv == nil, s.unopened
}
