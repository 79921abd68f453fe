// Package index inspects and repairs a tag-set store, in bounded steps and in
// constant memory.
//
// Like SCAN, a listing has everything that was there from its start to its end,
// and may repeat a name if the store changes meanwhile.
package index

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"slices"

	"github.com/tagevict/tagevict/internal/engine"
	"github.com/tagevict/tagevict/internal/entry"
	"github.com/tagevict/tagevict/internal/keyname"
	"github.com/tagevict/tagevict/internal/limits"
)

// errStop ends a walk whose consumer has had enough.
var errStop = errors.New("stop")

// listing turns a walk into an iterator that ends with the walk's error.
func listing[T any](what string, walk func(emit func(T) error) error) iter.Seq2[T, error] {
	return func(yield func(T, error) bool) {
		err := walk(func(item T) error {
			if !yield(item, nil) {
				return errStop
			}
			return nil
		})
		if err != nil && !errors.Is(err, errStop) {
			var zero T
			yield(zero, fmt.Errorf("list %s: %w", what, err))
		}
	}
}

// Tag is a tag and its size.
type Tag struct {
	Name    string
	Live    int // entries that carry it
	Members int // members of its sets, dead ones too
}

// TagQuery selects tags.
type TagQuery struct {
	// Match, unless it is nil, picks tags by name before they are counted.
	Match func(tag string) bool

	// Dead includes tags that have members but no live entry.
	Dead bool

	// Rough makes Live only a lower bound, which saves reading large sets.
	Rough bool
}

// Tags lists the namespace's tags in no order.
func Tags(ctx context.Context, e *engine.Engine, query TagQuery) iter.Seq2[Tag, error] {
	return listing("tags", func(emit func(Tag) error) error {
		status, err := e.Readable()
		if err != nil {
			return err
		}
		shards := e.Shards()
		visit := func(shard int, tags []string) error { return emitTags(ctx, e, shards, shard, tags, query, emit) }
		if status.Verified {
			// The registry may have been evicted, and a purge by pattern must
			// still find every tag.
			return scanSets(ctx, e, shards, visit)
		}
		for _, shard := range shards {
			if err := e.ScanRegistry(ctx, shard, func(tags []string) error { return visit(shard, tags) }); err != nil {
				return err
			}
		}
		return nil
	})
}

// scanSets visits the stored tags that have a live set. Verified reads take a
// member of a detached set for a miss.
func scanSets(ctx context.Context, e *engine.Engine, shards []int, visit func(shard int, tags []string) error) error {
	return e.Scan(ctx, shards, keyname.Sets, func(shard int, names []string) error {
		for tags := range slices.Chunk(names, 100) {
			if err := visit(shard, tags); err != nil {
				return err
			}
		}
		return nil
	})
}

// emitTags handles tags found on one shard. A tag is listed from the first shard
// that has members of it, which takes no memory of what was listed.
func emitTags(ctx context.Context, e *engine.Engine, shards []int, shard int, tags []string, query TagQuery, emit func(Tag) error) error {
	if query.Match != nil {
		tags = slices.DeleteFunc(tags, func(tag string) bool { return !query.Match(entry.UserTag(tag)) })
	}
	// Widening the search by degrees settles a tag that is on every shard with
	// one question.
	for from := 0; from < shard && len(tags) > 0; from = 2*from + 1 {
		earlier, err := e.Census(ctx, shards[from:min(2*from+1, shard)], tags, false)
		if err != nil {
			return err
		}
		var unseen []string
		for i, tag := range tags {
			if !slices.ContainsFunc(earlier, func(counts []engine.Count) bool { return counts[i].Members > 0 }) {
				unseen = append(unseen, tag)
			}
		}
		tags = unseen
	}
	if len(tags) == 0 {
		return nil
	}
	counts, err := e.Census(ctx, shards[shard:], tags, true)
	if err != nil {
		return err
	}
	for i, name := range tags {
		if counts[0][i].Members == 0 {
			continue
		}
		tag := Tag{Name: entry.UserTag(name)}
		for j := range counts {
			count := counts[j][i]
			tag.Members, tag.Live = tag.Members+count.Members, tag.Live+max(count.Live, 0)
			if count.Live >= 0 || query.Rough && tag.Live > 0 {
				continue
			}
			err := e.Members(ctx, shard+j, name, func(keys []string) error {
				if tag.Live += len(keys); query.Rough && tag.Live > 0 {
					return errStop
				}
				return nil
			})
			if err != nil && !errors.Is(err, errStop) {
				return err
			}
		}
		if tag.Live > 0 || query.Dead {
			if err := emit(tag); err != nil {
				return err
			}
		}
	}
	return nil
}

// Keys lists, in no order, the keys whose entries carry the tag: those that a
// purge of it would remove.
func Keys(ctx context.Context, e *engine.Engine, tag string) iter.Seq2[string, error] {
	return listing("the keys of tag "+limits.Quote(tag), func(emit func(string) error) error {
		if err := limits.Tags(tag); err != nil {
			return err
		}
		if _, err := e.Readable(); err != nil {
			return err
		}
		shards, stored := e.Shards(), entry.StoredTag(tag)
		counts, err := e.Census(ctx, shards, []string{stored}, false)
		if err != nil {
			return err
		}
		for _, shard := range shards {
			if counts[shard][0].Members == 0 {
				continue
			}
			err := e.Members(ctx, shard, stored, func(keys []string) error {
				for _, key := range keys {
					if err := emit(key); err != nil {
						return err
					}
				}
				return nil
			})
			if err != nil {
				return err
			}
		}
		return nil
	})
}
