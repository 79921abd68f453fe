//go:build unix

package history_test

import (
	"time"

	"github.com/tagevict/tagevict/internal/redis/keyname"
	"github.com/tagevict/tagevict/internal/testing/history"
	"github.com/tagevict/tagevict/internal/testing/testserver"
)

var (
	replicated = topology{"replicated", func(r *run) { r.server = testserver.Replicated(r.t, 1) }}
	shiftable  = topology{"redis", func(r *run) {
		single.start(r)
		r.clock = r.server.Nodes[0].ShiftableClock(r.t)
	}}
	skewedSentinel = topology{"sentinel", func(r *run) {
		sentinel.start(r)
		primary, replica := r.pairs[0][0], r.pairs[0][1]
		replica.ShiftableClock(r.t).Set(r.t, -10*time.Minute)
		replica.Follow(r.t, primary)
	}}
)

// stopReplica purges while the replica that WaitReplicas needs is down.
func stopReplica(r *run) bool {
	primary, replica := r.server.Nodes[0], r.server.Nodes[1]
	r.advance(40)
	replica.Kill()
	if r.purgeQuiet() {
		r.t.Error("purges succeeded without their replica")
	}
	r.advance(10)
	if err := replica.Start(); err != nil {
		r.t.Fatal(err)
	}
	replica.Follow(r.t, primary)
	return true
}

// stepClock moves the server's clock back an hour, or forward again.
func stepClock(r *run) bool {
	r.clock.Set(r.t, time.Duration(r.faults%2-1)*time.Hour)
	r.advance(10)
	return r.purgeQuiet()
}

// switchPolicy turns to an allkeys policy and at once loses the quiet items' tag
// set, so that their purge misses them. Reads may be stale until each store has
// looked at the policy again. After that not even a memory tier may serve them.
func switchPolicy(r *run) bool {
	const noticed = 6 * time.Second // three looks, for a busy machine
	node, db := r.server.Nodes[0], r.instances[0].Database
	r.advance(100)
	from, lost := db.Now(), true
	node.Do(r.t, "CONFIG", "SET", "maxmemory", "1gb", "maxmemory-policy", "allkeys-lru")
	for _, in := range r.instances {
		set := keyname.TagSets(in.String()).Shard(0).Key(keyname.Sets, history.QuietTag)
		n, _ := node.Do(r.t, "DEL", set).AsInt64()
		lost = lost && n == 1
	}
	purged := r.purgeQuiet()
	time.Sleep(noticed)
	r.excused = append(r.excused, history.Period{From: from, To: db.Now()})
	return lost && purged
}
