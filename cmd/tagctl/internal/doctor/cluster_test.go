package doctor

import (
	"strconv"
	"testing"
	"time"

	"github.com/tagevict/tagevict/internal/redis/keyname"
	"github.com/tagevict/tagevict/internal/testing/testserver"
	"github.com/tagevict/tagevict/tagset"
)

// The steps share one Cluster, and each leaves it worse.
func TestClusterFaults(t *testing.T) {
	t.Parallel()
	server := testserver.Cluster(t)
	client, space := server.Client(t), keyname.TagSets("shop")
	fill(t, client, 320)
	publish(t, server, "", 1, 2)
	findings := examine(t, client)
	findings.want(t, "balance", OK, server.Nodes[1].Addr+" has 10 shards")
	findings.want(t, "stream", OK, "lag 2")
	if Worst(findings) != OK {
		t.Errorf("a healthy Cluster: %+v", findings)
	}

	small, err := tagset.New(t.Context(), client, tagset.Options{Namespace: "small", Shards: 4})
	must(t, err)
	for i := range 400 {
		must(t, small.Set(t.Context(), strconv.Itoa(i), nil, 0, "all"))
	}
	must(t, small.Close())
	findings, err = Examine(t.Context(), client, Config{Namespace: "small", Timeout: time.Minute})
	must(t, err)
	findings.want(t, "format", OK, "4 shards")
	findings.want(t, "cluster", OK, "all 4 shards serve")
	findings.want(t, "balance", OK, server.Nodes[0].Addr+" has 2 shards and 200 entries")

	// Policy and users belong to each node.
	server.Nodes[1].Do(t, "CONFIG", "SET", "maxmemory-policy", "allkeys-lru")
	server.Nodes[2].Do(t, "ACL", "SETUSER", "default", "-rename")
	findings = examine(t, client)
	findings.want(t, "eviction", Warning, "the nodes differ: allkeys-lru and noeviction; reads are verified")
	findings.want(t, "acl", Danger, "1 right on "+server.Nodes[2].Addr)

	// A shard that does not serve takes a whole timeout to find, and a short
	// one may be too short for the others on a busy machine.
	wantAway := func(shards string) {
		testserver.Eventually(t, "doctor names "+shards, func() bool {
			findings := examineWithin(t, client, 250*time.Millisecond)
			return findings.has("cluster", Danger, shards) && findings.has("orphans", Unknown, "")
		})
	}
	move := server.HalfMove(t, space.Shard(5).Head())
	wantAway("1 of 32 shards (5)")
	move.Finish(t)

	for shard := 6; shard <= 10; shard++ {
		server.HalfMove(t, space.Shard(shard).Head()).Finish(t)
	}
	examine(t, client).want(t, "balance", OK, server.Nodes[1].Addr+" has 16 shards")
	server.HalfMove(t, space.Shard(4).Head()).Finish(t)
	examine(t, client).want(t, "balance", Warning, server.Nodes[1].Addr+" has 17 shards")

	server.Nodes[2].Kill()
	wantAway("11 of 32 shards (21, 22,")
}

func TestEntriesCrowdedIntoOneShardAreAWarning(t *testing.T) {
	t.Parallel()
	perShard, shares := make([]int, keyname.ClusterShards), []share{{"a", 16, 0}, {"b", 16, 0}}
	perShard[0] = 20
	report{new(exam).balance(shares, perShard)}.want(t, "balance", OK, "a has 16 shards")
	perShard[0] = 200
	report{new(exam).balance(shares, perShard)}.want(t, "balance", Warning, "shard 0 holds 200 of 200 entries")
}
