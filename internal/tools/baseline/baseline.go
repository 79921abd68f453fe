// Package baseline has the two usual ways to tag cache entries in Redis, for
// benchmarks and the history checker to compare the stores with. Both keep an
// entry as a plain string and a tag as a set of entry keys that expires.
// Neither is safe under eviction or concurrent writes.
package baseline

import (
	"context"
	"time"

	"github.com/redis/rueidis"
)

// A tag's set must outlive its entries. It gets a long fixed TTL, which each
// write renews.
const (
	defaultTTL    = 10 * time.Minute
	tagTTLSeconds = 30 * 24 * 60 * 60
)

// layout is what the two baselines share.
type layout struct {
	client        rueidis.Client
	entries, sets string // key prefixes
}

func newLayout(client rueidis.Client, prefix string) layout {
	return layout{client: client, entries: prefix + "e:", sets: prefix + "t:"}
}

// EntryKey returns the Redis key that holds key's value.
func (l layout) EntryKey(key string) string { return l.entries + key }

// Get reads an entry with one GET. A miss is ok == false.
func (l layout) Get(ctx context.Context, key string) (value []byte, ok bool, err error) {
	value, err = l.client.Do(ctx, l.client.B().Get().Key(l.entries+key).Build()).AsBytes()
	if rueidis.IsRedisNil(err) {
		return nil, false, nil
	}
	return value, err == nil, err
}

func (l layout) set(entry string, value []byte, ttl time.Duration) rueidis.Completed {
	set := l.client.B().Set().Key(entry).Value(rueidis.BinaryString(value))
	switch {
	case ttl < 0:
		return set.Build()
	case ttl == 0:
		ttl = defaultTTL
	}
	return set.Px(max(ttl, time.Millisecond)).Build()
}

func (l layout) register(commands []rueidis.Completed, entry, tag string) []rueidis.Completed {
	set := l.sets + tag
	return append(commands,
		l.client.B().Sadd().Key(set).Member(entry).Build(),
		l.client.B().Expire().Key(set).Seconds(tagTTLSeconds).Build())
}

func (l layout) pipeline(ctx context.Context, commands []rueidis.Completed) error {
	for _, result := range l.client.DoMulti(ctx, commands...) {
		if err := result.Error(); err != nil {
			return err
		}
	}
	return nil
}
