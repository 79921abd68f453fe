package production

import (
	"context"
	"strings"
	"testing"
	"time"

	"github.com/redis/rueidis"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/testing/testserver"
	"github.com/tagevict/tagevict/tagset"
)

func TestCallsRecoverAfterARestart(t *testing.T) {
	t.Parallel()
	server := testserver.Redis(t)
	node, keys := server.Nodes[0], names("k", 20)
	stores := openBoth(t, server.Client(t), tagset.Options{})
	tickets := map[kind]tagevict.Ticket{}
	for _, s := range stores {
		write(t, s, keys, "all")
	}

	node.Restart(t)
	for k, s := range stores {
		// Not even the first call fails, though its connection is dead.
		wantServed(t, "after a restart with saved data", s, keys, 0)
		succeeds(t, "calls work after the restart", func() error { return cycle(s) })
		var err error
		tickets[k], err = s.Ticket(background, "slow")
		must(t, err)
		mustPurge(t, s, "slow")
	}

	node.Do(t, "FLUSHALL")
	node.Do(t, "SAVE")
	node.Kill()
	for _, s := range stores {
		_, _, err := s.Get(background, "k0")
		wantError(t, "Get with the server down", err, tagevict.ErrUnavailable)
		_, err = s.Purge(background, "all")
		wantError(t, "Purge with the server down", err, tagevict.ErrIncomplete, tagevict.ErrUnavailable)
	}
	must(t, node.Start())
	for k, s := range stores {
		succeeds(t, "calls work on the empty server", func() error { return cycle(s) })
		// The server has forgotten the purge, and must not take that for none.
		// A write is not sent again, and may yet meet a dead connection.
		succeeds(t, "a fill is answered", func() error {
			stored, err := s.SetFenced(background, tickets[k], []byte("old"), time.Hour, "slow")
			if stored {
				t.Errorf("%s: a fill from before the restart was stored", k)
			}
			return err
		})
	}
}

// A server that has lost a purge accepts a value that the purge should have kept out. No
// read of the server returns that, and neither may the memory tier.
func TestLoadThatOutlastsARestartStaysOutOfMemory(t *testing.T) {
	t.Parallel()
	server, options := testserver.Redis(t), tagset.Options{Namespace: "shop"}
	node, admin := server.Nodes[0], server.Client(t)
	s, purger := tagSets.open(t, server.Client(t), options), tagSets.open(t, admin, options)
	cache := newCache(t, s, 1<<20)
	_, err := cache.GetOrLoad(background, "k", func(_ context.Context, fill *tagevict.Fill) (string, error) {
		fill.Tag("t")
		node.Do(t, "SAVE")
		mustPurge(t, purger, "t")
		must(t, purger.Close())
		node.Kill()
		must(t, node.Start())
		awaitTrust(t, s)
		return "old", nil
	})
	must(t, err)
	if value, ok, err := cache.Get(background, "k"); ok || err != nil {
		t.Errorf("Get() = %q, %v", value, err)
	}
}

func TestStrandedLeaseLapsesAfterTheClockHasGoneBack(t *testing.T) {
	t.Parallel()
	server := testserver.Redis(t)
	clock := server.Nodes[0].ShiftableClock(t)
	s := tagSets.open(t, server.Client(t), tagset.Options{})
	leased := func(ttl time.Duration) bool {
		found, err := s.Backend().Lease(background, []string{"k"}, ttl)
		must(t, err)
		return found[0].Leased
	}
	leased(time.Second)
	clock.Set(t, -time.Hour)
	testserver.Eventually(t, "the lease has lapsed", func() bool { return leased(brief) })
}

func TestSentinelFailover(t *testing.T) {
	t.Parallel()
	server := testserver.Sentinel(t, 1)
	first, purged, kept := server.Nodes[0], names("purged", 20), names("kept", 20)
	stores := openBoth(t, server.Client(t), tagset.Options{WaitReplicas: 1})
	for _, s := range stores {
		write(t, s, kept, "kept")
		write(t, s, purged, "purged")
		mustPurge(t, s, "purged")
	}

	first.Kill()
	second := server.Failover(t)
	must(t, first.Start())
	first.AwaitFollowing(t, second)
	for _, s := range stores {
		succeeds(t, "calls reach the new primary", func() error { return cycle(s) })
		wantServed(t, "purged before the failover", s, purged, 0)
		wantServed(t, "written before the failover", s, kept, len(kept))
	}

	// This time the old primary lives on, as a replica.
	server.Failover(t)
	second.AwaitFollowing(t, first)
	for _, s := range stores {
		succeeds(t, "a purge reaches the new primary", func() error { _, err := s.Purge(background, "kept"); return err })
		wantServed(t, "purged after the failover", s, kept, 0)
	}
}

func TestClusterFailover(t *testing.T) {
	t.Parallel()
	server := testserver.Cluster(t)
	first := server.Nodes[1]
	second := server.AddReplica(t, first)
	keys := names("k", 60)
	// Even a client that sends its reads to replicas must not send ours there.
	option := server.Option
	option.SendToReplicas = func(command rueidis.Completed) bool { return command.IsReadOnly() }
	stores := openBoth(t, testserver.Connect(t, option), tagset.Options{Namespace: "shop", Timeout: 20 * time.Second})
	writeAll := func(replica, primary *testserver.Process) {
		for _, s := range stores {
			write(t, s, keys, "all")
			wantServed(t, "before the failover", s, keys, len(keys))
		}
		awaitInStep(t, replica, primary)
	}

	writeAll(second, first)
	if calls := testserver.Info(t, second.Client(t), "commandstats"); calls["cmdstat_get"]+calls["cmdstat_mget"]+calls["cmdstat_evalsha"] != "" {
		t.Errorf("the replica has served reads: %v", calls)
	}
	second.TakeOver(t)
	first.AwaitFollowing(t, second)
	for _, s := range stores {
		mustPurge(t, s, "all") // the client still takes the demoted node for the primary
		wantServed(t, "after a purge sent to a demoted primary", s, keys, 0)
	}

	writeAll(first, second)
	onNode := len(entriesOn(t, second, tagSets.space("shop")))
	second.Kill()
	first.TakeOver(t)
	// Or a node that lags could lead the client back to the dead one.
	server.Nodes[0].AwaitView(t, first, "master")
	server.Nodes[2].AwaitView(t, first, "master")
	for _, s := range stores {
		succeeds(t, "reads reach the new primary", func() error { _, err := s.GetMany(background, keys...); return err })
		wantServed(t, "after the crash, which may have lost purges on one shard", s, keys, len(keys)-onNode)
		mustPurge(t, s, "all")
		wantServed(t, "after a purge on the new primary", s, keys, 0)
	}
}

func awaitInStep(t *testing.T, replica, primary *testserver.Process) {
	t.Helper()
	client, offset := replica.Client(t), stat(t, primary.Client(t), "replication", "master_repl_offset")
	testserver.Eventually(t, "the replica has caught up", func() bool { return stat(t, client, "replication", "slave_repl_offset") >= offset })
}

func TestInvalidationOnADemotedPrimaryFails(t *testing.T) {
	t.Parallel()
	server := testserver.Replicated(t, 1)
	old, promoted := server.Nodes[0], server.Nodes[1]
	stores := openBoth(t, server.Client(t), tagset.Options{})
	promoted.Do(t, "REPLICAOF", "NO", "ONE")
	old.Follow(t, promoted)
	for _, s := range stores {
		// The demoted node has nothing under these names, but its primary may.
		for name, invalidate := range invalidations(s) {
			wantError(t, name, invalidate(), tagevict.ErrIncomplete, tagevict.ErrUnavailable)
		}
	}
}

// invalidations returns the three ways to remove the entry that write makes of
// the key "k".
func invalidations(s store) map[string]func() error {
	return map[string]func() error{
		"Purge":  func() error { _, err := s.Purge(background, ownTag("k")); return err },
		"Delete": func() error { return s.Delete(background, "k") },
		"Clear":  func() error { _, err := s.Clear(background); return err },
	}
}

// lagging starts a primary with two replicas, and returns the second and the
// proxy through which it follows.
func lagging(t *testing.T) (*testserver.Server, *testserver.Process, *testserver.Proxy) {
	t.Helper()
	server := testserver.Replicated(t, 1)
	replica, link := testserver.Redis(t).Nodes[0], testserver.NewProxy(t, server.Addr)
	replica.Follow(t, &testserver.Process{Addr: link.Addr})
	return server, replica, link
}

func TestWaitReplicasReturnsOnlyOnceReplicasHoldTheChange(t *testing.T) {
	t.Parallel()
	server, replica, link := lagging(t)
	admin := server.Client(t)
	eachKind(t, func(t *testing.T, k kind) {
		namespace := testserver.Namespace()
		s := k.open(t, server.Client(t), tagset.Options{Namespace: namespace, WaitReplicas: 2})
		for name, invalidate := range invalidations(s) {
			write(t, s, []string{"k"})
			awaitInStep(t, replica, server.Nodes[0])
			state := func() string {
				text, _ := replica.Do(t, "GET", k.state(namespace, 0)).ToString()
				return text
			}
			before := state() // every change moves its clock

			link.Stall()
			done := make(chan error, 1)
			go func() { done <- invalidate() }()
			testserver.Eventually(t, name+" waits", func() bool { return stat(t, admin, "clients", "blocked_clients") > 0 || len(done) > 0 })
			early := len(done) > 0
			held := state() != before
			link.Heal()
			must(t, <-done)
			if early || held {
				t.Fatalf("%s with a stalled replica: returned %v, replica has the change %v", name, early, held)
			}
			if state() == before {
				t.Fatalf("%s has returned, and the replica lacks it", name)
			}
		}
	})
}

func TestWaitReplicasFailsWhileAReplicaLags(t *testing.T) {
	t.Parallel()
	server, _, link := lagging(t)
	// In one namespace, both would come to wait for two.
	one := openBoth(t, server.Client(t), tagset.Options{Namespace: testserver.Namespace(), WaitReplicas: 1})
	two := openBoth(t, server.Client(t), tagset.Options{Namespace: testserver.Namespace(), WaitReplicas: 2, Timeout: brief})
	for k, s := range two {
		write(t, one[k], []string{"k"})
		write(t, s, []string{"k"})
	}
	link.Stall()
	for k, s := range two {
		// The repeat finds nothing to remove, and must wait all the same.
		for range 2 {
			testserver.Eventually(t, "the error counts the replicas", func() bool {
				_, err := s.Purge(background, ownTag("k"))
				wantError(t, "a purge that one of two replicas holds", err, tagevict.ErrIncomplete)
				return strings.Contains(err.Error(), "1 of 2")
			})
		}
		mustPurge(t, one[k], ownTag("k"))
	}
}
