package purge

import (
	"context"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/testing/testserver"
)

// behind returns a Purger whose data settles for a second, with a background
// stage for each later target.
func behind(t *testing.T, options Options, data Target, later ...Target) *Purger {
	options.Stages = []Stage{{{Target: data, Settle: time.Second}}, {}}
	for _, target := range later {
		options.Background = append(options.Background, Stage{{Target: target}})
	}
	return newPurger(t, options)
}

func TestBackgroundStagesFollowInOrderOnceTheDataHasSettled(t *testing.T) {
	bubble(t, func(t *testing.T) {
		data, cdn, events := new(spy), new(softSpy), new(spy)
		cdn.fail(errDown)
		start := time.Now()
		result, err := behind(t, Options{}, data, cdn, events).PurgeWithResult(tagevict.WithReason(t.Context(), "sale"), "x")
		check(t, err)
		equal(t, "time", time.Since(start), 0)
		equal(t, "statuses", []Status{result.Status, result.Targets[0].Status, result.Targets[2].Status}, []Status{Scheduled, Done, Scheduled})
		time.Sleep(999 * time.Millisecond)
		equal(t, "attempts before the data has settled", cdn.tries(), 0)
		time.Sleep(10 * time.Second)
		equal(t, "retried", cdn.tries() > 3, true)
		equal(t, "the stage after it", events.history(), nil)
		cdn.fail(nil)
		time.Sleep(10 * time.Second)
		equal(t, "afterwards", [][]string{cdn.history(), events.history(), cdn.reasons.all()}, [][]string{{"x"}, {"x"}, {"sale"}})
	})
}

func TestATagThatIsPurgedWithoutABreakReachesEveryBackgroundStage(t *testing.T) {
	bubble(t, func(t *testing.T) {
		var times journal[time.Time]
		cdn, events := new(spy).on(func(ctx context.Context, _ []string) error { return times.add(ctx, time.Now()) }), new(spy)
		p := behind(t, Options{}, new(spy), cdn, events)
		for range 100 {
			time.Sleep(100 * time.Millisecond)
			announce(t, p, "hot")
		}
		last := time.Now()
		for _, n := range []int{cdn.tries(), events.tries()} {
			if n < 50 || n > 100 {
				t.Errorf("%d purges, want most of the 90 that have settled", n)
			}
		}
		left, err := p.Close(t.Context())
		check(t, err)
		equal(t, "left", left, nil)
		all := times.all()
		equal(t, "the last purge has settled", all[len(all)-1].Sub(last) >= time.Second, true)
	})
}

func TestAStageThatIsNeverDoneWithATagStillPassesItOn(t *testing.T) {
	bubble(t, func(t *testing.T) {
		slow, events := new(spy).on(func(context.Context, []string) error { time.Sleep(time.Second); return nil }), new(spy)
		p := behind(t, Options{}, new(spy), slow, events)
		for range 100 {
			time.Sleep(100 * time.Millisecond)
			announce(t, p, "hot")
		}
		if n := events.tries(); n < 5 || n > 15 {
			t.Errorf("%d purges in 10 s, want one for each of the slow stage's", n)
		}
	})
}

func TestABackgroundStageIsPurgedAgainAfterAQueuedOne(t *testing.T) {
	bubble(t, func(t *testing.T) {
		data, cdn, events := new(spy).fail(errDown), new(spy), new(spy)
		mustQueue(t, behind(t, Options{}, data, cdn, events), "x")
		time.Sleep(time.Minute)
		equal(t, "while data is down", [][]string{cdn.history(), events.history()}, [][]string{{"x"}, {"x"}})
		data.fail(nil)
		time.Sleep(time.Minute)
		equal(t, "afterwards", [][]string{cdn.history(), events.history()}, [][]string{{"x", "x"}, {"x", "x"}})
	})
}

func TestWithWaitSucceedsOnlyWhenEveryStageIsDone(t *testing.T) {
	bubble(t, func(t *testing.T) {
		cdn := new(spy)
		p, start := behind(t, Options{}, new(spy), cdn), time.Now()
		result, err := p.PurgeWithResult(WithWait(t.Context()), "x")
		check(t, err)
		equal(t, "done", result.Status == Done && cdn.has("x"), true)
		equal(t, "time", time.Since(start), time.Second)
		announce(t, newPurger(t, Options{}, p), "nested")
		equal(t, "as another purger's target", cdn.has("nested"), true)
		cdn.fail(errDown)
		_, err = p.Purge(WithWait(t.Context()), "y")
		matches(t, err, ErrQueued)
	})
}

func TestAPurgeTooLargeForTheQueueRunsTheBackgroundStagesItself(t *testing.T) {
	bubble(t, func(t *testing.T) {
		cdn, tags := new(spy), numbered("t", 0, 11)
		announce(t, behind(t, Options{QueueSize: 10}, new(spy), cdn), tags...)
		equal(t, "purged", cdn.has(tags...), true)
		_, err := New(Options{Stages: []Stage{{{Target: cdn}}}, Background: []Stage{{{Target: cdn}}}, QueueSize: NoQueue})
		matches(t, err, tagevict.ErrInvalid)
	})
}

func TestAStreamEventIsHandledOnlyAfterTheBackgroundStages(t *testing.T) {
	t.Parallel()
	s, cdn := newTestStream(t, testserver.Redis(t), StreamOptions{}), new(spy)
	p := newPurger(t, Options{Background: []Stage{{{Target: cdn}}}}, new(spy))
	var reached journal[bool]
	subscribe(t, s.Stream, SubscribeOptions{Group: "g", Target: p, OnEvent: func(ctx context.Context, _ Event) error {
		return reached.add(ctx, cdn.has("p:1"))
	}})
	announce(t, s.Stream, "p:1")
	equal(t, "the CDN was purged", reached.await(t, 1), []bool{true})
}

func TestCallsThatOverflowTheQueueOnlyTogetherLoseNothing(t *testing.T) {
	bubble(t, func(t *testing.T) {
		slow := new(spy).on(func(context.Context, []string) error { time.Sleep(time.Millisecond); return nil })
		cdn := new(spy)
		p := behind(t, Options{QueueSize: 10}, slow, cdn)
		var wg sync.WaitGroup
		for from := 0; from < 30; from += 6 {
			wg.Go(func() { announce(t, p, numbered("t", from, from+6)...) })
		}
		wg.Wait()
		time.Sleep(time.Minute)
		equal(t, "purged", cdn.has(numbered("t", 0, 30)...), true)
		result, _ := p.PurgeWithResult(t.Context(), numbered("u", 0, 10)...)
		equal(t, "with room again", result.Status, Scheduled)
	})
}

// Whatever fails and however calls overlap, each purge must reach the stages one
// after another, each once the one before has settled, and no more softly than
// it was asked for.
func TestEveryPurgePassesTheStagesInOrderUnderRandomFailures(t *testing.T) {
	type purged struct {
		tags                  []string
		start, end, softUntil time.Time
	}
	settles := []time.Duration{100 * time.Millisecond, time.Second, 300 * time.Millisecond, 0}
	bubble(t, func(t *testing.T) {
		for seed := range uint64(30) {
			rng := rand.New(rand.NewPCG(seed, 0))
			var stages []Stage
			logs := make([]journal[purged], len(settles))
			for i, settle := range settles {
				var calls atomic.Uint64
				stages = append(stages, Stage{{Settle: settle, Target: softFunc(func(ctx context.Context, window time.Duration, tags []string) error {
					dice, start := rand.New(rand.NewPCG(seed*10+uint64(i), calls.Add(1))), time.Now()
					if time.Sleep(time.Duration(dice.IntN(200)) * time.Millisecond); dice.IntN(4) == 0 {
						return errDown
					}
					return logs[i].add(ctx, purged{tags, start, time.Now(), start.Add(window)})
				})}})
			}
			p := newPurger(t, Options{Stages: stages[:2], Background: stages[2:]})
			var asked []purged
			var wg sync.WaitGroup
			for range 30 {
				time.Sleep(time.Duration(rng.IntN(800)) * time.Millisecond)
				tags, window := []string{fmt.Sprint(rng.IntN(4))}, time.Duration(rng.IntN(3))*time.Minute
				asked = append(asked, purged{tags: tags, start: time.Now(), softUntil: time.Now().Add(window)})
				wg.Go(func() { _, _ = p.SoftPurge(t.Context(), window, tags...) })
			}
			wg.Wait()
			time.Sleep(10 * time.Minute)
			for _, a := range asked {
				from := a.start
				for i, settle := range settles {
					log := logs[i].all() // in the order of their ends
					at := slices.IndexFunc(log, func(got purged) bool {
						hard := got.softUntil.Equal(got.start)
						return slices.Contains(got.tags, a.tags[0]) && !got.start.Before(from) && (hard || got.softUntil.Sub(a.softUntil) <= time.Millisecond)
					})
					if at < 0 {
						t.Fatalf("seed %d: stage %d never followed the purge %+v", seed, i, a)
					}
					from = log[at].end.Add(settle)
				}
			}
		}
	})
}

// softFunc makes a SoftPurger of a function.
type softFunc func(ctx context.Context, window time.Duration, tags []string) error

func (f softFunc) Purge(ctx context.Context, tags ...string) (int, error) { return 0, f(ctx, 0, tags) }

func (f softFunc) SoftPurge(ctx context.Context, window time.Duration, tags ...string) (int, error) {
	return 0, f(ctx, window, tags)
}
