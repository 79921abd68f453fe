package purge

import (
	"context"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/redis/keyname"
	"github.com/tagevict/tagevict/internal/testing/testserver"
)

func newTestPubSub(t *testing.T, server *testserver.Server, recordSize int) *PubSub {
	t.Helper()
	p, err := NewPubSub(server.Client(t), PubSubOptions{RecordSize: recordSize, Logger: quiet, Timeout: 30 * time.Second})
	check(t, err)
	return p
}

func serverTime(t *testing.T, p *PubSub) time.Time {
	t.Helper()
	record, err := p.readChangeLog(t.Context(), "from", "+inf")
	check(t, err)
	return time.UnixMicro(record.time)
}

var pubsubCases = map[string]func(*testing.T, *testserver.Server){
	"subscribers get the types that they ask for": func(t *testing.T, server *testserver.Server) {
		p, wanted, other := newTestPubSub(t, server, 0), testserver.Namespace()+"*{x}", testserver.Namespace()
		var events journal[Event]
		all := new(spy)
		subscribe(t, p, SubscribeOptions{OnEvent: events.add, Types: []string{wanted, wanted}})
		subscribe(t, p, SubscribeOptions{Target: all})
		sent := []Event{{Type: other, ID: "1"}, {Type: wanted, ID: "2", Reason: `a "b"`}, {Type: wanted, ID: "3", Tags: []string{"x", "\xff"}}}
		check(t, p.Publish(t.Context(), sent...))
		equal(t, "events", events.await(t, 2), sent[1:])
		all.await(t, other+":1", wanted+":2", "x", "\xff")
	},

	"bare events are read, and malformed ones block nothing": func(t *testing.T, server *testserver.Server) {
		client, entity, target := server.Client(t), testserver.Namespace(), new(spy)
		subscribe(t, newTestPubSub(t, server, 0), SubscribeOptions{Target: target, Types: []string{entity}})
		for _, text := range []string{"", "42", `{"EntityType":"product"}`, `{"ENTITYTYPE":"product","entityid":9007199254740993,"reason":null}`} {
			testserver.Do(t, client, "PUBLISH", "cache-invalidation:"+entity, text)
		}
		target.await(t, "product:9007199254740993")
		equal(t, "calls", len(target.history()), 1)
	},

	"concurrent publishers lose nothing, and a failed purge is retried": func(t *testing.T, server *testserver.Server) {
		p, entity, target := newTestPubSub(t, server, 0), testserver.Namespace(), new(spy).fail(errDown)
		subscription := subscribe(t, p, SubscribeOptions{Target: target, Types: []string{entity}})
		var wg sync.WaitGroup
		for _, tag := range numbered(entity, 0, 50) {
			wg.Go(func() {
				if _, err := p.Purge(t.Context(), tag); err != nil {
					t.Error(err)
				}
			})
		}
		wg.Wait()
		testserver.Eventually(t, "the failure shows", func() bool { return subscription.Err() != nil })
		target.fail(nil).await(t, numbered(entity, 0, 50)...)
	},

	"a subscriber reconnects, catches up and tells the user": func(t *testing.T, server *testserver.Server) {
		view, proxy := server.Proxied(t)
		p, entity, target := newTestPubSub(t, server, 0), testserver.Namespace(), new(spy)
		var gaps journal[Gap]
		subscription := subscribe(t, newTestPubSub(t, view, 0), SubscribeOptions{Target: target, Types: []string{entity}, OnGap: gaps.add})
		proxy.Refuse()
		testserver.Eventually(t, "the break shows", func() bool { return subscription.Err() != nil })
		check(t, p.Publish(t.Context(), Event{Type: entity, ID: "1"}, Event{Type: entity, ID: "2", Tags: []string{"x", "y"}}, Event{Type: "other", ID: "3"}))
		proxy.Heal()
		equal(t, "gaps", gaps.await(t, 1), []Gap{{Cause: "the subscription was interrupted", CaughtUp: true}})
		equal(t, "calls", target.history()[0], entity+":1 x y")
		announce(t, p, entity+":4")
		target.await(t, entity+":4")
		check(t, subscription.Err())
	},
}

var changeLogCases = map[string]func(*testing.T, *testserver.Server){
	"a reader can ask whether an entity has changed": func(t *testing.T, server *testserver.Server) {
		p := newTestPubSub(t, server, 0)
		testserver.Do(t, server.Client(t), "DEL", keyname.Changes)
		changed := func(id string, since time.Time) bool {
			changed, err := p.ChangedSince(t.Context(), "p", id, since)
			check(t, err)
			return changed
		}
		equal(t, "before the record began", changed("never", time.Now().Add(-time.Hour)), true)
		start := serverTime(t, p)
		check(t, p.Publish(t.Context(), Event{Type: "p", ID: "plain"}, Event{Type: "p", ID: "tagged", Tags: []string{"x"}}))
		end := serverTime(t, p).Add(time.Microsecond)
		equal(t, "since the start", []bool{changed("plain", start), changed("tagged", start), changed("never", start)}, []bool{true, true, false})
		equal(t, "since the end", []bool{changed("plain", end), changed("tagged", end)}, []bool{false, false})
	},

	"changes are listed once each": func(t *testing.T, server *testserver.Server) {
		p, tags := newTestPubSub(t, server, 0), numbered("p", 0, 1100)
		start := serverTime(t, p)
		announce(t, p, tags...)
		announce(t, p, tags[0])
		changes, err := p.Changes(t.Context(), start)
		check(t, err)
		var got []string
		for _, event := range changes.Events {
			got = append(got, event.PurgeTags()...)
		}
		equal(t, "complete", changes.Complete, true)
		equal(t, "tags", strings.Join(got, " "), strings.Join(append(tags[1:], tags[0]), " "))
		changes, err = p.Changes(t.Context(), changes.Until.Add(time.Microsecond))
		check(t, err)
		equal(t, "later changes", changes.Events, nil)
	},

	"a record from a faster clock keeps its order": func(t *testing.T, server *testserver.Server) {
		client, p, ahead := server.Client(t), newTestPubSub(t, server, 0), time.Now().Add(time.Hour)
		serverTime(t, p)
		testserver.Do(t, client, "ZADD", keyname.Changes, strconv.FormatInt(ahead.UnixMicro(), 10), member(kindEntity, "p", "old"))
		defer testserver.Do(t, client, "DEL", keyname.Changes)
		announce(t, p, "p:new")
		changes, err := p.Changes(t.Context(), ahead.Add(time.Microsecond))
		check(t, err)
		equal(t, "events", changes.Events, []Event{{Type: "p", ID: "new"}})
		equal(t, "complete", changes.Complete, true)
	},

	"the change log is bounded, and what it forgot counts as changed": func(t *testing.T, server *testserver.Server) {
		client, p := server.Client(t), newTestPubSub(t, server, 10)
		testserver.Do(t, client, "DEL", keyname.Changes)
		start := serverTime(t, p)
		for _, tag := range numbered("p", 0, 30) {
			announce(t, p, tag)
		}
		if n, _ := testserver.Do(t, client, "ZCARD", keyname.Changes).AsInt64(); n != 10+2 { // with the floor and the clock
			t.Errorf("the record has %d members", n)
		}
		changed, err := p.ChangedSince(t.Context(), "p", "0000", start)
		check(t, err)
		changes, err := p.Changes(t.Context(), start)
		check(t, err)
		equal(t, "changed, complete", []bool{changed, changes.Complete}, []bool{true, false})
	},

	"a record that a lone event started keeps its floor once it is read": func(t *testing.T, server *testserver.Server) {
		p := newTestPubSub(t, server, 0)
		announce(t, p, "p:1")
		testserver.Do(t, server.Client(t), "DEL", keyname.Changes)
		announce(t, p, "p:1")
		start := serverTime(t, p)
		announce(t, p, "p:1")
		changed, err := p.ChangedSince(t.Context(), "p", "never", start)
		check(t, err)
		equal(t, "changed", changed, false)
	},

	"by default only a gap that cannot be caught up with clears the cache": func(t *testing.T, server *testserver.Server) {
		view, proxy := server.Proxied(t)
		meters, metric := newMetrics(t)
		far, err := NewPubSub(view.Client(t), PubSubOptions{Logger: quiet, MeterProvider: meters, Timeout: 30 * time.Second})
		check(t, err)
		p, target := newTestPubSub(t, server, 0), new(spy)
		subscribe(t, far, SubscribeOptions{Target: target})
		proxy.Subscribers()[0].Kill()
		testserver.Eventually(t, "the gap is noticed", func() bool { return metric("tagevict.events.gaps") == 1 })
		announce(t, p, "p:after")
		target.await(t, "p:after")
		equal(t, "clears", target.clears(), 0)

		proxy.Refuse()
		testserver.Do(t, server.Client(t), "DEL", keyname.Changes)
		proxy.Heal()
		testserver.Eventually(t, "the cache is cleared", func() bool { return target.clears() > 0 })
	},
}

func TestCatchingUpMissesNothingAfterTheClockWentBack(t *testing.T) {
	t.Parallel()
	for _, missed := range [][]Event{{{Type: "p", ID: "1"}}, {{Type: "p", ID: "1"}, {Type: "p", ID: "2"}}} {
		server, start := testserver.Miniredis(t), time.Unix(1_700_000_000, 1000)
		p := newTestPubSub(t, server, 0)
		server.Mini.SetTime(start)
		announce(t, p, "p:before")
		// The subscriber's time is later than any event.
		server.Mini.SetTime(start.Add(time.Minute))
		since := serverTime(t, p)
		server.Mini.SetTime(start.Add(time.Second))
		check(t, p.Publish(t.Context(), missed...))
		server.Mini.SetTime(start.Add(time.Hour))
		changes, err := p.Changes(t.Context(), since)
		check(t, err)
		equal(t, "changes", changes, Changes{Events: missed, Until: start.Add(time.Hour), Complete: true})
	}
}

func TestAnEventIsRecordedAtTheServersTimeOrAfterAllOthers(t *testing.T) {
	t.Parallel()
	server, start := testserver.Miniredis(t), time.Unix(1_700_000_000, 7000)
	p := newTestPubSub(t, server, 32)
	recorded := func(id string) int64 {
		score, err := server.Mini.ZScore(keyname.Changes, member(kindEntity, "p", id))
		check(t, err)
		return int64(score)
	}
	server.Mini.SetTime(start.Add(-time.Second))
	announce(t, p, "p:earlier")
	server.Mini.SetTime(start)
	announce(t, p, "p:lone")
	equal(t, "its time", recorded("lone"), start.UnixMicro())

	for _, n := range []int{2, 40} { // the second fills the record with one score
		start = start.Add(time.Hour)
		announce(t, p, "p:earlier")
		server.Mini.SetTime(start)
		announce(t, p, numbered("p", 0, n)...)
		server.Mini.SetTime(start.Add(-time.Minute))
		announce(t, p, "p:lone")
		equal(t, "its time behind a slower clock", recorded("lone"), start.UnixMicro()+1)
	}
}

func TestAHalfOpenSubscriptionIsNoticed(t *testing.T) {
	t.Parallel()
	view, proxy := testserver.Redis(t).Proxied(t)
	view.Option.Dialer.KeepAlive = time.Hour // so that the client itself does not notice
	far, err := NewPubSub(view.Client(t), PubSubOptions{Logger: quiet, Timeout: time.Second})
	check(t, err)
	var gaps journal[Gap]
	var subscription *Subscription
	testserver.Eventually(t, "it subscribes within its short timeout", func() bool {
		subscription, err = far.Subscribe(t.Context(), SubscribeOptions{Target: new(spy), OnGap: gaps.add})
		return err == nil
	})
	defer subscription.Close()
	for _, link := range proxy.Subscribers() {
		link.HalfOpen()
	}
	gaps.await(t, 1)
}

func TestASubscriberThatMayNotSubscribePolls(t *testing.T) {
	t.Parallel()
	server := testserver.Redis(t)
	admin, p, target := server.Client(t), newTestPubSub(t, server, 0), new(spy)
	testserver.Do(t, admin, "ACL", "SETUSER", "reader", "on", "nopass", "~*", "&*", "+@all")
	restricted := *server
	restricted.Option.Username, restricted.Option.Password = "reader", "any"
	subscription := subscribe(t, newTestPubSub(t, &restricted, 0), SubscribeOptions{Target: target})
	testserver.Do(t, admin, "ACL", "SETUSER", "reader", "resetchannels")
	for _, tag := range []string{"p:1", "p:2"} {
		announce(t, p, tag)
		target.await(t, tag)
	}
	matches(t, subscription.Err(), tagevict.ErrDenied)
	equal(t, "clears", target.clears(), 0)
}

func TestASubscriberThatPollsNoticesARestart(t *testing.T) {
	t.Parallel()
	server := testserver.Redis(t, "--appendonly", "yes", "--user", "reader", "on", "nopass", "~*", "+@all")
	admin, target := server.Client(t), new(spy)
	testserver.Do(t, admin, "ACL", "SETUSER", "reader", "allchannels")
	restricted := *server
	restricted.Option.Username, restricted.Option.Password = "reader", "any"
	subscribe(t, newTestPubSub(t, &restricted, 0), SubscribeOptions{Target: target})
	testserver.Do(t, admin, "ACL", "SETUSER", "reader", "resetchannels")
	announce(t, newTestPubSub(t, server, 0), "p:1")
	target.await(t, "p:1")
	equal(t, "clears before", target.clears(), 0)
	server.Nodes[0].Restart(t)
	testserver.Eventually(t, "the target is cleared", func() bool { return target.clears() > 0 })
}

func TestASubscriberThatFallsBehindCatchesUpFromTheRecord(t *testing.T) {
	t.Parallel()
	server := testserver.Redis(t)
	p, target := newTestPubSub(t, server, 0), new(spy)
	var gaps journal[Gap]
	h, s := newTestHandler(t, p, SubscribeOptions{Target: target, OnGap: gaps.add})
	s.advance(s.now(t.Context()))

	s.put("", strings.Repeat("\xff", inboxBytes))
	announce(t, p, "p:dropped")
	s.put("", `{"EntityType":"p","EntityId":"dropped"}`)
	equal(t, "messages kept", len(s.inbox), 1)
	check(t, h.round(t.Context()))
	equal(t, "gaps", gaps.all(), []Gap{{Cause: "events came faster than they were handled", CaughtUp: true}})
	equal(t, "purged", target.has("p:dropped"), true)
}

func TestABreakClearsTheTargetIfTheChangeLogMayLackSomething(t *testing.T) {
	t.Parallel()
	server := testserver.Redis(t, "--appendonly", "yes")
	p := newTestPubSub(t, server, 0)
	data, err := Event{Type: "p", ID: "1"}.MarshalJSON()
	own := string(data)
	check(t, err)
	for name, c := range map[string]struct {
		heard   string
		restart bool
		clears  int
	}{
		"it lacks nothing":                     {own, false, 0},
		"a publisher does not keep it":         {`{"EntityType":"p","EntityId":1}`, false, 1},
		"another run of the server has it now": {own, true, 1},
	} {
		target := new(spy)
		h, s := newTestHandler(t, p, SubscribeOptions{Target: target})
		s.advance(s.now(t.Context()))
		s.put("", c.heard)
		if c.restart {
			server.Nodes[0].Kill()
			check(t, server.Nodes[0].Start())
			testserver.Eventually(t, "the server is back", func() bool { return s.now(t.Context()).runID != "" })
		}
		s.askForCatchUp("a break", position{})
		check(t, h.round(t.Context()))
		equal(t, name, target.clears(), c.clears)
	}
}

func TestAnEventIsPublishedEvenIfItsContextHasEnded(t *testing.T) {
	t.Parallel()
	p, target := newTestPubSub(t, testserver.Miniredis(t), 0), new(spy)
	subscribe(t, p, SubscribeOptions{Target: target})
	ended, cancel := context.WithCancel(t.Context())
	cancel()
	matches(t, p.Publish(WithWait(ended), Event{Type: "p", ID: "1"}), context.Canceled)
	check(t, p.Publish(ended, Event{Type: "p", ID: "2"}))
	target.await(t, "p:2")
}

func TestSubscribeEndsWhenTheClientHasNoConnectionToSpare(t *testing.T) {
	t.Parallel()
	server := *testserver.Redis(t)
	server.Option.BlockingPoolSize = 1
	p, err := NewPubSub(server.Client(t), PubSubOptions{Logger: quiet, Timeout: 100 * time.Millisecond})
	check(t, err)
	_, release := p.runner.Client().Dedicate()
	defer release()
	var failure journal[error]
	go func() {
		_, err := p.Subscribe(t.Context(), SubscribeOptions{Target: new(spy)})
		_ = failure.add(t.Context(), err)
	}()
	matches(t, failure.await(t, 1)[0], tagevict.ErrUnavailable)
}
