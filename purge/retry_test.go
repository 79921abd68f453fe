package purge

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/purge/internal/retry"
)

func mustQueue(t *testing.T, p *Purger, tags ...string) {
	t.Helper()
	result, err := p.PurgeWithResult(context.Background(), tags...)
	matches(t, err, ErrQueued, tagevict.ErrIncomplete)
	equal(t, "status", result.Status, Queued)
}

func TestFailedPurgesAreRetriedWithBackoffAndWithoutRepeats(t *testing.T) {
	bubble(t, func(t *testing.T) {
		meters, metric := newMetrics(t)
		broken, fine := new(spy).fail(errDown), new(spy)
		p := newPurger(t, Options{Stages: []Stage{{{Target: broken}, {Target: fine}}}, MeterProvider: meters})
		mustQueue(t, p, "x", "y")
		mustQueue(t, p, "y")
		time.Sleep(time.Minute)
		if n := broken.tries(); n < 12 || n > 40 {
			t.Errorf("%d attempts in a minute", n)
		}
		equal(t, "depth", metric("tagevict.queue.depth"), 2)
		broken.fail(nil)
		time.Sleep(retry.Policy.Max)
		synctest.Wait()
		equal(t, "purged once each", len(broken.history()) == 2 && broken.has("x", "y"), true)
		equal(t, "depth", metric("tagevict.queue.depth"), 0)
		equal(t, "the target beside it", fine.history(), []string{"x y", "y"})
	})
}

func TestLaterStagesArePurgedAgainAfterAQueuedOne(t *testing.T) {
	bubble(t, func(t *testing.T) {
		var order journal[string]
		noting := func(name string) func(context.Context, []string) error {
			return func(ctx context.Context, _ []string) error { time.Sleep(time.Second); return order.add(ctx, name) }
		}
		data := new(spy).fail(errDown)
		p := newPurger(t, Options{}, new(spy).on(noting("first")), data, new(spy).on(noting("pages")), new(spy).on(noting("cdn")))
		mustQueue(t, p, "x")
		time.Sleep(time.Minute)
		equal(t, "while it is down", order.all(), []string{"first", "pages", "cdn"})
		data.on(noting("data"))
		time.Sleep(time.Minute)
		equal(t, "afterwards", order.all()[3:], []string{"data", "pages", "cdn"})
	})
}

func TestALaterStageThatRecoversFirstIsPurgedAtOnceAndAgain(t *testing.T) {
	bubble(t, func(t *testing.T) {
		data, cdn := new(spy).fail(errDown), new(spy).fail(errDown)
		mustQueue(t, newPurger(t, Options{}, data, cdn), "x")
		cdn.fail(nil)
		time.Sleep(time.Minute)
		equal(t, "while data is down", cdn.history(), []string{"x"})
		data.fail(nil)
		time.Sleep(time.Minute)
		equal(t, "afterwards", cdn.history(), []string{"x", "x"})
	})
}

func TestATagQueuedAgainDuringItsRetryIsNotLost(t *testing.T) {
	for name, size := range map[string]int{"tag": 2, "clear": 1} {
		t.Run(name, func(t *testing.T) {
			bubble(t, func(t *testing.T) {
				target := new(spy).fail(errDown)
				p := newPurger(t, Options{Stages: []Stage{{{Target: target}}}, QueueSize: size})
				mustQueue(t, p, "x", "y")
				began, release := make(chan struct{}), make(chan struct{})
				target.on(func(context.Context, []string) error { close(began); <-release; return nil })
				<-began
				target.fail(errDown)
				mustQueue(t, p, "x")
				target.fail(nil)
				close(release)
				time.Sleep(time.Minute)
				equal(t, "calls", target.history(), map[string][]string{"tag": {"x y", "x"}, "clear": {"CLEAR", "x"}}[name])
			})
		})
	}
}

func TestQueuedTagsThatCanNeverSucceedAreDroppedAndReported(t *testing.T) {
	bubble(t, func(t *testing.T) {
		var drops journal[Undone]
		target := new(spy).fail(errDown)
		p := newPurger(t, Options{OnDrop: func(u Undone) { _ = drops.add(t.Context(), u) }}, target)
		mustQueue(t, p, "a", "bad", "c")
		target.failOn("bad", tagevict.ErrInvalid)
		time.Sleep(time.Minute)
		equal(t, "calls", target.history(), []string{"a", "c"})

		target.fail(errDown)
		mustQueue(t, p, "d")
		target.fail(tagevict.ErrClosed)
		time.Sleep(time.Minute)
		equal(t, "drops", drops.all(), []Undone{
			{Target: "a", Tags: []string{"bad"}, Err: tagevict.ErrInvalid},
			{Target: "a", Tags: []string{"d"}, Err: tagevict.ErrClosed},
		})
		left, err := p.Close(t.Context())
		check(t, err)
		equal(t, "left", left, nil)
	})
}

func TestATagThatAlwaysFailsDoesNotHoldUpTheQueue(t *testing.T) {
	bubble(t, func(t *testing.T) {
		target := new(spy).failOn("poison", errDown)
		p := newPurger(t, Options{}, target)
		mustQueue(t, p, append(numbered("t", 0, 1500), "poison")...)
		time.Sleep(10 * time.Minute)
		left, _ := p.Close(context.Background())
		equal(t, "left", left, []Undone{{Target: "a", Tags: []string{"poison"}, Err: errDown}})
	})
}

func TestAnEventThatAlwaysFailsDoesNotHoldUpTheOthers(t *testing.T) {
	bubble(t, func(t *testing.T) {
		target := new(spy).failOn("p:poison", errDown)
		h, s := newTestHandler(t, nil, SubscribeOptions{Target: target})
		for _, id := range []string{"poison", "sound"} {
			s.put("", `{"EntityType":"p","EntityId":"`+id+`"}`)
		}
		for start := time.Now(); time.Since(start) < 5*time.Minute; {
			check(t, h.round(t.Context()))
		}
		equal(t, "calls", target.history(), []string{"p:sound"})
		equal(t, "events left", h.failed.Len(), 1)
		matches(t, h.Err(), errDown)
	})
}

func TestOverflowDropsTheOldestTagsOfATargetThatCannotBeCleared(t *testing.T) {
	bubble(t, func(t *testing.T) {
		var drops journal[Undone]
		meters, metric := newMetrics(t)
		target := new(spy).fail(errDown)
		p := newPurger(t, Options{QueueSize: 2, MeterProvider: meters, OnDrop: func(u Undone) { _ = drops.add(t.Context(), u) }}, onlyPurges(target))
		for _, tag := range []string{"z", "y", "y", "x"} {
			mustQueue(t, p, tag)
		}
		target.fail(nil)
		time.Sleep(time.Minute)
		equal(t, "calls", target.history(), []string{"x y"})
		equal(t, "drops", drops.all(), []Undone{{Target: "a", Tags: []string{"z"}, Err: errOverflow}})
		equal(t, "metric", metric("tagevict.queue.dropped"), 1)
	})
}

func TestOverflowClearsEachTargetThatCanBeCleared(t *testing.T) {
	bubble(t, func(t *testing.T) {
		var drops journal[Undone]
		data, pages, cdn := new(spy).fail(errDown), new(spy), new(spy)
		p := newPurger(t, Options{QueueSize: 2, OnDrop: func(u Undone) { _ = drops.add(t.Context(), u) }, Stages: []Stage{
			{{Target: data}}, {{Target: pages}}, {{Name: "cdn", Target: onlyPurges(cdn)}},
		}})
		mustQueue(t, p, "x", "y", "z")
		time.Sleep(time.Minute)
		equal(t, "pages while data is down", pages.history(), []string{"x y z"})
		data.fail(nil)
		time.Sleep(time.Minute)
		equal(t, "calls", [][]string{data.history(), pages.history(), cdn.history()}, [][]string{{"CLEAR"}, {"x y z", "CLEAR"}, {"x y z", "y z"}})
		equal(t, "drops", drops.all(), []Undone{{Target: "cdn", Tags: []string{"x"}, Err: errOverflow}})
	})
}

func TestCloseDrainsTheQueueWithoutWaitingOutTheBackoff(t *testing.T) {
	bubble(t, func(t *testing.T) {
		data, cdn := new(spy).fail(errDown), new(spy)
		p := newPurger(t, Options{}, data, cdn)
		mustQueue(t, p, "x")
		time.Sleep(time.Minute)
		for n := data.tries(); data.tries() == n; {
			time.Sleep(10 * time.Millisecond)
		}
		data.fail(nil)
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		left, err := p.Close(ctx)
		check(t, err)
		equal(t, "left", left, nil)
		equal(t, "calls", [][]string{data.history(), cdn.history()}, [][]string{{"x"}, {"x", "x"}})
		_, err = p.Purge(t.Context(), "y")
		matches(t, err, tagevict.ErrClosed)
	})
}

func TestCloseReturnsWhatIsLeftAtItsDeadline(t *testing.T) {
	bubble(t, func(t *testing.T) {
		p := newPurger(t, Options{}, new(spy).fail(errDown), new(spy))
		mustQueue(t, p, "y", "x")
		start := time.Now()
		left, err := p.Close(context.Background())
		matches(t, err, tagevict.ErrIncomplete)
		equal(t, "time taken", time.Since(start), defaultTimeout)
		equal(t, "left", left, []Undone{
			{Target: "a", Tags: []string{"x", "y"}, Err: errDown},
			{Target: "b", Tags: []string{"x", "y"}, Err: context.DeadlineExceeded},
		})
	})
}

func TestACallThatFailsAfterCloseIsNotCalledQueued(t *testing.T) {
	bubble(t, func(t *testing.T) {
		release := make(chan struct{})
		p := newPurger(t, Options{}, new(spy).on(func(context.Context, []string) error { <-release; return errDown }))
		status := make(chan Status)
		go func() {
			result, _ := p.PurgeWithResult(context.Background(), "x")
			status <- result.Status
		}()
		synctest.Wait()
		left, _ := p.Close(context.Background())
		equal(t, "left", left, []Undone{{Target: "a", Tags: []string{"x"}, Err: context.DeadlineExceeded}})
		close(release)
		equal(t, "status", <-status, Failed)
	})
}

func TestACallIsCarriedOutEvenIfItsContextHasEnded(t *testing.T) {
	tags := numbered("t", 0, 50) // more than the queue holds
	calls := map[string]func(context.Context, *Purger) error{
		"purge": func(ctx context.Context, p *Purger) error { _, err := p.Purge(ctx, tags...); return err },
		"publish": func(ctx context.Context, p *Purger) error {
			return p.Publish(ctx, Event{Type: "t", ID: "1", Tags: tags})
		},
		"clear": func(ctx context.Context, p *Purger) error { _, err := p.Clear(ctx); return err },
	}
	bubble(t, func(t *testing.T) {
		slow := func(ctx context.Context, _ []string) error { time.Sleep(time.Second); return ctx.Err() }
		ended, cancel := context.WithCancel(t.Context())
		cancel()
		for name, call := range calls {
			for _, size := range []int{NoQueue, 10} {
				data, cdn := new(spy).on(slow), new(spy).on(slow)
				p, start := newPurger(t, Options{QueueSize: size}, data, cdn), time.Now()
				err := call(ended, p)
				matches(t, err, context.Canceled, tagevict.ErrIncomplete)
				equal(t, name+" is queued", errors.Is(err, ErrQueued), size != NoQueue)
				equal(t, name+" took", time.Since(start), 0)
				_, err = p.Close(t.Context())
				check(t, err)
				for _, target := range []*spy{data, cdn} {
					equal(t, name+" was made once", target.tries() == 1 && (target.has(tags...) || name == "clear" && target.clears() == 1), true)
				}
			}
		}
	})
}

func TestAClearThatFailsIsQueued(t *testing.T) {
	bubble(t, func(t *testing.T) {
		data, pages, cdn := new(spy).fail(errDown), new(spy), new(spy)
		_, err := newPurger(t, Options{}, data, pages, onlyPurges(cdn)).Clear(t.Context())
		matches(t, err, ErrQueued)
		time.Sleep(time.Minute)
		data.fail(nil)
		time.Sleep(time.Minute)
		equal(t, "clears", []int{data.clears(), pages.clears(), cdn.tries()}, []int{1, 2, 0})
	})
}

// Three caches in a row copy from each other at random while they fail at random.
// Once all work again, none may hold a value that is older than the source's.
func TestNoCacheStaysStaleAfterRandomFaults(t *testing.T) {
	for seed := range uint64(40) {
		synctest.Test(t, func(t *testing.T) {
			random := rand.New(rand.NewPCG(seed, 6))
			var mu sync.Mutex
			layers := []map[string]int{{}, {}, {}, {}} // the source, then the caches
			down := make([]bool, len(layers))
			var stages []Stage
			for i := 1; i < len(layers); i++ {
				stages = append(stages, Stage{{Target: new(spy).on(func(_ context.Context, tags []string) error {
					defer time.Sleep(20 * time.Millisecond) // the reply's way back
					mu.Lock()
					defer mu.Unlock()
					if down[i] {
						return errDown
					} else if tags == nil {
						clear(layers[i])
					}
					for _, tag := range tags {
						delete(layers[i], tag)
					}
					return nil
				})}})
			}
			p := newPurger(t, Options{Stages: stages, QueueSize: 3})
			for step := range 100 {
				tag := fmt.Sprint(random.IntN(5))
				mu.Lock()
				down[1+random.IntN(3)] = step < 80 && random.IntN(3) == 0
				if step == 80 {
					clear(down)
				}
				if step < 80 {
					layers[0][tag]++
				}
				for i := 1; i < len(layers); i++ {
					filled := maps.Clone(layers[i-1])
					maps.Copy(filled, layers[i])
					layers[i] = filled
				}
				mu.Unlock()
				if step < 80 {
					go func() { _, _ = p.Purge(context.Background(), tag) }()
				}
				time.Sleep(time.Duration(random.IntN(100)) * time.Millisecond)
			}
			_, err := p.Close(context.Background())
			check(t, err)
			for i, layer := range layers {
				for tag, value := range layer {
					if value != layers[0][tag] {
						t.Errorf("seed %d: cache %d has version %d of %s, not %d", seed, i, value, tag, layers[0][tag])
					}
				}
			}
		})
	}
}
