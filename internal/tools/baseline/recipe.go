// Package baseline is the usual recipe for tagging cache entries in Redis, for
// benchmarks and the history checker to compare the stores with. An entry is a plain
// string, and a tag a set of entry keys that expires. It is not safe under eviction or
// concurrent writes.
package baseline

import (
	"cmp"
	"context"
	_ "embed"
	"time"

	"github.com/redis/rueidis"
)

// A tag's set must outlive its entries. It gets a long fixed TTL, which each
// write renews.
const (
	defaultTTL    = 10 * time.Minute
	tagTTLSeconds = 30 * 24 * 60 * 60
)

//go:embed purge.lua
var purgeSource string

var purgeScript = rueidis.NewLuaScript(purgeSource)

// Recipe writes with one pipeline and purges with one script. On a Cluster its
// prefix needs a hash tag.
type Recipe struct {
	client        rueidis.Client
	entries, sets string // key prefixes
}

// NewRecipe returns a Recipe whose keys start with prefix.
func NewRecipe(client rueidis.Client, prefix string) *Recipe {
	return &Recipe{client: client, entries: prefix + "e:", sets: prefix + "t:"}
}

// EntryKey returns the Redis key that holds key's value.
func (r *Recipe) EntryKey(key string) string { return r.entries + key }

// Get reads an entry with one GET. A miss is ok == false.
func (r *Recipe) Get(ctx context.Context, key string) (value []byte, ok bool, err error) {
	value, err = r.client.Do(ctx, r.client.B().Get().Key(r.entries+key).Build()).AsBytes()
	if rueidis.IsRedisNil(err) {
		return nil, false, nil
	}
	return value, err == nil, err
}

// Set sends one pipeline of SET and, for each tag, SADD and EXPIRE. A ttl of 0
// is ten minutes, and a negative one is none.
func (r *Recipe) Set(ctx context.Context, key string, value []byte, ttl time.Duration, tags ...string) error {
	entry, commands := r.EntryKey(key), make([]rueidis.Completed, 0, 1+2*len(tags))
	if set := r.client.B().Set().Key(entry).Value(rueidis.BinaryString(value)); ttl < 0 {
		commands = append(commands, set.Build())
	} else {
		commands = append(commands, set.Px(max(cmp.Or(ttl, defaultTTL), time.Millisecond)).Build())
	}
	for _, tag := range tags {
		set := r.sets + tag
		commands = append(commands, r.client.B().Sadd().Key(set).Member(entry).Build(), r.client.B().Expire().Key(set).Seconds(tagTTLSeconds).Build())
	}
	for _, result := range r.client.DoMulti(ctx, commands...) {
		if err := result.Error(); err != nil {
			return err
		}
	}
	return nil
}

// Purge runs one script of SMEMBERS and a DEL for each member, and returns the
// number of entries removed.
func (r *Recipe) Purge(ctx context.Context, tags ...string) (int, error) {
	if len(tags) == 0 {
		return 0, nil
	}
	sets := make([]string, len(tags))
	for i, tag := range tags {
		sets[i] = r.sets + tag
	}
	removed, err := purgeScript.Exec(ctx, r.client, sets, nil).AsInt64()
	return int(removed), err
}
