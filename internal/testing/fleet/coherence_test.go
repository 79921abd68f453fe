package fleet

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/redis/keyname"
	"github.com/tagevict/tagevict/internal/testing/testserver"
)

func changesReachOtherTiers(s site) {
	c, other := s.instance(tiered), s.instance(tagevict.Options{})
	for name, invalidate := range invalidations {
		check(s, c.Delete(s.Context(), "k"))
		c.remember(s, "old")
		invalidate(s, other.cache, other.store)
		equal(s, "the tier has heard of the "+name, peek(s, c.cache, "k") != "old", true)
	}
}

// ownChangesShowAtOnce holds the bus back, so that it cannot be what tells the tier.
func ownChangesShowAtOnce(s site) {
	ctx := s.Context()
	for _, disableBus := range []bool{false, true} {
		s, proxy := s.proxied()
		s.namespace = testserver.Namespace() // without the last round's tier to wait for
		c := s.instance(tagevict.Options{MemoryBytes: 1 << 20, DisableBus: disableBus})
		for _, tc := range []struct {
			want   string
			change func() error
		}{
			{"set", func() error { return c.Set(ctx, "k", "set", 0) }},
			{"set", func() error { return c.store.Set(ctx, "k", []byte("set"), 0) }},
			{nothing, func() error { return c.Delete(ctx, "k") }},
			{nothing, func() error { return c.store.Delete(ctx, "k") }},
			{nothing, func() error { _, err := c.Purge(ctx, "t"); return err }},
			{nothing, func() error { _, err := c.store.Purge(ctx, "t"); return err }},
			{nothing, func() error { _, err := c.store.Clear(ctx); return err }},
		} {
			check(s, c.Delete(ctx, "k"))
			c.remember(s, "old")
			if disableBus {
				equal(s, "subscriptions", len(proxy.Subscribers()), 0)
			} else {
				breakSubscription(s, proxy, (*testserver.Link).Stall)
			}
			check(s, tc.change())
			holds(s, c.cache, "k", tc.want)
			proxy.Heal()
		}
	}
}

func namespacesDoNotDisturb(s site) {
	c := s.instance(tiered)
	neighbour := s
	neighbour.namespace += "x"
	other, writer := neighbour.instance(tagevict.Options{}), s.instance(tagevict.Options{})
	// A busy machine may cost the tier its trust, so one clean round will do.
	testserver.Eventually(s, "the copy has outlived the neighbour's changes", func() bool {
		check(s, c.Set(s.Context(), "last", "v", 0))
		c.remember(s, "v")
		for _, invalidate := range invalidations {
			invalidate(s, other.cache, other.store)
		}
		check(s, writer.Delete(s.Context(), "last"))
		holds(s, c.cache, "last", nothing)
		return inMemory(s, c.cache, c.spy, "k")
	})
}

func unreadableNoticeDropsTheTier(s site) {
	c := s.instance(tiered)
	c.remember(s, "v")
	space := keyname.TagSets(s.namespace)
	if s.kind == "lazy" {
		space = keyname.Lazy(s.namespace)
	}
	testserver.Do(s, s.server.Client(s), "PUBLISH", space.Channel(), "\x03from a later version")
	testserver.Eventually(s, "the tier is dropped", func() bool { return !inMemory(s, c.cache, c.spy, "k") })
	c.remember(s, "v")
}

// hearsAgain checks that c's tier is back in use, and without the purged value.
func hearsAgain(s site, c, other instance) {
	s.Helper()
	c.remember(s, "new")
	purge(s, other.cache, "t")
	holds(s, c.cache, "k", nothing)
}

func breakSubscription(s site, proxy *testserver.Proxy, fault func(*testserver.Link)) {
	testserver.Eventually(s, "there is a subscription", func() bool {
		links := proxy.Subscribers()
		for _, link := range links {
			fault(link)
		}
		return len(links) > 0
	})
}

func brokenSubscription(fault func(*testserver.Link)) func(site) {
	return func(s site) {
		other := s.instance(tagevict.Options{})
		s, proxy := s.proxied()
		c := s.instance(tiered)
		c.remember(s, "old")
		// The purge must fall into the gap, so no new subscription gets through before it.
		purged := make(chan struct{})
		proxy.OnRequest(func(_ *testserver.Link, data []byte) {
			if strings.Contains(string(data), "SUBSCRIBE") {
				select {
				case <-purged:
				case <-s.Context().Done():
				}
			}
		})
		breakSubscription(s, proxy, fault)
		purge(s, other.cache, "t")
		close(purged)
		holds(s, c.cache, "k", nothing)
		hearsAgain(s, c, other)
	}
}

// overflowingSubscription stalls a subscriber while notices pile up. A real
// server cuts it off; its process's other commands must go on either way.
func overflowingSubscription(s site) {
	other := s.instance(tagevict.Options{})
	for _, node := range s.server.Nodes {
		node.Do(s, "CONFIG", "SET", "client-output-buffer-limit", "pubsub 32kb 0 0")
		// Valkey does not count large replies towards that limit unless it
		// copies them. Redis has no such setting, and refuses it.
		client := node.Client(s)
		client.Do(s.Context(), client.B().ConfigSet().ParameterValue().ParameterValue("min-string-size-avoid-copy-reply", "0").Build())
	}
	s, proxy := s.proxied()
	c := s.instance(tiered)
	c.remember(s, "old")
	breakSubscription(s, proxy, (*testserver.Link).Stall)
	var long []string
	for i := range 100 { // enough for a large notice on some shard
		long = append(long, fmt.Sprintf("%04000d", i))
	}
	testserver.Eventually(s, "a server has cut a subscriber off", func() bool {
		check(s, other.Delete(s.Context(), long...))
		return s.server.Mini != nil || slices.ContainsFunc(s.server.Nodes, func(node *testserver.Process) bool {
			log, _ := os.ReadFile(filepath.Join(node.Dir, "log"))
			return strings.Contains(string(log), "output buffer limits")
		})
	})
	check(s, c.Set(s.Context(), "unblocked", "v", 0))
	purge(s, other.cache, "t")
	holds(s, c.cache, "k", nothing)
	proxy.Heal()
	hearsAgain(s, c, other)
}

func TestTierFollowsAFailover(t *testing.T) {
	t.Parallel()
	watched := testserver.Sentinel(t, 1)
	var sites []site
	var readers, purgers []instance
	for _, kind := range storeKinds {
		s := site{TB: t, server: watched.Server, kind: kind}
		c := s.instance(tiered)
		c.remember(t, "old")
		sites, readers, purgers = append(sites, s), append(readers, c), append(purgers, s.instance(tagevict.Options{}))
	}
	old := watched.Primary(t)
	old.AwaitFollowing(t, watched.Failover(t))
	for _, purger := range purgers {
		testserver.Eventually(t, "the purge succeeds", func() bool {
			_, err := purger.Purge(t.Context(), "t")
			return err == nil
		})
	}
	for i, c := range readers {
		loads(t, c.cache, "k", gives("new", "t"), "new")
		hearsAgain(sites[i], c, purgers[i])
	}
}
