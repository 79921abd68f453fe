package purge

import (
	"context"
	"os"
	"regexp"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/redis/rueidis"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/redis/listen"
	"github.com/tagevict/tagevict/internal/testing/testserver"
)

// testStream is a stream of a test's own.
type testStream struct {
	*Stream
	t      *testing.T
	client rueidis.Client
	key    string
}

func newTestStream(t *testing.T, server *testserver.Server, options StreamOptions) *testStream {
	t.Helper()
	if options.Name == "" {
		options.Name = testserver.Namespace()
	}
	options.Logger, options.Timeout = quiet, time.Minute
	client := server.Client(t)
	stream, err := NewStream(client, options)
	check(t, err)
	return &testStream{stream, t, client, stream.names.Events()}
}

func (s *testStream) do(words ...string) *rueidis.RedisMessage {
	s.t.Helper()
	return testserver.Do(s.t, s.client, words...)
}

// xgroup is routed by its key, which is its third word.
func (s *testStream) xgroup(subcommand string, args ...string) {
	s.t.Helper()
	check(s.t, s.client.Do(s.t.Context(), s.client.B().Arbitrary("XGROUP", subcommand).Keys(s.key).Args(args...).Build()).Error())
}

// join subscribes target as a member of the group "g".
func (s *testStream) join(target Target) *Subscription {
	s.t.Helper()
	return subscribe(s.t, s, SubscribeOptions{Group: "g", Target: target})
}

func (s *testStream) group() Group {
	s.t.Helper()
	groups, err := s.Groups(s.t.Context())
	check(s.t, err)
	return groups[slices.IndexFunc(groups, func(g Group) bool { return g.Name == "g" })]
}

func (s *testStream) awaitPending(n int) {
	s.t.Helper()
	testserver.Eventually(s.t, "the group has taken everything", func() bool {
		group := s.group()
		return group.Lag == 0 && group.Pending == n && !group.Gap
	})
}

// abandon has a consumer take tags and die before it acknowledges them.
func (s *testStream) abandon(consumer string, tags ...string) {
	s.t.Helper()
	dying := subscribe(s.t, s, SubscribeOptions{Group: "g", Consumer: consumer, Target: new(spy).fail(errDown)})
	announce(s.t, s, tags...)
	s.awaitPending(len(tags))
	check(s.t, dying.Close())
}

var streamCases = map[string]func(*testing.T, *testserver.Server){
	"every group gets every event, also those from before it joined": func(t *testing.T, server *testserver.Server) {
		s := newTestStream(t, server, StreamOptions{})
		sent := []Event{{Type: "product", ID: "1", Reason: "sold"}, {Type: "order", ID: "2", Tags: []string{"a b", "\xff"}}}
		check(t, s.Publish(t.Context(), sent[0]))
		var events journal[Event]
		all, orders := new(spy), new(spy)
		subscribe(t, s, SubscribeOptions{Group: "all", Target: all, OnEvent: events.add})
		subscribe(t, s, SubscribeOptions{Group: "g", Target: orders, Types: []string{"order"}})
		check(t, s.Publish(t.Context(), sent[1]))
		equal(t, "events", events.await(t, 2), sent)
		all.await(t, "product:1", "a b", "\xff")
		s.awaitPending(0)
		equal(t, "filtered", orders.history(), []string{"a b \xff"})
	},

	"a consumer replays its downtime and nothing else": func(t *testing.T, server *testserver.Server) {
		meters, metric := newMetrics(t)
		s, before, after := newTestStream(t, server, StreamOptions{MeterProvider: meters}), new(spy), new(spy)
		subscription := s.join(before)
		announce(t, s, "p:old")
		before.await(t, "p:old")
		check(t, subscription.Close())
		missed := numbered("p", 0, handleBatch+20)
		announce(t, s, missed...)
		equal(t, "group", s.group(), Group{Name: "g", Lag: len(missed), Consumers: 1})

		began, release := make(chan struct{}, 9), make(chan struct{})
		s.join(after.on(func(context.Context, []string) error { began <- struct{}{}; <-release; return nil }))
		<-began
		equal(t, "lag metric", metric("tagevict.stream.lag"), 20)
		close(release)
		s.awaitPending(0)
		equal(t, "calls", after.history(), []string{strings.Join(missed[:handleBatch], " "), strings.Join(missed[handleBatch:], " ")})
	},

	"an event is acknowledged only once its purge has succeeded": func(t *testing.T, server *testserver.Server) {
		s, target := newTestStream(t, server, StreamOptions{}), new(spy).failOn("p:stuck", errDown)
		subscription := s.join(target)
		announce(t, s, "p:stuck", "p:beside")
		testserver.Eventually(t, "it was retried", func() bool { return target.tries() > 1 })
		announce(t, s, "p:later")
		target.await(t, "p:beside", "p:later")
		s.awaitPending(1)
		matches(t, subscription.Err(), errDown)
		target.fail(nil)
		target.await(t, "p:stuck")
		s.awaitPending(0)
		check(t, subscription.Err())
	},

	"a consumer whose target is down stops taking events": func(t *testing.T, server *testserver.Server) {
		s, target := newTestStream(t, server, StreamOptions{}), new(spy).fail(errDown)
		tags := numbered("p", 0, maxFailed+5)
		announce(t, s, tags...)
		s.join(target)
		testserver.Eventually(t, "it was retried", func() bool { return target.tries() > 3 })
		equal(t, "group", s.group(), Group{Name: "g", Lag: 5, Pending: maxFailed, Consumers: 1})
		target.fail(nil).await(t, tags...)
	},

	"a restarted consumer resumes its own events at once": func(t *testing.T, server *testserver.Server) {
		s, target := newTestStream(t, server, StreamOptions{}), new(spy)
		tags := numbered("p", 0, handleBatch+1)
		s.abandon("one", tags...)
		subscribe(t, s, SubscribeOptions{Group: "g", Consumer: "one", Target: target, ClaimAfter: time.Hour})
		target.await(t, tags...)
		equal(t, "clears", target.clears(), 0)
	},

	"a dead consumer's events are claimed, and it is forgotten": func(t *testing.T, server *testserver.Server) {
		s, target := newTestStream(t, server, StreamOptions{}), new(spy)
		s.abandon("dead", "p:1", "p:2")
		subscribe(t, s, SubscribeOptions{Group: "g", Consumer: "heir", Target: target, ClaimAfter: 30 * time.Millisecond})
		target.await(t, "p:1", "p:2")
		s.awaitPending(0)
		equal(t, "clears", target.clears(), 0)
		if server.Mini == nil {
			testserver.Eventually(t, "one consumer is left", func() bool { return s.group().Consumers == 1 })
		}
	},

	"events whose delivery was lost on the way are read again": func(t *testing.T, server *testserver.Server) {
		view, proxy := server.Proxied(t)
		view.Option.PipelineMultiplex = -1 // a second connection could not finish its handshake
		name, target := testserver.Namespace(), new(spy)
		s, far := newTestStream(t, server, StreamOptions{Name: name}), newTestStream(t, view, StreamOptions{Name: name})
		began, release := make(chan struct{}), make(chan struct{})
		target.on(func(context.Context, []string) error { target.fail(nil); close(began); <-release; return nil })
		subscribe(t, far, SubscribeOptions{Group: "g", Target: target, ClaimAfter: time.Hour})
		announce(t, s, "p:first")
		<-began
		announce(t, s, "p:lost")
		proxy.DropReplies()
		close(release)
		s.awaitPending(1)
		proxy.Heal()
		target.await(t, "p:lost")
	},

	"Close waits for a step that is on its way": func(t *testing.T, server *testserver.Server) {
		view, proxy := server.Proxied(t)
		subscription := newTestStream(t, view, StreamOptions{}).join(new(spy))
		arrived, release, closed := make(chan struct{}), make(chan struct{}), make(chan struct{})
		hold := sync.OnceFunc(func() { close(arrived); <-release })
		proxy.OnRequest(func(_ *testserver.Link, data []byte) {
			if strings.Contains(string(data), "EVALSHA") {
				hold()
			}
		})
		<-arrived
		go func() { _ = subscription.Close(); close(closed) }()
		select {
		case <-closed:
			t.Error("Close returned, and the step may yet take events")
		case <-time.After(100 * time.Millisecond):
		}
		close(release)
		<-closed
	},

	"malformed and refused events are set aside and block nothing": func(t *testing.T, server *testserver.Server) {
		s, target := newTestStream(t, server, StreamOptions{}), new(spy).failOn("p:refused", tagevict.ErrInvalid)
		s.do("XADD", s.key, "*", "event", "{broken")
		s.do("XADD", s.key, "*", "other", "field")
		s.do("XADD", s.key, "*", "event", `{"Version":2,"EntityType":"p","EntityId":"new"}`)
		s.do("XADD", s.key, "*", "trace", "1", "event", `{"entitytype":"p","entityid":7}`)
		announce(t, s, "p:refused", "p:sound")
		s.join(target)
		target.await(t, "p:7", "p:sound")
		s.awaitPending(0)
		entries, err := s.do("XRANGE", s.names.SetAside(), "-", "+").AsXRange()
		check(t, err)
		equal(t, "entries set aside", len(entries), 4)
		equal(t, "the first", []string{entries[0].FieldValues["event"], entries[0].FieldValues["group"]}, []string{"{broken", "g"})
	},

	"concurrent publishers lose nothing": func(t *testing.T, server *testserver.Server) {
		s, target, tags := newTestStream(t, server, StreamOptions{}), new(spy), numbered("p", 0, 50)
		var wg sync.WaitGroup
		for _, tag := range tags {
			wg.Go(func() {
				if _, err := s.Purge(t.Context(), tag); err != nil {
					t.Error(err)
				}
			})
		}
		wg.Wait()
		s.join(target)
		target.await(t, tags...)
	},

	"the stream's length is bounded": func(t *testing.T, server *testserver.Server) {
		s := newTestStream(t, server, StreamOptions{MaxLen: 10})
		announce(t, s, numbered("p", 0, 300)...)
		if n, _ := s.do("XLEN", s.key).AsInt64(); n < 10 || n > 110 {
			t.Errorf("the stream has %d entries", n)
		}
	},

	"listing groups and wrong input write nothing": func(t *testing.T, server *testserver.Server) {
		s := newTestStream(t, server, StreamOptions{})
		groups, err := s.Groups(t.Context())
		check(t, err)
		equal(t, "groups", groups, nil)
		matches(t, s.Publish(t.Context(), Event{Type: "p", ID: "1"}, Event{Type: "p"}), tagevict.ErrInvalid)
		for _, options := range []SubscribeOptions{
			{Group: "g"}, {Target: new(spy)}, {Group: "g", Target: TargetFunc(new(spy).Purge)},
			{Group: "g", Target: new(spy), Types: []string{""}}, {Group: "g", Target: new(spy), ClaimAfter: -1},
		} {
			_, err := s.Subscribe(t.Context(), options)
			matches(t, err, tagevict.ErrInvalid)
		}
		n, _ := s.do("EXISTS", s.key).AsInt64()
		equal(t, "keys", n, 0)
	},
}

func TestEventsFlowWhileTheServerIsFull(t *testing.T) {
	t.Parallel()
	server := testserver.Redis(t)
	s, pubsub := newTestStream(t, server, StreamOptions{}), newTestPubSub(t, server, 0)
	fromStream, fromPubSub := new(spy), new(spy)
	subscribe(t, pubsub, SubscribeOptions{Target: fromPubSub})
	session, err := listen.Open(t.Context(), s.runner, listen.Topics{Channels: []string{"c"}}, func(_, _ string) {})
	check(t, err)
	defer session.Close()
	s.do("CONFIG", "SET", "maxmemory", "1")
	check(t, session.Beat(t.Context()))
	s.join(fromStream)
	announce(t, s, "p:1", "p:2")
	announce(t, pubsub, "p:1")
	announce(t, pubsub, "p:2")
	fromStream.await(t, "p:1", "p:2")
	fromPubSub.await(t, "p:1", "p:2")
	s.awaitPending(0)
}

func TestPublishWaitsForReplicas(t *testing.T) {
	t.Parallel()
	server := testserver.Replicated(t, 1)
	s := newTestStream(t, server, StreamOptions{WaitReplicas: 1})
	announce(t, s, numbered("p", 0, 300)...)
	copied, _ := testserver.Do(t, server.Nodes[1].Client(t), "XLEN", s.key).AsInt64()
	equal(t, "events on the replica", copied, 300)
	tooMany, err := NewStream(server.Client(t), StreamOptions{WaitReplicas: 2, Timeout: 200 * time.Millisecond})
	check(t, err)
	matches(t, tooMany.Publish(t.Context(), Event{Type: "p", ID: "1"}), tagevict.ErrUnavailable)
}

func TestTheDocumentedRightsAreEnough(t *testing.T) {
	t.Parallel()
	manual, err := os.ReadFile("../docs/operations.md")
	check(t, err)
	var rule string
	for _, pattern := range []string{"(?s)ACL SETUSER shop .*?(\\+.*?)```", "pub/sub events \\| `(.*)`", "streams \\| `(.*)`"} {
		rule += " " + string(regexp.MustCompile(pattern).FindSubmatch(manual)[1])
	}
	rule = strings.NewReplacer("\\\n", "", `\|`, "|").Replace(rule)
	server := testserver.Redis(t)
	admin := server.Client(t)
	testserver.Do(t, admin, append([]string{"ACL", "SETUSER", "events", "on", ">pw", "+@connection"}, strings.Fields(rule)...)...)
	server.Option.Username, server.Option.Password, server.Option.ForceSingleClient = "events", "pw", true

	for _, test := range []func(*testing.T, *testserver.Server){
		streamCases["a dead consumer's events are claimed, and it is forgotten"],
		streamCases["malformed and refused events are set aside and block nothing"],
		gapCases["gap: the stream was deleted and made again"],
		pubsubCases["subscribers get the types that they ask for"],
		changeLogCases["the change log is bounded, and what it forgot counts as changed"],
		changeLogCases["a reader can ask whether an entity has changed"],
	} {
		// Each ends its subscriptions, which would write to the next one's record.
		t.Run("", func(t *testing.T) { test(t, server) })
	}
	denied, err := testserver.Do(t, admin, "ACL", "LOG").ToArray()
	check(t, err)
	for _, entry := range denied {
		t.Errorf("denied: %s", entry.String())
	}
}
