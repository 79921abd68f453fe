package index

import (
	"context"
	"slices"

	"github.com/tagevict/tagevict/internal/store"
)

// largestTags is how many tags a survey names.
const largestTags = 5

// Stats describes a namespace's tag-set store.
type Stats struct {
	Entries     int
	ValueBytes  int64                // before compression
	StoredBytes int64                // after it
	Orphans     int                  // entries that are missing from one of their sets
	PerShard    [store.MaxShards]int // entries, by the index of their shard

	Tags        int   // users' tags with a live entry
	Members     int   // memberships, dead ones too
	DeadMembers int   // memberships whose entry is gone or has lost the tag
	Largest     []Tag // by live entries, largest first
}

// Survey counts everything. It scans the keyspace and writes nothing. progress gets the
// number of entries and memberships seen so far.
func (x Index) Survey(ctx context.Context, progress func(seen int)) (stats Stats, err error) {
	err = x.Entries(ctx, func(info Info) {
		stats.Entries++
		stats.PerShard[info.Shard]++
		stats.ValueBytes += int64(info.Size)
		stats.StoredBytes += int64(info.StoredSize)
		if info.Orphan {
			stats.Orphans++
		}
		progress(stats.Entries)
	})
	if err != nil {
		return stats, err
	}
	err = x.eachTag(ctx, func(string) bool { return true }, true, func(tag Tag) {
		stats.Members += tag.Members
		stats.DeadMembers += max(tag.Members-tag.Live, 0)
		if tag.Live > 0 && !store.IsKeyTag(tag.Name) {
			stats.Tags++
			stats.Largest = append(stats.Largest, tag)
			slices.SortFunc(stats.Largest, ByEntries)
			stats.Largest = stats.Largest[:min(stats.Tags, largestTags)]
		}
		progress(stats.Entries + stats.Members)
	})
	return stats, err
}
