package purge

import (
	"context"
	"encoding/json"
	"fmt"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/limits"
	"github.com/tagevict/tagevict/internal/telemetry"
	"github.com/tagevict/tagevict/internal/testing/testserver"
)

// softSpy is a spy that purges softly too, and notes windows and reasons.
type softSpy struct {
	spy
	windows journal[time.Duration]
	reasons journal[string]
}

func (s *softSpy) Purge(ctx context.Context, tags ...string) (int, error) {
	return s.SoftPurge(ctx, 0, tags...)
}

func (s *softSpy) SoftPurge(ctx context.Context, window time.Duration, tags ...string) (int, error) {
	n, err := s.spy.Purge(ctx, tags...)
	if err == nil {
		_ = s.reasons.add(ctx, telemetry.Reason(ctx))
		_ = s.windows.add(ctx, window)
	}
	return n, err
}

func TestASoftPurgeIsHardForATargetThatCannotPurgeSoftly(t *testing.T) {
	bubble(t, func(t *testing.T) {
		first, hard, last := new(softSpy), new(spy), new(softSpy)
		p := newPurger(t, Options{Stages: []Stage{{{Target: first, Settle: time.Second}}, {{Target: hard}, {Target: last}}}})
		_, err := p.SoftPurge(t.Context(), 30*time.Second, "x")
		check(t, err)
		equal(t, "first window", first.windows.all(), []time.Duration{30 * time.Second})
		equal(t, "what is left of it", last.windows.all(), []time.Duration{29 * time.Second})
		equal(t, "hard", hard.history(), []string{"x"})
		_, err = p.SoftPurge(t.Context(), -1, "x")
		matches(t, err, tagevict.ErrInvalid)
	})
}

func TestARetryKeepsTheReasonAndNeverExtendsAWindow(t *testing.T) {
	for name, c := range map[string]struct {
		windows     []time.Duration
		least, most time.Duration
	}{
		"what is left":  {[]time.Duration{time.Minute}, 45 * time.Second, 50 * time.Second},
		"ended":         {[]time.Duration{5 * time.Second}, 0, 0},
		"longer second": {[]time.Duration{time.Minute, time.Hour}, 45 * time.Second, 50 * time.Second},
		"hard first":    {[]time.Duration{0, time.Hour}, 0, 0},
		"hard second":   {[]time.Duration{time.Hour, 0}, 0, 0},
	} {
		t.Run(name, func(t *testing.T) {
			bubble(t, func(t *testing.T) {
				target := new(softSpy)
				target.fail(errDown)
				p := newPurger(t, Options{}, target)
				for _, window := range c.windows {
					_, err := p.SoftPurge(tagevict.WithReason(t.Context(), "sale"), window, "x")
					matches(t, err, ErrQueued)
				}
				time.Sleep(10 * time.Second)
				target.fail(nil)
				time.Sleep(time.Minute)
				if got := target.windows.all(); len(got) != 1 || got[0] < c.least || got[0] > c.most {
					t.Errorf("windows %v, want one from %v to %v", got, c.least, c.most)
				}
				equal(t, "reasons", target.reasons.all(), []string{"sale"})
			})
		})
	}
}

func TestABatchPurgesSoftlyAndHardWins(t *testing.T) {
	bubble(t, func(t *testing.T) {
		target := new(softSpy)
		b := newPurger(t, Options{}, target).Batch()
		check(t, b.Add("hard-first"))
		check(t, b.AddSoft(time.Minute, "hard-first", "hard-second", "soft"))
		check(t, b.AddSoft(time.Minute-time.Second, "near"))
		check(t, b.AddSoft(time.Hour, "long"))
		check(t, b.Add("hard-second"))
		matches(t, b.AddSoft(-1, "x"), tagevict.ErrInvalid)
		_, err := b.Commit(t.Context(), func() error { time.Sleep(time.Second); return nil })
		check(t, err)
		equal(t, "calls", target.history(), []string{"hard-first hard-second", "near soft", "long"})
		equal(t, "windows", target.windows.all(), []time.Duration{0, 59 * time.Second, time.Hour})
	})
}

func TestEventsCarryASoftPurgeAndItsReason(t *testing.T) {
	t.Parallel()
	server := testserver.Redis(t)
	for name, transport := range map[string]interface {
		Source
		Publisher
	}{"stream": newTestStream(t, server, StreamOptions{}).Stream, "pubsub": newTestPubSub(t, server, 0)} {
		t.Run(name, func(t *testing.T) {
			target := new(softSpy)
			subscribe(t, transport, SubscribeOptions{Target: target, Group: "g"})
			p := newPurger(t, Options{}, transport)
			_, err := p.SoftPurge(tagevict.WithReason(t.Context(), "sale\xff"), time.Hour, "product:42")
			check(t, err)
			if window := target.windows.await(t, 1)[0]; window > time.Hour || window < 50*time.Minute {
				t.Errorf("window %v", window)
			}
			check(t, p.Publish(t.Context(), Event{Type: "product", ID: "7", SoftUntil: time.Now().Add(-time.Second)}))
			equal(t, "a window that ended on the way", target.windows.await(t, 2)[1], 0)
			check(t, p.Publish(t.Context(), Event{Type: "product", ID: "8", SoftUntil: time.Now().Add(time.Hour)}))
			equal(t, "a published event is soft", target.windows.await(t, 3)[2] > 0, true)
			equal(t, "reasons", target.reasons.all(), []string{"event product:42 (sale)", "event product:7", "event product:8"})
		})
	}
}

func TestPurgesThatShareACallListAFewReasons(t *testing.T) {
	t.Parallel()
	var requests []request
	for i := range 20 {
		requests = append(requests, request{reason: fmt.Sprint("r", i/2)})
	}
	equal(t, "reasons", joinReasons(requests), "r0; r1; r2; and others")
}

// A soft event keeps version 1, since an older subscriber sets any other aside.
func TestSoftEventsAreReadAndWritten(t *testing.T) {
	t.Parallel()
	data, err := os.ReadFile("../testdata/formats/v1/events-soft.jsonl")
	check(t, err)
	want := Event{Type: "product", ID: "42", SoftUntil: time.UnixMilli(1700000030250)}
	var got Event
	check(t, json.Unmarshal(data, &got))
	equal(t, "event", got, want)
	text, err := json.Marshal(want)
	check(t, err)
	equal(t, "text", string(text), strings.TrimSpace(string(data)))
}

func TestAWindowThatNoStoreTakesIsRefusedBeforeAnyTargetIsPurged(t *testing.T) {
	t.Parallel()
	target := new(softSpy)
	p := newPurger(t, Options{}, target)
	_, err := p.SoftPurge(t.Context(), limits.MaxSoftWindow+1, "x")
	matches(t, err, tagevict.ErrInvalid)
	matches(t, p.Batch().AddSoft(limits.MaxSoftWindow+1, "x"), tagevict.ErrInvalid)
	equal(t, "attempts", target.tries(), 0)
}

func TestAnEventWithAnOddWindowIsStillPurged(t *testing.T) {
	t.Parallel()
	for softUntil, want := range map[string]time.Duration{
		`"9999-01-01T00:00:00Z"`: limits.MaxSoftWindow,
		`"2999-01-01T00:00:00"`:  0, // as .NET writes a time without a zone
		`"0000-01-01T00:00:00Z"`: 0,
		`30`:                     0,
	} {
		event, err := decodeEvent(`{"EntityType":"p","EntityId":1,"SoftUntil":` + softUntil + `}`)
		target := new(softSpy)
		if err == nil {
			err = newPurger(t, Options{}, target).Publish(t.Context(), event)
		}
		equal(t, softUntil+": error", err, nil)
		equal(t, softUntil+": windows", target.windows.all(), []time.Duration{want})
	}
}
