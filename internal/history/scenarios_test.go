package history_test

import (
	"flag"
	"fmt"
	"os"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/tagevict/tagevict/internal/testserver"
)

var (
	wantedOps = flag.Int("history.ops", 0, "run long, until this many operations have been made under faults")
	firstSeed = flag.Uint64("history.seed", 1, "seed of the clients' and faults' choices")
)

// scenario is one fault on one kind of server. Its subjects go through it side
// by side, each in a namespace of its own.
type scenario struct {
	name     string
	on       topology
	subjects []subject
	few      []subject // takes their place in a short run, as a Cluster's purges cost more

	// fault strikes once and undoes what it can. It reports whether it saw the
	// fault take effect, which must happen rounds times.
	fault  func(*run) bool
	rounds int

	timeout  time.Duration // of one step of a store
	proxied  bool
	noClear  bool
	calm     bool // there is no fault
	longOnly bool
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

func scenarios() []scenario {
	all := layers(tagSets, lazy)
	tiers := []subject{{Store: tagSets, Layer: tiered}, {Store: lazy, Layer: tiered}, {Store: tagSets, Layer: tiered, Flaw: noHeartbeat}}
	few := []subject{{Store: tagSets, Layer: tiered}, {Store: lazy}}
	confirmed := func(subjects []subject) []subject {
		subjects = slices.Clone(subjects)
		for i := range subjects {
			subjects[i].WaitReplicas = 1
		}
		return append(subjects, subject{Store: tagSets, Flaw: noWaiting})
	}
	and := func(subjects []subject, more ...subject) []subject { return slices.Concat(subjects, more) }
	unfencedOn := func(store string) subject { return subject{Store: store, Layer: cached, Flaw: noFence} }
	recipeEvicted := subject{Store: recipe, Flaw: noVerifying}

	// The slowest come first, so that the others fill the time they wait.
	return []scenario{
		{name: "failover", on: replicatedCluster, subjects: confirmed(all), few: confirmed(few), fault: failOver, rounds: 1, timeout: time.Second},
		{name: "failover", on: sentinel, subjects: confirmed(all), fault: failOver, rounds: 1, timeout: brief},
		{name: "resharding", on: cluster, subjects: all, few: few, fault: reshard, rounds: 2, timeout: brief},
		{name: "killed-purger", on: cluster, subjects: all, few: few, fault: killPurger, rounds: 2, noClear: true},
		{name: "killed-purger", on: single, subjects: layers(tagSets), few: few[:1], fault: killPurger, rounds: 1, noClear: true},
		{name: "slow-link", on: cluster, subjects: all, few: []subject{{Store: tagSets}, {Store: lazy, Layer: cached}}, fault: delayLink, rounds: 8, proxied: true},

		{name: "calm", on: single, subjects: and(all, subject{Store: recipe}), fault: purgeOnly, rounds: 3, calm: true},
		{name: "calm", on: inProcess, subjects: and(layers(memory), unfencedOn(memory)), fault: purgeOnly, rounds: 20, calm: true},
		{name: "no-fence", on: single, subjects: []subject{unfencedOn(tagSets), unfencedOn(lazy)}, fault: purgeOnly, calm: true},

		{name: "dropped-subscription", on: single, subjects: tiers, fault: dropSubscriptions, rounds: 1, proxied: true, noClear: true},
		{name: "dropped-subscription", on: cluster, subjects: tiers, fault: dropSubscriptions, rounds: 1, proxied: true, noClear: true, longOnly: true},
		{name: "half-open-subscription", on: single, subjects: tiers, fault: muteSubscriptions, rounds: 1, proxied: true, noClear: true},
		{name: "half-open-subscription", on: cluster, subjects: tiers, fault: muteSubscriptions, rounds: 1, proxied: true, noClear: true, longOnly: true},

		{name: "killed-connections", on: single, subjects: all, fault: killConnections, rounds: 3, proxied: true},
		{name: "killed-connections", on: cluster, subjects: all, fault: killConnections, rounds: 3, proxied: true, longOnly: true},
		{name: "stall", on: single, subjects: all, fault: breakLink((*testserver.Link).Stall), rounds: 2, proxied: true, timeout: brief},
		{name: "stall", on: cluster, subjects: all, fault: breakLink((*testserver.Link).Stall), rounds: 2, proxied: true, timeout: brief, longOnly: true},
		{name: "dropped-replies", on: single, subjects: all, fault: breakLink((*testserver.Link).DropReplies), rounds: 2, proxied: true, timeout: brief},
		{name: "dropped-replies", on: cluster, subjects: all, fault: breakLink((*testserver.Link).DropReplies), rounds: 2, proxied: true, timeout: brief, longOnly: true},
		{name: "script-flush", on: single, subjects: all, fault: flushScripts, rounds: 3},

		{name: "eviction", on: evicting("allkeys-lru", testserver.Redis), fault: evict, rounds: 3,
			subjects: and(all, recipeEvicted, subject{Store: tagSets, Flaw: noVerifying})},
		{name: "eviction", on: evicting("volatile-lru", testserver.Redis), fault: evict, rounds: 3, subjects: and(all, recipeEvicted)},
		{name: "eviction-cluster", on: evicting("allkeys-random", testserver.Cluster), fault: evict, rounds: 3, subjects: all, longOnly: true},
	}
}

func TestNoStaleReads(t *testing.T) {
	if *wantedOps == 0 {
		pass(t, *firstSeed, short)
		return
	}
	var sums table
	for seed := *firstSeed; sums.underFaults.ops < *wantedOps && !t.Failed(); seed++ {
		before := sums.underFaults.ops
		for i, verdicts := range pass(t, seed, long) {
			sums.add(scenarios()[i], verdicts)
		}
		if sums.underFaults.ops == before {
			t.Error("no scenario with a fault has run")
		}
	}
	fmt.Printf("seeds from %d, %d processes\n", *firstSeed, long.processes)
	sums.print(os.Stdout)
}

// pass plays each scenario once, several at a time. They mostly wait, so they do
// not take turns as parallel tests would.
func pass(t *testing.T, seed uint64, e effort) [][]verdict {
	verdicts, seats := make([][]verdict, len(scenarios())), make(chan struct{}, e.atOnce)
	var wg sync.WaitGroup
	for i, s := range scenarios() {
		if e == short && s.longOnly {
			continue
		}
		if e == short && s.few != nil {
			s.subjects = s.few
		}
		seats <- struct{}{}
		wg.Go(func() {
			defer func() { <-seats }()
			t.Run(s.String(), func(t *testing.T) { verdicts[i] = s.play(t, seed, e) })
		})
	}
	wg.Wait()
	return verdicts
}
