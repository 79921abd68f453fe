//go:build unix

package history_test

import (
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/redis/rueidis"

	"github.com/tagevict/tagevict/internal/redis/engine"
	"github.com/tagevict/tagevict/internal/redis/keyname"
	"github.com/tagevict/tagevict/internal/store"
	"github.com/tagevict/tagevict/internal/testing/history"
	"github.com/tagevict/tagevict/internal/testing/testserver"
)

// stat returns a number from a node's INFO.
func (r *run) stat(node rueidis.Client, section, field string) int {
	n, _ := strconv.Atoi(strings.TrimPrefix(testserver.Info(r.t, node, section)[field], "count="))
	return n
}

func flushScripts(r *run) bool {
	node := r.server.Nodes[0].Client(r.t)
	defer node.Close()
	before := r.stat(node, "errorstats", "errorstat_NOSCRIPT")
	testserver.Do(r.t, node, "SCRIPT", "FLUSH")
	r.purgeQuiet()
	return r.stat(node, "errorstats", "errorstat_NOSCRIPT") > before
}

func evicting(policy string, start func(testing.TB, ...string) *testserver.Server) topology {
	return topology{policy, func(r *run) { r.server = start(r.t, "--maxmemory", "1gb", "--maxmemory-policy", policy) }}
}

// evict floods one node with other keys, up to one and a half times the room
// that it has for them.
func evict(r *run) bool {
	const room, junkSize = 2 << 20, 8 << 10
	index := r.rng.IntN(len(r.server.Nodes))
	node := r.server.Nodes[index].Client(r.t)
	defer node.Close()
	flood := room/8 + r.rng.IntN(room*11/8)
	if r.stat(node, "memory", "maxmemory") == 1<<30 {
		testserver.Do(r.t, node, "CONFIG", "SET", "maxmemory", strconv.Itoa(r.stat(node, "memory", "used_memory")+room))
		flood += room
	}
	before := r.stat(node, "stats", "evicted_keys")
	prefix := keyname.TagSets("junk").Shard(index*store.MaxShards/3 + 1) // a slot of that node
	junk, writes := strings.Repeat("x", junkSize), make([]rueidis.Completed, flood/junkSize)
	for i := range writes {
		writes[i] = node.B().Set().Key(fmt.Sprint(prefix, r.rng.Uint64())).Value(junk).Ex(time.Hour).Build()
	}
	node.DoMulti(r.t.Context(), writes...) // a refusal for lack of memory is pressure too
	return r.purgeQuiet() && r.stat(node, "stats", "evicted_keys") > before
}

// All namespaces use the same slots.
var shards = keyname.TagSets("any")

// reshardable is a Cluster whose third node has the slots below the first
// shard's. redis-cli takes a node's lowest slots, so from the other two it takes
// that shard first.
var reshardable = topology{"cluster", func(r *run) {
	r.server = testserver.Cluster(r.t)
	r.server.Reshard(r.t, r.server.Nodes[0], r.server.Nodes[2], r.server.SlotOf(r.t, string(shards.Shard(0))))
}}

// moveSlots has redis-cli move the first shard to another node.
func moveSlots(r *run) bool {
	slot := r.server.SlotOf(r.t, string(shards.Shard(0)))
	from, to := r.server.Nodes[0], r.server.Nodes[1]
	if r.server.Owner(r.t, slot) == to {
		from, to = to, from
	}
	r.server.Reshard(r.t, from, to, 3)
	keys, _ := to.Do(r.t, "CLUSTER", "COUNTKEYSINSLOT", strconv.Itoa(slot)).AsInt64()
	return keys > 0 && r.server.Owner(r.t, slot) == to
}

// halfMove purges the quiet items while a shard's slot is on two nodes.
func halfMove(r *run) bool {
	e := r.openEngine(r.subjects[0])
	defer e.Close()
	others := e.Status().Layout.Shards()[1:] // the first is left to redis-cli
	move := r.server.HalfMove(r.t, string(shards.Shard(others[r.rng.IntN(len(others))])))
	split := move.Moved > 0 && move.Left > 0
	var purge sync.WaitGroup
	defer purge.Wait()
	purge.Go(func() { r.purgeQuiet() })
	time.Sleep(brief)
	move.Finish(r.t)
	return split
}

// openEngine opens a subject's namespace as tagctl does.
func (r *run) openEngine(s subject) *engine.Engine {
	config := engine.Config{Options: store.Options{Namespace: s.String(), Timeout: patience, Logger: silent}, Kind: engine.Kind(s.Store), MustExist: true}
	e, err := engine.Open(r.t.Context(), r.client, config)
	if err != nil {
		r.t.Fatal(err)
	}
	return e
}

// reshard changes the number of shards while the quiet items are purged. Shards leave
// the layout and come back later.
func reshard(r *run) bool {
	count := []int{5, 2, 7, 1, 3}[r.faults%5]
	var wg sync.WaitGroup
	for _, s := range r.subjects {
		e := r.openEngine(s)
		defer e.Close()
		wg.Go(func() {
			layout, err := e.Plan(r.t.Context(), count)
			if err == nil {
				_, err = e.Reshard(r.t.Context(), layout, nil)
			}
			if err != nil {
				r.t.Errorf("%v: %v", s, err)
			}
		})
	}
	defer wg.Wait()
	return r.purgeQuiet()
}

// restart kills a node, and starts it from a snapshot that lacks the latest changes.
func restart(r *run) bool {
	node := r.server.Nodes[r.rng.IntN(len(r.server.Nodes))]
	r.advance(40) // the snapshot gets quiet items to revive
	node.Do(r.t, "SAVE")
	purged := r.purgeQuiet()
	r.advance(10)
	node.Kill()
	if err := node.Start(); err != nil {
		r.t.Fatal(err)
	}
	return purged
}

var (
	sentinel = topology{"sentinel", func(r *run) {
		r.watched = testserver.Sentinel(r.t, 1)
		r.server, r.pairs = r.watched.Server, [][2]*testserver.Process{{r.watched.Nodes[0], r.watched.Nodes[1]}}
		// Sentinel asks a replica that is cut off for news once a second, and
		// aborts a failover if those are older than three of these periods.
		option := rueidis.ClientOption{InitAddress: []string{r.watched.Addr}, DisableCache: true, ForceSingleClient: true}
		option.Username, option.Password = testserver.SentinelUser, testserver.SentinelPassword
		testserver.Do(r.t, testserver.Connect(r.t, option), "SENTINEL", "DEBUG", "INFO-PERIOD", "1000")
	}}
	replicatedCluster = topology{"cluster", func(r *run) {
		r.server = testserver.Cluster(r.t)
		for _, primary := range r.server.Nodes {
			r.pairs = append(r.pairs, [2]*testserver.Process{primary, r.server.AddReplica(r.t, primary)})
		}
	}}
)

// crashOver promotes a replica that has fallen behind, after its primary has crashed.
func crashOver(r *run) bool { return failOver(r, true) }

// switchOver promotes a replica while its primary goes on taking writes for a moment.
func switchOver(r *run) bool { return failOver(r, false) }

func failOver(r *run, crash bool) bool {
	pair := &r.pairs[r.rng.IntN(len(r.pairs))]
	primary, replica := pair[0], pair[1]
	if crash {
		r.advance(40) // the replica gets quiet items to revive
		// With a wrong password, the replica cannot come back.
		replica.Do(r.t, "CONFIG", "SET", "masteruser", testserver.DataUser, "masterauth", "wrong")
		replica.Do(r.t, "CLIENT", "KILL", "TYPE", "master")
		var wg sync.WaitGroup
		for _, in := range r.instances {
			wg.Go(func() {
				purge := func() bool { return in.Purge(r.t.Context(), history.QuietTag) == nil }
				if in.WaitReplicas == 0 {
					within(patience, purge) // on a busy machine, one can time out
				} else if purge() {
					r.t.Errorf("%v: a purge succeeded without its replica", in.subject)
				}
			})
		}
		wg.Wait()
		primary.Kill()
	}
	if r.watched != nil {
		r.watched.Failover(r.t)
	} else {
		replica.TakeOver(r.t)
	}
	if crash {
		replica.Do(r.t, "CONFIG", "SET", "masteruser", "", "masterauth", "")
		// It would start as a primary, with the data of its time as a replica.
		_ = os.Remove(filepath.Join(primary.Dir, "dump.rdb"))
		if err := primary.Start(); err != nil {
			r.t.Fatal(err)
		}
		if r.watched != nil {
			primary.Follow(r.t, replica)
		}
	}
	primary.AwaitFollowing(r.t, replica)
	pair[0], pair[1] = replica, primary
	return true
}
