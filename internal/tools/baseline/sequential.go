package baseline

import (
	"context"
	"time"

	"github.com/redis/rueidis"
)

// Sequential spends a round trip on each tag of a write and on each member of a
// purge.
type Sequential struct{ layout }

// NewSequential returns a Sequential whose keys start with prefix.
func NewSequential(client rueidis.Client, prefix string) *Sequential {
	return &Sequential{newLayout(client, prefix)}
}

// Set sends SET and then, for each tag, one pipeline of SADD and EXPIRE. A ttl
// of 0 is ten minutes, and a negative one is none.
func (s *Sequential) Set(ctx context.Context, key string, value []byte, ttl time.Duration, tags ...string) error {
	entry := s.EntryKey(key)
	if err := s.client.Do(ctx, s.set(entry, value, ttl)).Error(); err != nil {
		return err
	}
	for _, tag := range tags {
		if err := s.pipeline(ctx, s.register(make([]rueidis.Completed, 0, 2), entry, tag)); err != nil {
			return err
		}
	}
	return nil
}

// Purge sends, for each tag, SMEMBERS and then a DEL for each member and for the
// set. It returns the number of entries removed.
func (s *Sequential) Purge(ctx context.Context, tags ...string) (int, error) {
	removed := 0
	for _, tag := range tags {
		set := s.sets + tag
		entries, err := s.client.Do(ctx, s.client.B().Smembers().Key(set).Build()).AsStrSlice()
		if err != nil {
			return removed, err
		}
		for _, entry := range entries {
			n, err := s.client.Do(ctx, s.client.B().Del().Key(entry).Build()).AsInt64()
			if err != nil {
				return removed, err
			}
			removed += int(n)
		}
		if err := s.client.Do(ctx, s.client.B().Del().Key(set).Build()).Error(); err != nil {
			return removed, err
		}
	}
	return removed, nil
}
