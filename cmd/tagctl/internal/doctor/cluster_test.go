package doctor

import (
	"testing"
	"time"

	"github.com/tagevict/tagevict/internal/redis/keyname"
	"github.com/tagevict/tagevict/internal/testing/testserver"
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
