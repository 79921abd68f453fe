package production

import (
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/redis/rueidis"

	"github.com/tagevict/tagevict/internal/testing/testserver"
	"github.com/tagevict/tagevict/internal/tools/baseline"
	"github.com/tagevict/tagevict/tagset"
)

// crowd writes ARGV[2] keys of 3 KB whose TTL is shorter than an entry's.
const crowd = `
local value = string.rep('x', 3000)
for i = 1, tonumber(ARGV[2]) do redis.call('SET', ARGV[1] .. i, value, 'EX', 1800) end`

// neighbour is another application on the same server.
type neighbour struct {
	client  rueidis.Client
	batches int
}

// write adds that many keys, or as many as a server that does not evict takes.
func (n *neighbour) write(t *testing.T, keys int) {
	t.Helper()
	const batch = 100
	for range keys / batch {
		n.batches++
		command := n.client.B().Eval().Script(crowd).Numkeys(0).Arg("other:"+strconv.Itoa(n.batches)+":", strconv.Itoa(batch)).Build()
		if err := n.client.Do(background, command).Error(); err != nil && !rueidis.IsRedisNil(err) && !strings.HasPrefix(err.Error(), "OOM") {
			t.Fatal(err)
		}
	}
}

// Hot entries, each with a tag of its own that nothing touches, share a server
// with a neighbour that fills it. Then each tag is purged.
func TestEvictionNeverLetsAnEntryOutliveItsPurge(t *testing.T) {
	t.Parallel()
	type trial struct {
		policy   string
		keys     []string
		admin    rueidis.Client
		stores   map[kind]store
		recipe   *baseline.Recipe
		crowding *neighbour
	}
	var trials []trial
	for _, policy := range []string{
		"noeviction", "volatile-lru", "volatile-lfu", "volatile-random", "volatile-ttl", "volatile-lrm",
		"allkeys-lru", "allkeys-lfu", "allkeys-random", "allkeys-lrm",
	} {
		client := testserver.Redis(t, "--maxmemory", "24mb").Client(t)
		err := client.Do(background, client.B().Arbitrary("CONFIG", "SET", "maxmemory-policy", policy).Build()).Error()
		if err != nil && strings.HasSuffix(policy, "-lrm") {
			continue // only newer servers have it
		}
		must(t, err)
		c := trial{policy: policy, keys: names("hot", 200), admin: client, crowding: &neighbour{client: client}}
		if strings.HasSuffix(policy, "-lru") {
			c.keys, c.recipe = names("hot", 1000), baseline.NewRecipe(client, "recipe:")
			for _, key := range c.keys {
				must(t, c.recipe.Set(background, key, []byte(key), time.Hour, ownTag(key)))
			}
		}
		c.stores = openBoth(t, client, tagset.Options{Namespace: "shop"})
		for _, s := range c.stores {
			write(t, s, c.keys)
		}
		trials = append(trials, c)
	}
	// Redis tells the age of keys in whole seconds. First the bookkeeping
	// grows older than the neighbour's keys, then those older than the reads.
	time.Sleep(1200 * time.Millisecond)
	for _, c := range trials {
		c.crowding.write(t, 6000)
	}
	time.Sleep(1200 * time.Millisecond)

	for _, c := range trials {
		t.Run(c.policy, func(t *testing.T) {
			recipeServes := func() int {
				if c.recipe == nil {
					return 0
				}
				keys := make([]string, len(c.keys))
				for i, key := range c.keys {
					keys[i] = c.recipe.EntryKey(key)
				}
				values, _ := testserver.Do(t, c.admin, append([]string{"MGET"}, keys...)...).ToArray()
				return len(slices.DeleteFunc(values, func(m rueidis.RedisMessage) bool { return m.IsNil() }))
			}
			for range 4 {
				for _, s := range c.stores {
					served(t, s, c.keys)
				}
				recipeServes()
				c.crowding.write(t, 900)
			}
			if evicted := stat(t, c.admin, "stats", "evicted_keys"); (evicted < 1000) != (c.policy == "noeviction") {
				t.Fatalf("%d keys were evicted", evicted)
			}

			for k, s := range c.stores {
				if hits, least := served(t, s, c.keys), leastHits(k, c.policy, len(c.keys)); hits < least {
					t.Errorf("%s: %d of %d hot entries hit, want at least %d", k, hits, len(c.keys), least)
				}
				// tagctl starts afresh, and the namespace's record may be gone.
				tool, tags := k.attach(t, c.admin, "shop").Client(), ownTags(c.keys)
				mustPurge(t, s, tags[:len(tags)/2]...)
				mustPurge(t, tool, tags[len(tags)/2:]...)
				wantServed(t, string(k)+" after the purge", s, c.keys, 0)
				wantServed(t, string(k)+" after the purge, to tagctl", tool, c.keys, 0)
			}
			if c.recipe != nil {
				_, err := c.recipe.Purge(background, ownTags(c.keys)...)
				must(t, err)
				if stale := recipeServes(); stale < len(c.keys)/2 {
					t.Errorf("the usual recipe serves only %d purged entries, so this test shows little", stale)
				}
			}
		})
	}
}

// leastHits allows for Redis's sampling, and for policies that ignore reads.
func leastHits(k kind, policy string, entries int) int {
	switch {
	case strings.HasSuffix(policy, "-lrm"), policy == "allkeys-random": // these may take the shard's state, and so every entry
		return 0
	case strings.HasSuffix(policy, "-random") && k == lazy:
		return 0 // one unlucky marker takes all of its shard's entries along
	case strings.HasSuffix(policy, "-random"):
		return entries / 10
	}
	return entries * 9 / 10
}
