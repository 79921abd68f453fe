package index

import (
	"cmp"
	"context"
	"fmt"
	"slices"

	"github.com/tagevict/tagevict/internal/redis/engine"
	"github.com/tagevict/tagevict/internal/redis/keyname"
)

// Stats describes a namespace's tag-set store.
type Stats struct {
	Entries    int
	ValueBytes int64
	Orphans    int   // entries that are missing from one of their sets
	PerShard   []int // entries on each shard

	Tags        int   // tags with a live entry
	Members     int   // memberships, dead ones too
	DeadMembers int   // memberships whose entry is gone or has lost the tag
	Largest     []Tag // by live entries, largest first
}

// Survey counts everything, and keeps the `top` largest tags. It scans the
// keyspace and writes nothing. progress, unless it is nil, gets the number of
// entries and memberships seen so far.
func Survey(ctx context.Context, e *engine.Engine, top int, progress func(seen int)) (stats Stats, err error) {
	status, err := e.Readable()
	if err != nil {
		return stats, fmt.Errorf("survey: %w", err)
	}
	if progress == nil {
		progress = func(int) {}
	}
	stats.PerShard = make([]int, status.Shards)
	err = e.Scan(ctx, e.Shards(), keyname.Entries, func(shard int, keys []string) error {
		if shard >= len(stats.PerShard) {
			stats.PerShard = append(stats.PerShard, make([]int, keyname.ClusterShards-len(stats.PerShard))...)
		}
		defer func() { progress(stats.Entries) }()
		return audit(ctx, e, shard, keys, false, func(info Info) {
			stats.Entries++
			stats.PerShard[shard]++
			stats.ValueBytes += int64(info.Size)
			if info.Orphan {
				stats.Orphans++
			}
		})
	})
	if err != nil {
		return stats, fmt.Errorf("survey: %w", err)
	}
	for tag, err := range Tags(ctx, e, TagQuery{Dead: true}) {
		if err != nil {
			return stats, fmt.Errorf("survey: %w", err)
		}
		stats.Members += tag.Members
		stats.DeadMembers += max(tag.Members-tag.Live, 0)
		if tag.Live > 0 {
			stats.Tags++
			stats.Largest = KeepLargest(stats.Largest, tag, top)
		}
		progress(stats.Entries + stats.Members)
	}
	return stats, nil
}

// KeepLargest adds a tag to a list of at most `top` tags, which is ordered by
// live entries, largest first, and then by name.
func KeepLargest(largest []Tag, tag Tag, top int) []Tag {
	at, repeat := slices.BinarySearchFunc(largest, tag, func(a, b Tag) int {
		return cmp.Or(cmp.Compare(b.Live, a.Live), cmp.Compare(a.Name, b.Name))
	})
	if at >= top || repeat {
		return largest
	}
	largest = slices.Insert(largest, at, tag)
	return largest[:min(len(largest), top)]
}
