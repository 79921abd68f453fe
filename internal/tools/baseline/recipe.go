package baseline

import (
	"context"
	_ "embed"
	"time"

	"github.com/redis/rueidis"
)

//go:embed purge.lua
var purgeSource string

var purgeScript = rueidis.NewLuaScript(purgeSource)

// Recipe writes with one pipeline and purges with one script. On a Cluster its
// prefix needs a hash tag.
type Recipe struct{ layout }

// NewRecipe returns a Recipe whose keys start with prefix.
func NewRecipe(client rueidis.Client, prefix string) *Recipe {
	return &Recipe{newLayout(client, prefix)}
}

// Set sends one pipeline of SET and, for each tag, SADD and EXPIRE. A ttl of 0
// is ten minutes, and a negative one is none.
func (r *Recipe) Set(ctx context.Context, key string, value []byte, ttl time.Duration, tags ...string) error {
	entry := r.EntryKey(key)
	commands := append(make([]rueidis.Completed, 0, 1+2*len(tags)), r.set(entry, value, ttl))
	for _, tag := range tags {
		commands = r.register(commands, entry, tag)
	}
	return r.pipeline(ctx, commands)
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
