package operator

import (
	"context"
	"slices"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/limits"
	"github.com/tagevict/tagevict/internal/redis/index"
)

// Read looks a key up, with its tags and TTL, in whichever form has it.
func (l Lazy) Read(ctx context.Context, key string) (tagevict.Hit, error) {
	if hit, err := readKey(ctx, l.Engine, key); hit.Found || err != nil {
		return hit, err
	}
	if used, err := l.backendInUse(ctx); !used {
		return tagevict.Hit{}, err
	}
	store, err := l.openBackend()
	if err != nil {
		return tagevict.Hit{}, err
	}
	defer store.Close()
	return readKey(ctx, store, key)
}

func readKey(ctx context.Context, store tagevict.Store, key string) (tagevict.Hit, error) {
	result, err := store.Read(ctx, tagevict.ReadRequest{Keys: []string{key}, WithTags: true, WithTTL: true})
	if err != nil {
		return tagevict.Hit{}, err
	}
	return result.Hits[0], nil
}

// Inspect describes a key's entry. It reads the value too, because only a read
// shows whether the entry has been purged.
func (l Lazy) Inspect(ctx context.Context, key string) (info index.Info, found bool, err error) {
	hit, err := l.Read(ctx, key)
	if !hit.Found {
		return info, false, err
	}
	info = index.Info{
		Key: key, Tags: limits.Distinct(hit.Tags), Written: hit.Written, TTL: hit.TTL,
		Size: len(hit.Value), StoredSize: len(hit.Value), Expired: hit.Expired, SoftPurged: hit.SoftPurged, Absent: hit.Absent,
	}
	stored, scripted, err := index.Inspect(ctx, l.Engine, key)
	if scripted && stored.Size == info.Size {
		info.StoredSize = stored.StoredSize
	}
	return info, true, err
}

// Count returns the number of entries that a purge of the sorted tags, or of all,
// would end. It scans the keyspace, and reads those entries. whole is false if
// there is also a store on rediskv, which it cannot count.
func (l Lazy) Count(ctx context.Context, tags []string, all bool) (entries int, whole bool, err error) {
	const keysPerRead = 50
	var keys []string
	err = index.Entries(ctx, l.Engine, func(info index.Info) {
		if all || slices.ContainsFunc(info.Tags, func(tag string) bool { _, ok := slices.BinarySearch(tags, tag); return ok }) {
			keys = append(keys, info.Key)
		}
	})
	if err != nil {
		return 0, false, err
	}
	for some := range slices.Chunk(limits.Distinct(keys), keysPerRead) {
		result, err := l.Engine.Read(ctx, tagevict.ReadRequest{Keys: some})
		if err != nil {
			return 0, false, err
		}
		for _, hit := range result.Hits {
			if hit.Found {
				entries++
			}
		}
	}
	onBackend, err := l.backendInUse(ctx)
	return entries, !onBackend, err
}
