package tagset

import (
	"context"
	"iter"
	"time"

	"github.com/tagevict/tagevict/internal/redis/index"
)

// Tags lists the tags that have a live entry, in no order and in constant
// memory. An error ends the list. Past the first 100,000 tags, it may repeat or
// miss one that is written meanwhile. While reads are verified it scans the
// server's keyspace.
func (s *Store) Tags(ctx context.Context) iter.Seq2[string, error] {
	return func(yield func(string, error) bool) {
		for tag, err := range index.Tags(ctx, s.engine, index.TagQuery{Approximate: true}) {
			if !yield(tag.Name, err) {
				return
			}
		}
	}
}

// Keys lists the keys that a purge of the tag would remove, in no order and in
// constant memory. An error ends the list. Like SCAN, it may repeat a key if the
// store changes meanwhile.
func (s *Store) Keys(ctx context.Context, tag string) iter.Seq2[string, error] {
	return index.Keys(ctx, s.engine, tag)
}

// Info describes an entry.
type Info struct {
	// Tags is sorted.
	Tags []string

	// TTL is the time left, or tagevict.NoExpiry.
	TTL time.Duration

	// Size is the value's length in bytes, before any compression.
	Size int
}

// Inspect describes a key's entry without fetching its value. ok is false where
// Get would miss.
func (s *Store) Inspect(ctx context.Context, key string) (info Info, ok bool, err error) {
	found, ok, err := index.Inspect(ctx, s.engine, key)
	if !ok || found.Expired || found.SoftPurged || found.Absent || found.Orphan && s.engine.Status().Verified {
		return Info{}, false, err
	}
	return Info{Tags: found.Tags, TTL: found.TTL, Size: found.Size}, true, nil
}
