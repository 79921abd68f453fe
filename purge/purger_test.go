package purge

import (
	"context"
	"errors"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/purge/internal/refusal"
)

// bubble runs test on a fake clock.
func bubble(t *testing.T, test func(t *testing.T)) {
	t.Parallel()
	synctest.Test(t, test)
}

// newPurger puts each target in a stage of its own, named "a", "b" and so on,
// unless options has stages.
func newPurger(t *testing.T, options Options, targets ...Target) *Purger {
	t.Helper()
	for i, target := range targets {
		options.Stages = append(options.Stages, Stage{{Name: string(rune('a' + i)), Target: target}})
	}
	options.Logger = quiet
	p, err := New(options)
	check(t, err)
	t.Cleanup(func() { _, _ = p.Close(t.Context()) })
	return p
}

func TestStagesRunInOrderAndTargetsOfAStageTogether(t *testing.T) {
	bubble(t, func(t *testing.T) {
		start := time.Now()
		var began journal[time.Duration]
		slow := func() Route {
			return Route{Target: new(spy).on(func(ctx context.Context, _ []string) error {
				defer time.Sleep(time.Second)
				return began.add(ctx, time.Since(start))
			})}
		}
		p := newPurger(t, Options{Stages: []Stage{{slow(), slow(), slow()}, {}, {slow(), slow()}, {slow()}}})
		removed, err := p.Purge(t.Context(), "x", "y", "x")
		check(t, err)
		equal(t, "removed", removed, 12)
		equal(t, "starts", began.all(), []time.Duration{0, 0, 0, time.Second, time.Second, 2 * time.Second})
	})
}

func TestOneFailureStopsNoOtherTarget(t *testing.T) {
	bubble(t, func(t *testing.T) {
		hangs := new(spy).on(func(ctx context.Context, _ []string) error { <-ctx.Done(); return ctx.Err() })
		panics := new(spy).on(func(context.Context, []string) error { panic("oops") })
		p := newPurger(t, Options{QueueSize: NoQueue}, new(spy).fail(errDown), hangs, panics, new(spy))
		result, err := p.PurgeWithResult(context.Background(), "x")
		matches(t, err, errDown, tagevict.ErrIncomplete)
		if errors.Is(err, ErrQueued) || !strings.Contains(err.Error(), "c failed: panic: oops") {
			t.Errorf("error: %v", err)
		}
		equal(t, "status", result.Status, Failed)
		equal(t, "targets", result.Targets, []TargetResult{
			{Name: "a", Stage: 0, Status: Failed, Err: errDown},
			{Name: "b", Stage: 1, Status: Failed, Err: context.DeadlineExceeded},
			{Name: "c", Stage: 2, Status: Failed, Err: result.Targets[2].Err},
			{Name: "d", Stage: 3, Status: Done, Removed: 1},
		})
	})
}

func TestWithoutAQueueNothingIsRetried(t *testing.T) {
	bubble(t, func(t *testing.T) {
		target := new(spy).fail(errDown)
		_, _ = newPurger(t, Options{QueueSize: NoQueue}, target).Purge(t.Context(), "x")
		time.Sleep(time.Minute)
		equal(t, "attempts", target.tries(), 1)
	})
}

func TestQueuedIsNotReportedBesideAFailureForGood(t *testing.T) {
	bubble(t, func(t *testing.T) {
		inner := newPurger(t, Options{}, new(spy).fail(errDown))
		result, err := newPurger(t, Options{}, new(spy).fail(tagevict.ErrClosed), inner).PurgeWithResult(t.Context(), "x")
		equal(t, "statuses", []Status{result.Status, result.Targets[0].Status, result.Targets[1].Status}, []Status{Failed, Failed, Queued})
		equal(t, "matches ErrQueued", errors.Is(err, ErrQueued), false)
	})
}

func TestInvalidTagsAreRefusedBeforeAnyTargetIsCalled(t *testing.T) {
	bubble(t, func(t *testing.T) {
		target := new(spy)
		p := newPurger(t, Options{}, target)
		_, err := p.Purge(t.Context(), "x", "")
		matches(t, err, tagevict.ErrInvalid)
		matches(t, p.Publish(t.Context(), Event{Type: "product", ID: "1"}, Event{Type: "product"}), tagevict.ErrInvalid)
		_, err = p.Purge(t.Context())
		check(t, err)
		equal(t, "attempts", target.tries(), 0)
	})
}

func TestATagThatOneTargetRefusesTakesNoOthersWithIt(t *testing.T) {
	bubble(t, func(t *testing.T) {
		picky := new(spy).failOn("bad", tagevict.ErrInvalid)
		result, err := newPurger(t, Options{}, picky).PurgeWithResult(t.Context(), "a", "bad", "c")
		equal(t, "status", result.Status, Failed)
		equal(t, "only a refusal", refusal.Is(err), true)
		equal(t, "calls", picky.history(), []string{"a", "c"})

		// A subscriber must not set an event aside while another target needs it.
		_, err = newPurger(t, Options{}, picky, new(spy).fail(errDown)).Purge(t.Context(), "bad")
		equal(t, "only a refusal", refusal.Is(err), false)
	})
}

// relay is a Publisher that notes events.
type relay struct {
	spy
	events journal[Event]
}

func (r *relay) Publish(ctx context.Context, events ...Event) error {
	_, err := r.Purge(ctx, "-")
	for _, event := range events {
		if err == nil {
			_ = r.events.add(ctx, event)
		}
	}
	return err
}

func TestAFailedPublishIsQueuedWithItsEvent(t *testing.T) {
	bubble(t, func(t *testing.T) {
		cache, publisher := new(spy), new(relay)
		publisher.fail(errDown)
		p := newPurger(t, Options{}, cache, publisher)
		events := []Event{{Type: "product", ID: "1", Reason: "sold"}, {Type: "product", ID: "2", Tags: []string{"home", "product:1"}}}
		for range 2 {
			matches(t, p.Publish(t.Context(), events...), ErrQueued)
		}
		equal(t, "cache", cache.history()[0], "home product:1")
		publisher.fail(nil)
		time.Sleep(time.Minute)
		equal(t, "events", publisher.events.all(), events)
	})
}

func TestClearReachesEveryTargetThatHasOne(t *testing.T) {
	bubble(t, func(t *testing.T) {
		first, last, plain := new(spy), new(spy), new(spy)
		_, err := newPurger(t, Options{}, first, TargetFunc(plain.Purge), last).Clear(t.Context())
		check(t, err)
		equal(t, "clears", []int{first.clears(), plain.tries(), last.clears()}, []int{1, 0, 1})
		_, err = newPurger(t, Options{}, TargetFunc(plain.Purge)).Clear(t.Context())
		matches(t, err, errors.ErrUnsupported)
		_, err = newPurger(t, Options{}, first.fail(errDown)).Clear(t.Context())
		matches(t, err, errDown, tagevict.ErrIncomplete)
	})
}

func TestWrongOptionsAreNamed(t *testing.T) {
	t.Parallel()
	one := Stage{{Name: "a", Target: new(spy)}}
	for want, options := range map[string]Options{
		"no target":         {Stages: []Stage{{}}},
		"has no Target":     {Stages: []Stage{{{Name: "a"}}}},
		"two routes":        {Stages: []Stage{one, one}},
		"cannot be cleared": {Stages: []Stage{{{Target: TargetFunc(new(spy).Purge), ClearOnOverflow: true}}}},
		"negative Settle":   {Stages: []Stage{{{Target: new(spy), Settle: -1}}}},
		"QueueSize":         {Stages: []Stage{one}, QueueSize: -2},
		"Timeout":           {Stages: []Stage{one}, Timeout: -1},
	} {
		if _, err := New(options); !errors.Is(err, tagevict.ErrInvalid) || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}
