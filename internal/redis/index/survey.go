package index

import (
	"cmp"
	"context"
	"fmt"
	"slices"

	"github.com/tagevict/tagevict/internal/redis/engine"
	"github.com/tagevict/tagevict/internal/redis/keyname"
	"github.com/tagevict/tagevict/internal/store"
)

// Stats describes a namespace's tag-set store.
type Stats struct {
	Entries     int
	ValueBytes  int64 // before compression
	StoredBytes int64 // after it
	Orphans     int   // entries that are missing from one of their sets
	PerShard    []int // entries, by the index of their shard
	Shards      []int // the indexes that the layout uses

	Tags        int   // tags with a live entry
	Members     int   // memberships, dead ones too
	DeadMembers int   // memberships whose entry is gone or has lost the tag
	Largest     []Tag // by live entries, largest first
}

// Survey counts everything, and keeps the `top` largest tags. It scans the
// keyspace and writes nothing. progress, unless it is nil, gets the number of
// entries and memberships seen so far.
func Survey(ctx context.Context, e *engine.Engine, top int, progress func(seen int)) (stats Stats, err error) {
	status, err := e.Check(ctx)
	if err != nil {
		return stats, fmt.Errorf("survey: %w", err)
	}
	if progress == nil {
		progress = func(int) {}
	}
	stats.Shards = status.Layout.Shards()
	stats.PerShard = make([]int, slices.Max(stats.Shards)+1)
	err = e.Scan(ctx, status.Live, keyname.Entries, func(shard int, keys []string) error {
		defer func() { progress(stats.Entries) }()
		return describe(ctx, e, shard, keys, false, func(info Info) {
			stats.Entries++
			stats.PerShard[shard]++
			stats.ValueBytes += int64(info.Size)
			stats.StoredBytes += int64(info.StoredSize)
			if info.Orphan {
				stats.Orphans++
			}
		})
	})
	if err != nil {
		return stats, fmt.Errorf("survey: %w", err)
	}
	for tag, err := range Tags(ctx, e, TagQuery{Dead: true, KeyTags: true}) {
		if err != nil {
			return stats, fmt.Errorf("survey: %w", err)
		}
		stats.Members += tag.Members
		stats.DeadMembers += max(tag.Members-tag.Live, 0)
		if tag.Live > 0 && !store.IsKeyTag(tag.Name) {
			stats.Tags++
			stats.Largest = KeepFirst(stats.Largest, tag, top, ByEntries)
		}
		progress(stats.Entries + stats.Members)
	}
	return stats, nil
}

// ByEntries orders tags by their live entries, largest first, and then by name.
func ByEntries(a, b Tag) int { return cmp.Or(cmp.Compare(b.Live, a.Live), ByName(a, b)) }

// ByBytes orders tags by their bytes, largest first, and then by name.
func ByBytes(a, b Tag) int { return cmp.Or(cmp.Compare(b.Bytes, a.Bytes), ByName(a, b)) }

// ByName orders tags by name.
func ByName(a, b Tag) int { return cmp.Compare(a.Name, b.Name) }

// KeepFirst adds a tag to an ordered list of at most top tags.
func KeepFirst(first []Tag, tag Tag, top int, order func(a, b Tag) int) []Tag {
	at, repeat := slices.BinarySearchFunc(first, tag, order)
	if at >= top || repeat {
		return first
	}
	first = slices.Insert(first, at, tag)
	return first[:min(len(first), top)]
}
