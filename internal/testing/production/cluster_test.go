package production

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/redis/keyname"
	"github.com/tagevict/tagevict/internal/testing/testserver"
	"github.com/tagevict/tagevict/tagset"
)

// The cases share one Cluster and run in order, the destructive ones last.
func TestCluster(t *testing.T) {
	t.Parallel()
	server := testserver.Cluster(t)
	for _, c := range []struct {
		name string
		test func(*testing.T, *testserver.Server)
	}{
		{"EntriesSpreadEvenly", entriesSpreadEvenly},
		{"BracesDoNoHarm", bracesDoNoHarm},
		{"DeadNodeLeavesThePurgeIncomplete", deadNodeLeavesThePurgeIncomplete},
	} {
		t.Run(c.name, func(t *testing.T) { c.test(t, server) })
	}
}

// The cases share one Cluster. Each waits until the last one's move is known to all nodes.
func TestMovingSlots(t *testing.T) {
	t.Parallel()
	server := testserver.Cluster(t)
	t.Run("CallsWaitOrFail", func(t *testing.T) { callsWaitForAMovingSlotOrFail(t, server) })
	t.Run("RedisCLIMoveLosesNoPurge", func(t *testing.T) { redisCLIMoveLosesNoPurge(t, server) })
}

// entriesOn returns the keys of the entries that one node holds.
func entriesOn(t *testing.T, node *testserver.Process, space keyname.Space) (keys []string) {
	t.Helper()
	for _, name := range keysOf(t, node.Client(t), space.Pattern(keyname.Entries)) {
		if _, key, ok := space.Split(name, keyname.Entries); ok {
			keys = append(keys, key)
		}
	}
	return keys
}

func entriesSpreadEvenly(t *testing.T, server *testserver.Server) {
	eachKind(t, func(t *testing.T, k kind) {
		// A hash tag in the user's keys must not pull them together.
		for _, prefix := range []string{"product:", "{user:1}:"} {
			namespace, keys := testserver.Namespace(), names(prefix, 1500)
			write(t, k.open(t, server.Client(t), tagset.Options{Namespace: namespace}), keys, "all")
			for _, node := range server.Nodes {
				if n := len(entriesOn(t, node, k.space(namespace))); n < 420 || n > 580 {
					t.Errorf("one of three nodes holds %d of %d entries named %s*", n, len(keys), prefix)
				}
			}
		}
	})
}

func bracesDoNoHarm(t *testing.T, server *testserver.Server) {
	odd := []string{"{", "}", "{}", "}{", "{a}", "{b}", "a{b}c{d}", "{{a}}", "{}{a}", "{nbd}", "}e:{ope}", "{\x00\xff}"}
	eachKind(t, func(t *testing.T, k kind) {
		s := k.open(t, server.Client(t), tagset.Options{})
		for i, name := range odd {
			must(t, s.Set(background, name, []byte(name), time.Hour, odd[(i+1)%len(odd)]))
		}
		for i, name := range odd {
			wantServed(t, fmt.Sprintf("before the purge of %q's tag", name), s, odd, len(odd)-i)
			mustPurge(t, s, odd[(i+1)%len(odd)])
			if hit(t, s, name) {
				t.Fatalf("%q outlived its purge", name)
			}
		}
		// rueidis panics on a command whose keys are in different slots.
		write(t, s, odd, odd...)
		must(t, s.Delete(background, odd[:6]...))
		wantServed(t, "after Delete", s, odd, len(odd)-6)
		mustPurge(t, s, odd...)
		wantServed(t, "after Purge", s, odd, 0)
	})
}

func callsWaitForAMovingSlotOrFail(t *testing.T, server *testserver.Server) {
	client, namespace := server.Client(t), testserver.Namespace()
	patients := openBoth(t, client, tagset.Options{Namespace: namespace})
	hasty := openBoth(t, client, tagset.Options{Namespace: namespace, Timeout: brief})
	kept, early, late := names("kept", 60), names("early", 60), names("late", 60)
	for _, s := range patients {
		write(t, s, kept)
		write(t, s, early, "early")
		write(t, s, late, "late")
	}
	move := server.HalfMove(t, tagSets.state(namespace, 0)) // all namespaces have that slot
	var waiting sync.WaitGroup
	var finishing atomic.Bool
	finish := sync.OnceFunc(func() {
		finishing.Store(true)
		move.Finish(t)
		waiting.Wait()
	})
	defer finish()
	for k, s := range patients {
		waiting.Go(func() {
			if _, err := s.Purge(background, "late"); err != nil || !finishing.Load() {
				t.Errorf("%s: the purge did not wait for the slot: %v", k, err)
			}
		})
		waiting.Go(func() {
			if values, err := s.GetMany(background, kept...); len(values) != len(kept) {
				t.Errorf("%s: %d of %d entries are served: %v", k, len(values), len(kept), err)
			}
		})
	}
	for _, s := range hasty {
		_, err := s.Purge(background, "early")
		wantError(t, "a purge over a half-moved slot", err, tagevict.ErrIncomplete, tagevict.ErrUnavailable)
	}
	finish()
	for k, s := range patients {
		wantServed(t, "after the purge that waited", s, late, 0)
		if left := served(t, s, early); left == 0 || left == len(early) {
			t.Fatalf("%s: %d of %d entries are left, want those of the half-moved slot", k, left, len(early))
		}
		mustPurge(t, s, "early")
		wantServed(t, "after the repeated purge", s, early, 0)
	}
}

func redisCLIMoveLosesNoPurge(t *testing.T, server *testserver.Server) {
	namespace := testserver.Namespace()
	// redis-cli takes a node's lowest slot, which the last case has made the first shard's.
	slot := keyname.Slot(0)
	from := server.Owner(t, slot)
	var stop atomic.Bool
	var wg sync.WaitGroup
	defer wg.Wait()
	defer stop.Store(true)
	var rounds atomic.Int64
	for k, s := range openBoth(t, server.Client(t), tagset.Options{Namespace: namespace, Shards: 1}) {
		// Ballast in the moving shard keeps its slot half-moved for a while.
		ballast := names("ballast", 1000)
		write(t, s, ballast, "ballast")
		defer func() {
			wantServed(t, "after the reshard", s, ballast, len(ballast))
			mustPurge(t, s, "ballast")
			wantServed(t, "after a purge of what was moved", s, ballast, 0)
		}()
		wg.Go(func() {
			for ; !stop.Load(); time.Sleep(5 * time.Millisecond) {
				if err := writeAndPurge(s, names("moving", 20)); err != nil {
					t.Errorf("%s: %v", k, err)
					return
				}
				rounds.Add(1)
			}
		})
	}
	testserver.Eventually(t, "purges are running", func() bool { return rounds.Load() > 0 || t.Failed() })
	server.Reshard(t, from, server.Nodes[0], 1)
	if server.Owner(t, slot) != server.Nodes[0] {
		t.Fatal("the shard has not moved")
	}
}

// writeAndPurge is cycle for a server that may refuse any call. Only a success that is
// untrue counts against it.
func writeAndPurge(s store, keys []string) error {
	err := s.SetMany(background, entries(keys, "moving"))
	if err == nil {
		_, err = s.Purge(background, "moving")
	}
	var values map[string][]byte
	if err == nil {
		values, err = s.GetMany(background, keys...)
	}
	if len(values) > 0 {
		return fmt.Errorf("a purge succeeded and left %d entries", len(values))
	}
	if errors.Is(err, tagevict.ErrUnavailable) {
		return nil
	}
	return err
}

func deadNodeLeavesThePurgeIncomplete(t *testing.T, server *testserver.Server) {
	namespace, keys, victim := testserver.Namespace(), names("k", 120), server.Nodes[2]
	stores := openBoth(t, server.Client(t), tagset.Options{Namespace: namespace})
	for _, s := range stores {
		write(t, s, keys, "all")
	}
	stranded := entriesOn(t, victim, tagSets.space(namespace))
	reachable := slices.DeleteFunc(slices.Clone(keys), func(key string) bool { return slices.Contains(stranded, key) })
	victim.Do(t, "SAVE")
	victim.Kill()

	for k, s := range stores {
		removed, err := s.Purge(background, "all")
		wantError(t, "a purge with a node down", err, tagevict.ErrIncomplete, tagevict.ErrUnavailable)
		for _, want := range []string{`"all"`, "1 of 3 shards", victim.Addr} {
			if !strings.Contains(err.Error(), want) {
				t.Errorf("%s: the error does not say %s: %v", k, want, err)
			}
		}
		if k == tagSets && removed != len(reachable) {
			t.Errorf("the purge counts %d entries, and %d were within reach", removed, len(reachable))
		}
		wantServed(t, "on the living nodes", s, reachable, 0)
	}

	// The node comes back with its entries, which the purge never reached.
	must(t, victim.Start())
	for _, s := range stores {
		succeeds(t, "the node is back", func() error { _, err := s.GetMany(background, keys...); return err })
		wantServed(t, "when the node is back", s, keys, 0)
		must(t, cycle(s))
	}
}
