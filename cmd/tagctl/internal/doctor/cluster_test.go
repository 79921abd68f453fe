package doctor

import (
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/tagevict/tagevict/internal/redis/epoch"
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
	findings.want(t, "balance", OK, server.Nodes[1].Addr+" has 1 shard")
	findings.want(t, "cluster", OK, "all 3 shards serve")
	findings.want(t, "stream", OK, "lag 2")
	if Worst(findings) != OK {
		t.Errorf("a healthy Cluster: %+v", findings)
	}

	// Policy and users belong to each node.
	server.Nodes[1].Do(t, "CONFIG", "SET", "maxmemory-policy", "allkeys-lru")
	server.Nodes[2].Do(t, "ACL", "SETUSER", "default", "-rename")
	findings = examine(t, client)
	findings.want(t, "eviction", Warning, "the nodes differ: allkeys-lru and noeviction")
	findings.want(t, "acl", Danger, "1 right on "+server.Nodes[2].Addr)

	// A shard that does not serve takes a whole timeout to find, and a short
	// one may be too short for the others on a busy machine.
	wantAway := func(shards string) {
		testserver.Eventually(t, "doctor names "+shards, func() bool {
			findings := examineWithin(t, client, 250*time.Millisecond)
			return findings.has("cluster", Danger, shards) && findings.has("orphans", Unknown, "")
		})
	}
	move := server.HalfMove(t, epoch.Key(string(space.Shard(0))))
	wantAway("1 of 3 shards [0]")
	move.Finish(t)

	// A primary without a shard is as one that was added.
	findings = examine(t, client)
	findings.want(t, "balance", Warning, server.Nodes[0].Addr+" has 0 shards")
	if !slices.ContainsFunc(findings, func(f Finding) bool { return strings.Contains(f.Remedy, "tagctl reshard -n shop") }) {
		t.Errorf("no reshard is recommended: %+v", findings)
	}

	server.Nodes[2].Kill()
	wantAway("1 of 3 shards [21]")
}
