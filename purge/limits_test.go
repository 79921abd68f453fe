package purge

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/limits"
	"github.com/tagevict/tagevict/internal/testing/testserver"
)

// padded returns a well-formed event of at least size bytes.
func padded(id string, size int) string {
	return `{"EntityType":"p","EntityId":"` + id + `","Note":"` + long(size) + `"}`
}

func TestAStreamSendsLargeEventsInPartsAndNoOversizedOne(t *testing.T) {
	t.Parallel()
	s := newTestStream(t, testserver.Redis(t), StreamOptions{})
	for _, text := range []string{padded("over", maxEventBytes), padded("1", maxEventBytes/2), padded("2", maxEventBytes/2), padded("3", 0)} {
		s.do("XADD", s.key, "*", "event", text)
	}
	target := new(spy)
	s.join(target)
	target.await(t, "p:3")
	equal(t, "calls", target.history(), []string{"p:1 p:2", "p:3"})
	aside, err := s.do("XRANGE", s.names.SetAside(), "-", "+").AsXRange()
	check(t, err)
	if len(aside) != 1 || !strings.Contains(aside[0].FieldValues["error"], "at most 16 MiB") {
		t.Errorf("set aside: %.200v", aside)
	}
}

func TestAnOversizedEventIsNeitherKeptNorReadNorSent(t *testing.T) {
	t.Parallel()
	text, s := padded("over", maxEventBytes), new(subscriber)
	s.put("", text)
	_, err := decodeEvent(s.inbox[0].text)
	matches(t, err, errOversized, tagevict.ErrInvalid)
	matches(t, new(Event).UnmarshalJSON([]byte(text)), errOversized)
	_, err = Event{Type: "p", ID: "1", Tags: slices.Repeat([]string{strings.Repeat("\x01", limits.MaxTag)}, 3000)}.MarshalJSON()
	matches(t, err, errOversized)

	_, err = decodeEvent(`{"EntityType":"p","EntityId":1,"Tags":[` + strings.Repeat(`"a",`, limits.MaxTags+1) + `and no further`)
	if err == nil || !strings.Contains(err.Error(), "at most 10000") {
		t.Errorf("too many tags: %v", err)
	}
}

func TestNamedTypesNeedNoPatternSubscription(t *testing.T) {
	t.Parallel()
	server := testserver.Redis(t, "--rename-command", "PSUBSCRIBE", "", "--rename-command", "PUNSUBSCRIBE", "")
	p, target := newTestPubSub(t, server, 0), new(spy)
	_, err := p.Subscribe(t.Context(), SubscribeOptions{Target: target})
	if matches(t, err, tagevict.ErrUnsupported); !strings.Contains(err.Error(), "name the entity types") {
		t.Errorf("all types: %v", err)
	}
	var gaps journal[Gap]
	subscription := subscribe(t, p, SubscribeOptions{Target: target, Types: []string{"product"}, OnGap: gaps.add})
	announce(t, p, "product:1")
	target.await(t, "product:1")
	check(t, subscription.Err())
	equal(t, "gaps", gaps.all(), nil)
}

func TestLargeEventsThatFailStopASubscriberFromTakingMore(t *testing.T) {
	t.Parallel()
	target := new(spy).fail(errDown)
	h, s := newTestHandler(t, nil, SubscribeOptions{Target: target})
	for _, want := range []bool{false, true} {
		s.put("", padded(fmt.Sprint(want), maxEventBytes-100))
		check(t, h.round(t.Context()))
		s.put("", padded(fmt.Sprint(want), 100))
		check(t, h.round(t.Context()))
		equal(t, "full", h.full(), want)
	}
	for target.fail(nil); h.failed.Len() > 0; {
		check(t, h.round(t.Context()))
	}
	equal(t, "bytes once they have succeeded", h.failedBytes, 0)
}
