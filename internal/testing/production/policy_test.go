package production

import (
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/redis/rueidis"

	"github.com/tagevict/tagevict/internal/redis/index"
	"github.com/tagevict/tagevict/internal/redis/keyname"
	contract "github.com/tagevict/tagevict/internal/store"
	"github.com/tagevict/tagevict/internal/testing/testserver"
	"github.com/tagevict/tagevict/tagset"
)

// orphan writes an entry and takes its tag set away, as eviction would. A plain
// read then serves the entry whatever is purged, and a verified read misses.
func orphan(t *testing.T, s store, admin rueidis.Client, namespace, key string) {
	t.Helper()
	write(t, s, []string{key})
	set := keyname.TagSets(namespace).Shard(0).Key(keyname.Sets, ownTag(key))
	if deleted, _ := testserver.Do(t, admin, "DEL", set).AsInt64(); deleted != 1 {
		t.Fatalf("there is no set %q", set)
	}
}

// prune does what 'tagctl prune' does.
func prune(t *testing.T, client rueidis.Client, namespace string) index.Pruned {
	t.Helper()
	e := tagSets.attach(t, client, namespace)
	defer e.Close()
	var pruned index.Pruned
	must(t, e.Repair(background, func() (err error) {
		pruned, err = e.Index().Prune(background, func(int) {})
		return err
	}))
	return pruned
}

func setPolicy(t *testing.T, node rueidis.Client, policy string) {
	t.Helper()
	testserver.Do(t, node, "CONFIG", "SET", "maxmemory-policy", policy)
}

// awaitChecks waits until stores have checked the server n more times.
func awaitChecks(t *testing.T, admin rueidis.Client, n int) {
	t.Helper()
	goal := commandCalls(t, admin)["info"] + 2*n // a check sends two
	testserver.Eventually(t, "the store has checked the server", func() bool {
		time.Sleep(50 * time.Millisecond)
		goal++ // for this look
		return commandCalls(t, admin)["info"] >= goal
	})
}

func TestPolicyChangedAtRunTime(t *testing.T) {
	t.Parallel()
	server := testserver.Redis(t, "--maxmemory-policy", "volatile-lru")
	admin, options := server.Client(t), tagset.Options{Namespace: "shop"}
	s := tagSets.open(t, server.Client(t), options)
	newcomerServes := func(key string) bool {
		newcomer := tagSets.open(t, admin, options)
		defer newcomer.Close()
		return hit(t, newcomer, key)
	}
	write(t, s, []string{"sound"})
	orphan(t, s, admin, "shop", "orphan")
	if !hit(t, s, "orphan") {
		t.Fatal("reads are verified under a policy that keeps tag sets")
	}

	setPolicy(t, admin, "allkeys-lru")
	testserver.Eventually(t, "reads are verified", func() bool { return !hit(t, s, "orphan") })

	// The sets that were evicted do not come back with the old policy.
	setPolicy(t, admin, "volatile-lru")
	if newcomerServes("orphan") {
		t.Fatal("a process that never saw the allkeys policy serves an orphan")
	}
	awaitChecks(t, admin, 1)
	if hit(t, s, "orphan") {
		t.Fatal("an orphan is served after the policy went back")
	}

	if pruned := prune(t, admin, "shop"); pruned.Orphans != 1 {
		t.Fatalf("prune deleted %d orphans, want 1", pruned.Orphans)
	}
	orphan(t, s, admin, "shop", "probe")
	testserver.Eventually(t, "reads are plain again", func() bool { return hit(t, s, "probe") })
	if hit(t, s, "orphan") || !hit(t, s, "sound") {
		t.Fatal("the repair kept the orphan, or took the sound entry")
	}
}

func TestPruneUnderAnAllkeysPolicyKeepsReadsVerified(t *testing.T) {
	t.Parallel()
	server := testserver.Redis(t, "--maxmemory-policy", "allkeys-lfu")
	admin, options := server.Client(t), tagset.Options{Namespace: "shop"}
	s := tagSets.open(t, admin, options)
	prune(t, admin, "shop")
	orphan(t, s, admin, "shop", "orphan")
	must(t, s.Close())
	setPolicy(t, admin, "noeviction")
	if hit(t, tagSets.open(t, admin, options), "orphan") {
		t.Fatal("an entry whose set was evicted after the prune is served")
	}
}

func TestReadModeOverridesThePolicy(t *testing.T) {
	t.Parallel()
	admin := testserver.Redis(t).Client(t)
	for _, c := range []struct {
		policy string
		mode   tagset.ReadMode
		plain  bool
	}{
		{"noeviction", tagset.ReadAuto, true},
		{"noeviction", tagset.ReadVerified, false},
		{"allkeys-lru", tagset.ReadAuto, false},
		{"allkeys-lru", tagset.ReadPlain, true},
	} {
		setPolicy(t, admin, c.policy)
		namespace := testserver.Namespace()
		s := tagSets.open(t, admin, tagset.Options{Namespace: namespace, ReadMode: c.mode})
		if orphan(t, s, admin, namespace, "k"); hit(t, s, "k") != c.plain {
			t.Errorf("ReadMode %d under %s: reads are plain: %v", c.mode, c.policy, !c.plain)
		}
	}
}

// Each round builds the same state, deletes one key of it that is not an entry,
// and then purges.
func TestLosingAnyBookkeepingKeyCausesOnlyMisses(t *testing.T) {
	t.Parallel()
	server := testserver.Redis(t, "--maxmemory-policy", "allkeys-lru")
	admin := server.Client(t)
	doomed, spared := []string{"a", "b"}, []string{"c"}
	eachKind(t, func(t *testing.T, k kind) {
		t.Parallel()
		for round, keys := 0, 1; round < keys; round++ {
			namespace := testserver.Namespace()
			s := k.open(t, admin, tagset.Options{Namespace: namespace})
			write(t, s, doomed, "doomed", "all")
			write(t, s, spared, "all")
			early, err := s.Ticket(background, "early")
			must(t, err)
			late, err := s.Ticket(background, "late")
			must(t, err)
			mustPurge(t, s, "earlier")

			bookkeeping := slices.DeleteFunc(keysOf(t, admin, keyname.Namespace(namespace)+"*"), func(key string) bool {
				_, _, isEntry := k.space(namespace).Split(key, keyname.Entries)
				// Whether the sweep has run and the history is written is chance, and would upset the rounds.
				return isEntry || strings.HasSuffix(key, "}big") || strings.HasSuffix(key, "}credit") || strings.HasSuffix(key, ":history")
			})
			if keys = len(bookkeeping); keys < 8 {
				t.Fatalf("the bookkeeping is only %q", bookkeeping)
			}
			lost := "without " + bookkeeping[round]
			testserver.Do(t, admin, "DEL", bookkeeping[round])

			// A write that makes the lost key anew must not revive anything.
			write(t, s, []string{"d"}, "doomed", "all")
			served(t, s, spared)
			mustPurge(t, s, "doomed")
			wantServed(t, lost, s, append([]string{"d"}, doomed...), 0)
			if stored, err := s.SetFenced(background, early, nil, 0, "earlier"); stored || err != nil {
				t.Fatalf("%s, a fill that was purged before the loss: stored %v, error %v", lost, stored, err)
			}
			if stored, err := s.SetFenced(background, late, nil, 0, "doomed"); stored || err != nil {
				t.Fatalf("%s, a fill that was purged after the loss: stored %v, error %v", lost, stored, err)
			}
			write(t, s, doomed, "doomed", "all")
			wantServed(t, lost+", written again", s, doomed, len(doomed))
			mustPurge(t, s, "all")
			wantServed(t, lost, s, slices.Concat(doomed, spared), 0)
			must(t, s.Close())
		}
	})
}

// A purge of a large tag has bookkeeping of its own while it runs.
func TestLosingBookkeepingDuringAPurgeCausesOnlyMisses(t *testing.T) {
	t.Parallel()
	admin := testserver.Redis(t, "--maxmemory-policy", "allkeys-lru").Client(t)
	keys := names("k", 1100)
	for _, suffix := range []string{"d:all", "big", "purges", "state", "tiers"} {
		namespace := testserver.Namespace()
		s := tagSets.open(t, admin, tagset.Options{Namespace: namespace})
		write(t, s, keys, "all")
		var deleted int64
		_, err := s.Backend().Invalidate(background, contract.Change{Tags: []string{"all"}, Progress: func(int) {
			if deleted == 0 {
				deleted, _ = testserver.Do(t, admin, "DEL", string(keyname.TagSets(namespace).Shard(0))+suffix).AsInt64()
			}
		}})
		must(t, err)
		if deleted == 0 {
			t.Fatalf("the purge never had the key %q", suffix)
		}
		wantServed(t, "without "+suffix, s, keys, 0)
	}
}

func TestMemoryTierIsDroppedWhenReadsBecomeVerified(t *testing.T) {
	t.Parallel()
	admin := testserver.Redis(t).Client(t)
	s := tagSets.open(t, admin, tagset.Options{Namespace: "shop"})
	cache, loads := newCache(t, s, 1<<20), 0
	load(t, cache, "page", &loads)
	testserver.Do(t, admin, "DEL", keyname.TagSets("shop").Shard(0).Key(keyname.Sets, ownTag("page")))
	mustPurge(t, s, ownTag("page"))
	if load(t, cache, "page", &loads); loads != 1 {
		t.Fatal("the purge found the entry without its tag set")
	}
	setPolicy(t, admin, "allkeys-lru")
	testserver.Eventually(t, "the stale copy is gone", func() bool {
		load(t, cache, "page", &loads)
		return loads > 1
	})
}

func TestPolicyThatChangesAndChangesBackIsNoticed(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		policy   string
		commands [][]string
		noticed  bool
	}{
		"noeviction": {"noeviction", [][]string{{"maxmemory-policy", "allkeys-random", "maxmemory", "1"}, {"maxmemory-policy", "noeviction", "maxmemory", "0"}}, true},
		"volatile":   {"volatile-lru", [][]string{{"maxmemory-policy", "allkeys-random", "maxmemory", "1"}, {"maxmemory-policy", "volatile-lru", "maxmemory", "0"}}, true},

		"evictions alone":     {"volatile-lru", [][]string{{"maxmemory", "1"}}, false},
		"reconfiguring alone": {"volatile-lru", [][]string{{"maxmemory-policy", "volatile-ttl"}, {"maxmemory-policy", "volatile-lru"}}, false},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			admin := testserver.Redis(t, "--maxmemory-policy", c.policy).Client(t)
			e := tagSets.attach(t, admin, "shop")
			write(t, e.Client(), names("k", 100))
			for _, words := range c.commands {
				testserver.Do(t, admin, append([]string{"CONFIG", "SET"}, words...)...)
			}
			if status, err := e.Check(background); err != nil || status.Verified != c.noticed {
				t.Errorf("the store has %+v, %v", status, err)
			}
			if later := tagSets.attach(t, admin, "shop").Status(); later.Verified != c.noticed {
				t.Errorf("a store that opens later has %+v", later)
			}
			must(t, e.Repair(background, func() error { return nil }))
			if e.Status().Verified {
				t.Error("reads are verified after a repair")
			}
		})
	}
}
