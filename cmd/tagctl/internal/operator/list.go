package operator

import (
	"cmp"
	"context"
	"iter"
	"slices"

	"github.com/tagevict/tagevict/internal/limits"
	"github.com/tagevict/tagevict/internal/redis/engine"
	"github.com/tagevict/tagevict/internal/redis/entry"
	"github.com/tagevict/tagevict/internal/redis/index"
	"github.com/tagevict/tagevict/internal/redis/keyname"
	"github.com/tagevict/tagevict/internal/redis/walk"
	"github.com/tagevict/tagevict/internal/store"
)

// What the tag sets' index says. The lazy stores have none.
type (
	Tag    = index.Tag
	Stats  = index.Stats
	Pruned = index.Pruned
)

// TagOrders has the ways to sort tags, by their names.
var TagOrders = map[string]func(a, b Tag) int{"name": index.ByName, "entries": index.ByEntries, "bytes": index.ByBytes}

func nothing[T any](func(T, error) bool) {}

// Keys lists the live keys of a tag in the tag sets.
func (s Stores) Keys(ctx context.Context, tag string) iter.Seq2[string, error] {
	if s.tagSets == nil {
		return nothing[string]
	}
	return index.Keys(ctx, s.tagSets, tag)
}

// Tags lists the tags in the tag sets that match accepts. Without exact, their counts
// are only lower bounds.
func (s Stores) Tags(ctx context.Context, match func(tag string) bool, exact bool) iter.Seq2[Tag, error] {
	if s.tagSets == nil {
		return nothing[Tag]
	}
	return index.Tags(ctx, s.tagSets, index.TagQuery{Match: match, Approximate: !exact})
}

// TagSizes is Tags with each tag's bytes, for which it reads every entry's header.
func (s Stores) TagSizes(ctx context.Context, match func(tag string) bool) iter.Seq2[Tag, error] {
	if s.tagSets == nil {
		return nothing[Tag]
	}
	return index.TagSizes(ctx, s.tagSets, match, func() {})
}

// Survey counts all that the tag sets hold, and names the five largest tags.
func (s Stores) Survey(ctx context.Context, progress func(seen int)) (Stats, error) {
	if s.tagSets == nil {
		return Stats{}, nil
	}
	return index.Survey(ctx, s.tagSets, 5, progress)
}

// Prune removes the tag sets' orphans, dead memberships and empty sets.
func (s Stores) Prune(ctx context.Context, progress func(removed int)) (Pruned, error) {
	if s.tagSets == nil {
		return Pruned{}, nil
	}
	return index.Prune(ctx, s.tagSets, func(p Pruned) { progress(p.Orphans + p.Members) })
}

// scan visits the names of a family of keys in a store, if that exists.
func scan(ctx context.Context, e *engine.Engine, family keyname.Family, visit func(name string)) error {
	if e == nil {
		return nil
	}
	return e.Scan(ctx, e.Status().Live, family, func(_ int, names []string) error {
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
	if s.tagSets != nil {
		for tag, err := range index.Tags(ctx, s.tagSets, index.TagQuery{Match: match, Approximate: true, Exhaustive: true}) {
			if err != nil {
				return nil, err
			}
			tags = append(tags, tag.Name)
		}
	}
	err = scan(ctx, s.lazy, keyname.Markers, func(stored string) { add(entry.UserTag(stored)) })
	if err == nil && s.onRediskv != nil {
		err = walk.Keys(ctx, s.namespace.Runner, keyname.OnBackend(s.namespace.Options.Namespace).Marker(""), func(names []string) error {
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
	if s.lazy != nil {
		err = index.Entries(ctx, s.lazy, func(info index.Info) {
			if all || slices.ContainsFunc(info.Tags, func(tag string) bool { _, ok := slices.BinarySearch(tags, tag); return ok }) {
				keys = append(keys, info.Key)
			}
		})
	}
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

// Memberships returns the size of the tags' sets, which is the most tag-set entries
// that a purge of them would now remove. It reads no entry.
func (s Stores) Memberships(ctx context.Context, tags []string) (members int, err error) {
	const tagsPerStep = 200
	if s.tagSets == nil {
		return 0, nil
	}
	for step := range slices.Chunk(tags, tagsPerStep) {
		stored := make([]string, len(step))
		for i, tag := range step {
			stored[i] = entry.StoredTag(tag)
		}
		counts, err := s.tagSets.Census(ctx, s.tagSets.Status().Live, stored, false)
		if err != nil {
			return 0, err
		}
		for _, count := range slices.Concat(counts...) {
			members += count.Members
		}
	}
	return members, nil
}
