// Package index inspects and repairs a tag-set store, in bounded steps and,
// except for TagSizes, in constant memory.
//
// A listing is no snapshot: if the store changes meanwhile, it may repeat a name
// or, across a failover, miss one.
package index

import (
	"context"
	"errors"
	"fmt"
	"hash/maphash"
	"iter"
	"slices"

	"github.com/tagevict/tagevict/internal/limits"
	"github.com/tagevict/tagevict/internal/redis/engine"
	"github.com/tagevict/tagevict/internal/redis/entry"
	"github.com/tagevict/tagevict/internal/redis/keyname"
	"github.com/tagevict/tagevict/internal/store"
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

	// Bytes is the stored size of its entries' values. Only TagSizes sets it.
	Bytes int64
}

// TagQuery selects tags.
type TagQuery struct {
	// Match, unless it is nil, picks tags by name before they are counted.
	Match func(tag string) bool

	// Dead includes tags that have members but no live entry.
	Dead bool

	// KeyTags includes the tags that stand for keys; see store.KeyTag.
	KeyTags bool

	// Approximate makes Live only a lower bound, which saves reading large sets.
	Approximate bool

	// Exhaustive makes sure of every tag that is there from the listing's start
	// to its end, however many there are, by remembering them all.
	Exhaustive bool
}

// remembered bounds the tags that a listing remembers in order to skip repeats.
// Past that number, a tag on several shards is listed from the first that has it.
// It is then missed if it is first written meanwhile on a shard already passed.
const remembered = 100_000

// tagListing is one call of Tags.
type tagListing struct {
	TagQuery
	engine   *engine.Engine
	shards   []int
	remember int
	seen     map[[2]uint64]struct{} // the hashes of the tags dealt with
	seeds    [2]maphash.Seed
	emit     func(Tag) error
}

// Tags lists the namespace's tags in no order.
func Tags(ctx context.Context, e *engine.Engine, query TagQuery) iter.Seq2[Tag, error] {
	return listTags(ctx, e, query, remembered)
}

func listTags(ctx context.Context, e *engine.Engine, query TagQuery, remember int) iter.Seq2[Tag, error] {
	return listing("tags", func(emit func(Tag) error) error {
		status, err := e.Check(ctx)
		if err != nil {
			return err
		}
		shards := status.Live
		l := tagListing{query, e, shards, remember, map[[2]uint64]struct{}{}, [2]maphash.Seed{maphash.MakeSeed(), maphash.MakeSeed()}, emit}
		visit := func(shard int, tags []string) error { return l.visit(ctx, shard, tags) }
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

// unlisted returns those of the tags found on a shard that are wanted and have
// not been dealt with.
func (l *tagListing) unlisted(ctx context.Context, shard int, tags []string) ([]string, error) {
	full := !l.Exhaustive && len(l.seen) >= l.remember
	tags = slices.DeleteFunc(tags, func(tag string) bool {
		hash := [2]uint64{maphash.String(l.seeds[0], tag), maphash.String(l.seeds[1], tag)}
		if _, seen := l.seen[hash]; seen || store.IsKeyTag(tag) && !l.KeyTags || l.Match != nil && !l.Match(entry.UserTag(tag)) {
			return true
		}
		if !full {
			l.seen[hash] = struct{}{}
		}
		return false
	})
	// A tag that cannot be remembered is listed only if no earlier shard has it.
	// Asking 1, 2, 4... of them at a time is quick for a tag that all shards have.
	position := slices.Index(l.shards, shard)
	for from := 0; full && from < position && len(tags) > 0; from = 2*from + 1 {
		earlier, err := l.engine.Census(ctx, l.shards[from:min(2*from+1, position)], tags, false)
		if err != nil {
			return nil, err
		}
		var first []string
		for i, tag := range tags {
			if !slices.ContainsFunc(earlier, func(counts []engine.Count) bool { return counts[i].Members > 0 }) {
				first = append(first, tag)
			}
		}
		tags = first
	}
	return tags, nil
}

// visit counts, on all shards, the tags found on one.
func (l *tagListing) visit(ctx context.Context, shard int, tags []string) error {
	tags, err := l.unlisted(ctx, shard, tags)
	if err != nil || len(tags) == 0 {
		return err
	}
	counts, err := l.engine.Census(ctx, l.shards, tags, true)
	if err != nil {
		return err
	}
	for i, name := range tags {
		tag := Tag{Name: entry.UserTag(name)}
		for j, shard := range l.shards {
			count := counts[j][i]
			tag.Members, tag.Live = tag.Members+count.Members, tag.Live+max(count.Live, 0)
			if count.Live >= 0 || l.Approximate && tag.Live > 0 {
				continue
			}
			err := l.engine.Members(ctx, shard, name, func(keys []string) error {
				if tag.Live += len(keys); l.Approximate && tag.Live > 0 {
					return errStop
				}
				return nil
			})
			if err != nil && !errors.Is(err, errStop) {
				return err
			}
		}
		if tag.Live > 0 || l.Dead && tag.Members > 0 {
			if err := l.emit(tag); err != nil {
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
		status, err := e.Check(ctx)
		if err != nil {
			return err
		}
		shards, stored := status.Live, entry.StoredTag(tag)
		counts, err := e.Census(ctx, shards, []string{stored}, false)
		if err != nil {
			return err
		}
		for i, shard := range shards {
			if counts[i][0].Members == 0 {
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
