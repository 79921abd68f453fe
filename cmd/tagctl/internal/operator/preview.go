package operator

import (
	"context"
	"hash/maphash"
	"iter"
	"slices"

	"github.com/tagevict/tagevict/internal/limits"
	"github.com/tagevict/tagevict/internal/redis/entry"
	"github.com/tagevict/tagevict/internal/redis/index"
	"github.com/tagevict/tagevict/internal/redis/keyname"
	"github.com/tagevict/tagevict/internal/redis/support"
)

// Match returns, sorted, the tags in either store that match accepts.
func (s Stores) Match(ctx context.Context, match func(tag string) bool) ([]string, error) {
	var tags []string
	if s.TagSets != nil {
		for tag, err := range index.Tags(ctx, s.TagSets, index.TagQuery{Match: match, Approximate: true, Exhaustive: true}) {
			if err != nil {
				return nil, err
			}
			tags = append(tags, tag.Name)
		}
	}
	seen := map[string]bool{} // on a Cluster, a tag has a marker in each shard
	err := Lazy{s.Lazy}.tags(ctx, func(tag string) {
		if tag != "" && !seen[tag] && match(tag) {
			seen[tag], tags = true, append(tags, tag)
		}
	})
	return limits.Distinct(tags), err
}

// Keys lists the live keys of a tag in the tag sets.
func (s Stores) Keys(ctx context.Context, tag string) iter.Seq2[string, error] {
	if s.TagSets == nil {
		return func(func(string, error) bool) {}
	}
	return index.Keys(ctx, s.TagSets, tag)
}

// KeyLister lists the live keys of a tag.
type KeyLister interface {
	Keys(ctx context.Context, tag string) iter.Seq2[string, error]
}

// Count returns the number of live keys under each tag, and of distinct keys
// under all. For several tags it keeps a 64-bit hash of each key. progress is
// called for each key.
func Count(ctx context.Context, lister KeyLister, tags []string, progress func()) (each []int, distinct int, err error) {
	each = make([]int, len(tags))
	seed, seen := maphash.MakeSeed(), map[uint64]struct{}{}
	for i, tag := range tags {
		for key, err := range lister.Keys(ctx, tag) {
			if err != nil {
				return nil, 0, err
			}
			if each[i]++; len(tags) > 1 {
				seen[maphash.String(seed, key)] = struct{}{}
			}
			progress()
		}
	}
	if len(tags) == 1 {
		return each, each[0], nil
	}
	return each, len(seen), nil
}

// CountAll returns the number of tag-set entries. It scans the keyspace.
func (s Stores) CountAll(ctx context.Context, progress func(entries int)) (entries int, err error) {
	if s.TagSets == nil {
		return 0, nil
	}
	err = s.TagSets.Scan(ctx, s.TagSets.Shards(), keyname.Entries, func(_ int, keys []string) error {
		entries += len(keys)
		progress(entries)
		return nil
	})
	return entries, err
}

// Memberships returns the size of the tags' sets, which is the most tag-set entries
// that a purge of them would now remove. It reads no entry.
func (s Stores) Memberships(ctx context.Context, tags []string) (members int64, err error) {
	const tagsPerStep = 200
	if s.TagSets == nil {
		return 0, nil
	}
	for step := range slices.Chunk(tags, tagsPerStep) {
		stored := make([]string, len(step))
		for i, tag := range step {
			stored[i] = entry.StoredTag(tag)
		}
		counts, err := s.TagSets.Census(ctx, s.TagSets.Shards(), stored, false)
		if err != nil {
			return 0, err
		}
		for _, count := range slices.Concat(counts...) {
			members += int64(count.Members)
		}
	}
	return members, nil
}

// CanMark reports whether a soft purge can mark the tag sets' entries, rather than
// remove them. If the server cannot be asked it says yes, and leaves the fault to
// the purge.
func (s Stores) CanMark(ctx context.Context) bool {
	record := s.TagSets.Space().Record()
	answers, err := support.Ask(ctx, s.TagSets.Runner(), []string{record}, "setrange K 0 v", record, "")
	return err != nil || answers[0].Verdict != support.Denied && answers[0].Verdict != support.Missing
}
