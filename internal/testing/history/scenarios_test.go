//go:build unix

package history_test

import (
	"flag"
	"fmt"
	"os"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/tagevict/tagevict/internal/testing/testserver"
)

var (
	wantedOps = flag.Int("history.ops", 0, "run long, until this many operations have succeeded under faults")
	seed      = flag.Uint64("history.seed", 1, "seed of the clients' and faults' choices")
)

// scenario is one fault on one kind of server. Its subjects go through it side
// by side, each in a namespace of its own.
type scenario struct {
	name     string
	on       topology
	subjects []subject
	few      []subject // takes their place in a short run

	// fault strikes once and undoes what it can. It reports whether it saw the
	// fault take effect, which must happen rounds times. With no rounds, a
	// short run leaves the scenario out.
	fault              func(*run) bool
	rounds, longRounds int

	// In a long run the faults are spread over a quota of operations, which is
	// this part of -history.ops.
	percent, quota int

	timeout      time.Duration // of one step of a store
	proxied      bool
	noClear      bool
	noSoft       bool // a window is a TTL, which follows the server's clock
	primaryStays bool // see plan
	calm         bool // there is no fault
}

func (s scenario) String() string { return s.name + "/" + s.on.name }

type topology struct {
	name  string
	start func(*run)
}

var (
	inProcess = topology{"in-process", func(*run) {}}
	single    = topology{"redis", func(r *run) { r.server = testserver.Redis(r.t) }}
	cluster   = topology{"cluster", func(r *run) { r.server = testserver.Cluster(r.t) }}
)

// brief is the step timeout where a fault is meant to outlast it.
const brief = 300 * time.Millisecond

// failoverTimeout is short enough for a purge that waits for a missing replica, and long
// enough for a busy machine.
const failoverTimeout = 2 * time.Second

func scenarios() []scenario {
	all, onKV := layers(tagSets, lazy), layers(redisKV)
	trusting := subject{Store: tagSets, Layer: tiered, Flaw: noTierLease}
	tiers := []subject{{Store: tagSets, Layer: tiered}, {Store: lazy, Layer: tiered}, trusting}
	few := []subject{{Store: tagSets, Layer: tiered}, {Store: lazy}}
	waiting := func(subjects []subject) []subject {
		subjects = slices.Clone(subjects)
		for i := range subjects {
			subjects[i].WaitReplicas = 1
		}
		return subjects
	}
	and := func(subjects []subject, more ...subject) []subject { return slices.Concat(subjects, more) }
	unfencedOn := func(store string) subject { return subject{Store: store, Layer: cached, Flaw: noFence} }
	kept, hasty := subject{Store: tagSets, Flaw: noRollback}, subject{Store: tagSets, Layer: tiered, Flaw: noTierWait}
	unheld := subject{Store: tagSets, Layer: cached, Flaw: noHold}
	recipeEvicted := subject{Store: recipe, Flaw: noVerifying}

	// Large values travel beside the scripts, and compressed ones through them.
	all = and(all, subject{Store: tagSets, Layer: cached, Values: large}, subject{Store: lazy, Values: large}, subject{Store: tagSets, Layer: tiered, Values: compressed})
	fewShards := []subject{{Store: tagSets, Layer: cached, Values: large, Shards: 4}, {Store: lazy, Layer: tiered, Shards: 2}}
	few = and(few, fewShards[0])
	sharded := and(all[:6], fewShards...)

	stall, drop := breakLink((*testserver.Link).Stall), breakLink((*testserver.Link).DropReplies)

	// The slowest come first, so that the others fill the time they wait.
	return []scenario{
		{name: "lossy-failover", on: replicatedCluster, fault: crashOver, rounds: 1, longRounds: 4, percent: 6,
			subjects: and(sharded, kept), few: and(few, kept, waiting(all[1:2])[0]), timeout: failoverTimeout},
		{name: "lossy-failover", on: sentinel, fault: crashOver, rounds: 1, longRounds: 6, percent: 6,
			subjects: and(all, kept), few: and(few, kept, waiting(all[1:2])[0]), timeout: failoverTimeout},
		{name: "restart", on: cluster, fault: restart, rounds: 1, longRounds: 6, percent: 6, subjects: and(sharded, kept), few: and(few, kept)},
		{name: "restart", on: single, fault: restart, rounds: 2, longRounds: 30, percent: 8, subjects: and(all, kept), few: and(few, kept, onKV[1])},
		{name: "confirmed-failover", on: replicatedCluster, fault: inTurn(crashOver, switchOver), longRounds: 2, percent: 1,
			subjects: waiting(and(few, all[0], all[4])), timeout: failoverTimeout},
		{name: "confirmed-failover", on: sentinel, fault: inTurn(crashOver, switchOver), longRounds: 4, percent: 3, subjects: waiting(all), timeout: failoverTimeout},
		{name: "failover-to-slow-clock", on: skewedSentinel, fault: crashOver, rounds: 1, longRounds: 4, percent: 2,
			subjects: and(waiting(few), all[:3]...), few: and(waiting(all[1:2]), all[0]), timeout: failoverTimeout, noSoft: true},
		{name: "policy-switch", on: single, fault: switchPolicy, rounds: 1, longRounds: 1, percent: 3,
			subjects: and(layers(tagSets), subject{Store: tagSets, Flaw: noVerifying}), noClear: true},
		{name: "replica-down", on: replicated, fault: stopReplica, rounds: 1, longRounds: 4, percent: 3,
			subjects: waiting(all), few: waiting(few[:2]), timeout: time.Second, primaryStays: true},
		{name: "clock-step", on: shiftable, fault: stepClock, rounds: 2, longRounds: 8, percent: 3, subjects: all, few: few[:2], noSoft: true},
		{name: "moving-slots", on: reshardable, fault: inTurn(halfMove, moveSlots), rounds: 2, longRounds: 10, percent: 4, subjects: sharded, few: few},
		{name: "resharding", on: cluster, fault: reshard, rounds: 4, longRounds: 20, percent: 6, subjects: all[:6], few: few[:2]},
		{name: "frozen-instance", on: single, fault: freezeInstance, rounds: 1, longRounds: 8, percent: 3, subjects: tiers},
		{name: "frozen-instance", on: cluster, fault: freezeInstance, longRounds: 8, percent: 4, subjects: sharded},
		{name: "killed-instance", on: single, fault: killInstance, rounds: 1, longRounds: 6, percent: 2, subjects: tiers[:2]},
		{name: "killed-instance", on: cluster, fault: killInstance, longRounds: 6, percent: 3, subjects: sharded},
		{name: "killed-purger", on: cluster, fault: killPurger, rounds: 2, longRounds: 6, percent: 1, subjects: sharded, few: few, noClear: true},
		{name: "killed-purger", on: single, fault: killPurger, rounds: 1, longRounds: 3, percent: 3,
			subjects: layers(tagSets), few: few[:1], noClear: true},
		{name: "slow-pass", on: cluster, fault: inTurn(slowPasses, stallPass), rounds: 2, longRounds: 16, percent: 6,
			subjects: and(sharded, unheld), few: []subject{{Store: tagSets}, all[1], all[4], unheld}, proxied: true},

		{name: "dropped-subscription", on: single, fault: dropSubscriptions, rounds: 1, longRounds: 4, percent: 2, subjects: tiers, proxied: true, noClear: true},
		{name: "dropped-subscription", on: cluster, fault: dropSubscriptions, longRounds: 2, subjects: tiers, proxied: true, noClear: true},
		{name: "half-open-subscription", on: single, fault: muteSubscriptions, rounds: 1, longRounds: 4, percent: 2, subjects: and(tiers, hasty), proxied: true, noClear: true},
		{name: "half-open-subscription", on: cluster, fault: muteSubscriptions, longRounds: 2, subjects: tiers, proxied: true, noClear: true},

		{name: "stall", on: single, fault: stall, rounds: 2, longRounds: 15, percent: 3, subjects: all, few: few, proxied: true, timeout: brief},
		{name: "stall", on: cluster, fault: stall, longRounds: 3, percent: 1, subjects: few, proxied: true, timeout: time.Second},
		{name: "dropped-replies", on: single, fault: drop, rounds: 2, longRounds: 15, percent: 3, subjects: all, few: few, proxied: true, timeout: brief},
		{name: "dropped-replies", on: cluster, fault: drop, longRounds: 3, percent: 1, subjects: few, proxied: true, timeout: time.Second},
		{name: "killed-connections", on: single, fault: killConnections, rounds: 3, longRounds: 40, percent: 3, subjects: all, few: few, proxied: true},
		{name: "killed-connections", on: cluster, fault: killConnections, longRounds: 10, percent: 1, subjects: few, proxied: true},
		{name: "script-flush", on: single, fault: flushScripts, rounds: 3, longRounds: 10, percent: 2, subjects: all, few: few},

		{name: "eviction", on: evicting("allkeys-lru", testserver.Redis), fault: evict, rounds: 3, longRounds: 20, percent: 5,
			subjects: and(all, recipeEvicted, subject{Store: tagSets, Flaw: noVerifying})},
		{name: "eviction", on: evicting("volatile-lru", testserver.Redis), fault: evict, rounds: 3, longRounds: 15, percent: 3,
			subjects: and(all, recipeEvicted)},
		{name: "eviction-cluster", on: evicting("allkeys-random", testserver.Cluster), fault: evict, longRounds: 6, percent: 1, subjects: sharded},

		{name: "kv-failover", on: sentinel, fault: crashOver, longRounds: 2, subjects: and(onKV, waiting(onKV[:1])...), timeout: time.Second},
		{name: "kv-restart", on: single, fault: restart, longRounds: 6, subjects: and(onKV, subject{Store: redisKV, Flaw: noRollback})},
		{name: "kv-stall", on: single, fault: stall, longRounds: 4, subjects: onKV, proxied: true, timeout: brief},
		{name: "kv-dropped-replies", on: single, fault: drop, longRounds: 4, subjects: onKV, proxied: true, timeout: brief},
		{name: "kv-dropped-subscription", on: cluster, fault: dropSubscriptions, longRounds: 2,
			subjects: []subject{onKV[2], {Store: redisKV, Layer: tiered, Flaw: noTierLease}}, proxied: true, noClear: true},
		{name: "kv-eviction", on: evicting("allkeys-random", testserver.Redis), fault: evict, longRounds: 6, subjects: onKV},

		{name: "calm", on: single, fault: purgeOnly, calm: true, rounds: 3, longRounds: 10, percent: 2, subjects: and(all, subject{Store: recipe})},
		{name: "calm", on: inProcess, fault: purgeOnly, calm: true, rounds: 20, longRounds: 20, percent: 5, subjects: and(layers(memory), unfencedOn(memory))},
		{name: "no-window-end", on: single, fault: purgeOnly, calm: true, rounds: 1, longRounds: 10, subjects: []subject{{Store: tagSets, Layer: cached, Flaw: noWindowEnd}}},
		{name: "no-fence", on: single, fault: purgeOnly, calm: true, rounds: 1, longRounds: 10, subjects: []subject{unfencedOn(tagSets), unfencedOn(lazy)}},
	}
}

func TestNoStaleReads(t *testing.T) {
	all, effort := scenarios(), short
	if *wantedOps > 0 {
		effort = long
	}
	// Scenarios mostly wait, so more run at once than parallel tests would.
	verdicts, seats := make([][]verdict, len(all)), make(chan struct{}, effort.atOnce)
	var wg sync.WaitGroup
	for i, s := range all {
		if effort == long {
			s.rounds, s.quota = s.longRounds, (*wantedOps*s.percent+99)/100
		} else if s.few != nil {
			s.subjects = s.few
		}
		if s.rounds > 0 {
			seats <- struct{}{}
			wg.Go(func() {
				defer func() { <-seats }()
				t.Run(s.String(), func(t *testing.T) { verdicts[i] = s.play(t, *seed, effort) })
			})
		}
	}
	wg.Wait()
	if effort == long {
		var sums table
		for i, s := range all {
			sums.add(s, verdicts[i])
		}
		fmt.Printf("seed %d, %d processes\n\n", *seed, effort.processes)
		sums.print(os.Stdout)
	}
}

func TestFaultsMakeUpTheWholeOfALongRun(t *testing.T) {
	percent := 0
	for _, s := range scenarios() {
		if !s.calm {
			percent += s.percent
		}
	}
	if percent != 100 {
		t.Errorf("the faults' shares come to %d%%", percent)
	}
}
