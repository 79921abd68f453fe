package purge

import (
	"context"
	"sync"
	"testing"
	"time"

	"github.com/tagevict/tagevict/internal/testing/testserver"
)

// wasUp leaves a group that has handled one event and has no running consumer.
func wasUp(t *testing.T, server *testserver.Server) *testStream {
	t.Helper()
	s, target := newTestStream(t, server, StreamOptions{}), new(spy)
	subscription := s.join(target)
	announce(t, s, "p:first")
	target.await(t, "p:first")
	check(t, subscription.Close())
	equal(t, "clears at the first start", target.clears(), 0)
	return s
}

// skipFirstGap makes a group that this test has not used yet, and handles its gap.
func (s *testStream) skipFirstGap(options SubscribeOptions) {
	s.t.Helper()
	if _, made := madeGroups.LoadOrStore([3]any{s.t, s.key, options.Group}, true); made {
		return
	}
	c, err := s.newConsumer(options)
	check(s.t, err)
	_, gap, err := c.step(s.t.Context(), 0)
	check(s.t, err)
	if gap != nil && gap.NewGroup {
		c.gapHandled()
		_, _, err = c.step(s.t.Context(), 0)
		check(s.t, err)
	}
}

var madeGroups sync.Map

// clearsUpToNow counts target's clears. A gap is handled before later events are.
func (s *testStream) clearsUpToNow(target *spy) int {
	s.t.Helper()
	for range 2 {
		tag := "p:" + testserver.Namespace()
		announce(s.t, s, tag)
		target.await(s.t, tag)
	}
	return target.clears()
}

// afterDowntime does harm while the group's consumer is down.
func afterDowntime(wantClears int, harm func(s *testStream)) func(*testing.T, *testserver.Server) {
	return func(t *testing.T, server *testserver.Server) {
		s, target := wasUp(t, server), new(spy)
		harm(s)
		announce(t, s, "p:survivor")
		equal(t, "listed as a gap", s.group().Gap, wantClears > 0)
		s.join(target)
		equal(t, "clears", s.clearsUpToNow(target), wantClears)
		equal(t, "the event that survived is handled", target.has("p:survivor"), true)
		s.awaitPending(0)
	}
}

// counting marks a case that needs the counts that miniredis does not keep.
func counting(test func(*testing.T, *testserver.Server)) func(*testing.T, *testserver.Server) {
	return func(t *testing.T, server *testserver.Server) {
		if server.Mini == nil {
			test(t, server)
		}
	}
}

func (s *testStream) lastID() string {
	entries, err := s.do("XREVRANGE", s.key, "+", "-", "COUNT", "1").AsXRange()
	check(s.t, err)
	return entries[0].ID
}

var gapCases = map[string]func(*testing.T, *testserver.Server){
	"gap: one unread event was trimmed": afterDowntime(1, func(s *testStream) {
		announce(s.t, s, "p:1", "p:2")
		s.do("XTRIM", s.key, "MAXLEN", "1")
	}),
	"gap: a pending event was trimmed": afterDowntime(1, func(s *testStream) {
		s.abandon("dead", "p:1", "p:2")
		s.do("XTRIM", s.key, "MAXLEN", "1")
	}),
	"gap: the stream was deleted and made again": afterDowntime(1, func(s *testStream) { s.do("DEL", s.key) }),
	"gap: the group was destroyed":               afterDowntime(1, func(s *testStream) { s.xgroup("DESTROY", "g") }),
	"gap: someone made the group again, at the end": afterDowntime(1, func(s *testStream) {
		announce(s.t, s, "p:skipped")
		s.xgroup("DESTROY", "g")
		s.xgroup("CREATE", "g", "$")
	}),
	"gap: an unread event was deleted": counting(afterDowntime(1, func(s *testStream) {
		announce(s.t, s, "p:1")
		s.do("XDEL", s.key, s.lastID())
	})),
	"gap: a pending event was deleted": counting(afterDowntime(1, func(s *testStream) {
		s.abandon("dead", "p:1")
		s.do("XDEL", s.key, s.lastID())
	})),
	"no gap: a restart": afterDowntime(0, func(*testStream) {}),
	"no gap: handled events were trimmed": afterDowntime(0, func(s *testStream) {
		subscription := s.join(new(spy))
		announce(s.t, s, "p:1", "p:2")
		s.awaitPending(0)
		check(s.t, subscription.Close())
		s.do("XTRIM", s.key, "MAXLEN", "1")
	}),
	"no gap: every handled event was trimmed": counting(afterDowntime(0, func(s *testStream) { s.do("XTRIM", s.key, "MAXLEN", "0") })),
	"no gap: a handled event was deleted":     counting(afterDowntime(0, func(s *testStream) { s.do("XDEL", s.key, s.lastID()) })),

	"gap: the record of the group was evicted": func(t *testing.T, server *testserver.Server) {
		s, target := wasUp(t, server), new(spy)
		s.do("DEL", s.names.Groups())
		s.join(target)
		equal(t, "clears", s.clearsUpToNow(target), 1)
	},

	"gap: a group that has read nothing yet was passed": func(t *testing.T, server *testserver.Server) {
		s, target := newTestStream(t, server, StreamOptions{}), new(spy)
		check(t, s.join(new(spy)).Close())
		announce(t, s, "p:1", "p:2")
		s.do("XTRIM", s.key, "MAXLEN", "1")
		s.join(target)
		equal(t, "clears", s.clearsUpToNow(target), 1)
	},

	"gap: everything vanished under a running consumer, which does not spin": func(t *testing.T, server *testserver.Server) {
		view, proxy := server.Proxied(t)
		s, target := newTestStream(t, view, StreamOptions{}), new(spy)
		s.join(target)
		s.do("DEL", s.key, s.names.Groups())
		testserver.Eventually(t, "the cache is cleared", func() bool { return target.clears() > 0 })
		s.awaitPending(0)
		trips, start := proxy.RoundTrips(), time.Now()
		time.Sleep(300 * time.Millisecond)
		if trips = proxy.RoundTrips() - trips; trips > 10+5*int(time.Since(start).Seconds()) {
			t.Errorf("%d round trips with nothing to do", trips)
		}
		equal(t, "clears", s.clearsUpToNow(target), 1)
	},

	"gap: everything vanished while no consumer ran": counting(func(t *testing.T, server *testserver.Server) {
		s, target := wasUp(t, server), new(spy)
		s.do("DEL", s.key, s.names.Groups())
		s.join(target)
		equal(t, "clears", s.clearsUpToNow(target), 1)
	}),

	"gap: GapIfNew, once": func(t *testing.T, server *testserver.Server) {
		s, target := newTestStream(t, server, StreamOptions{}), new(spy)
		for range 2 {
			subscription := subscribe(t, s, SubscribeOptions{Group: "g", Target: target, GapIfNew: true})
			equal(t, "clears", s.clearsUpToNow(target), 1)
			check(t, subscription.Close())
		}
	},

	"a gap outlives a consumer that dies before it has handled it": func(t *testing.T, server *testserver.Server) {
		s, failing, heir := wasUp(t, server), new(spy).fail(errDown), new(spy)
		s.do("DEL", s.key)
		subscription := s.join(failing)
		testserver.Eventually(t, "the clear was retried", func() bool { return failing.tries() > 1 })
		matches(t, subscription.Err(), errDown)
		check(t, subscription.Close())
		s.join(heir)
		equal(t, "clears", s.clearsUpToNow(heir), 1)
	},

	"a loss during the gap's handler is a new gap only if the event is newer": func(t *testing.T, server *testserver.Server) {
		for keep, want := range map[string]int{"3": 1, "1": 2} {
			s, target := wasUp(t, server), new(spy)
			s.do("DEL", s.key)
			announce(t, s, "p:old1", "p:old2", "p:old3")
			var gaps journal[Gap]
			release := make(chan struct{})
			subscribe(t, s, SubscribeOptions{Group: "g", Target: target, OnGap: func(ctx context.Context, gap Gap) error {
				defer func() { <-release }()
				return gaps.add(ctx, gap)
			}})
			gaps.await(t, 1)
			announce(t, s, "p:new1", "p:new2")
			s.do("XTRIM", s.key, "MAXLEN", keep)
			close(release)
			equal(t, "clears beside OnGap", s.clearsUpToNow(target), 0)
			equal(t, "gaps with "+keep+" kept", len(gaps.all()), want)
		}
	},

	"no gap: a short stream that is trimmed behind the consumer all the time": func(t *testing.T, server *testserver.Server) {
		s, target := newTestStream(t, server, StreamOptions{}), new(spy)
		announce(t, s, numbered("old", 0, 10)...)
		s.do("XTRIM", s.key, "MAXLEN", "4")
		s.join(target)
		for _, tag := range numbered("p", 0, 12) {
			announce(t, s, tag)
			s.do("XTRIM", s.key, "MAXLEN", "6")
			target.await(t, tag)
		}
		equal(t, "clears", s.clearsUpToNow(target), 0)
	},
}

func TestEventsThatARestartLostWhileNoConsumerRanAreAGap(t *testing.T) {
	t.Parallel()
	server := testserver.Redis(t)
	s, target := wasUp(t, server), new(spy)
	server.Nodes[0].Restart(t) // which saves
	announce(t, s, "p:lost")
	server.Nodes[0].Kill()
	check(t, server.Nodes[0].Start())
	s.join(target)
	equal(t, "clears", s.clearsUpToNow(target), 1)
	equal(t, "a handled event is repeated", target.has("p:first"), false)
}

func TestAGroupThatWasEvictedWithoutATraceHasAGap(t *testing.T) {
	t.Parallel()
	s, target := wasUp(t, testserver.Redis(t)), new(spy)
	s.do("CONFIG", "SET", "maxmemory-policy", "allkeys-lru", "maxmemory", "1")
	testserver.Eventually(t, "everything is evicted", func() bool { n, _ := s.do("DBSIZE").AsInt64(); return n == 0 })
	s.do("CONFIG", "SET", "maxmemory", "0")
	for range 2 {
		subscription := s.join(target)
		equal(t, "clears", s.clearsUpToNow(target), 1)
		check(t, subscription.Close())
	}
}
