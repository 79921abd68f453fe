package tagevict_test

import (
	"context"
	"fmt"
	"runtime"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/tagevict/tagevict"
)

// oneAndTwoProcesses runs test with other as c itself and as a cache elsewhere.
func oneAndTwoProcesses(t *testing.T, test func(w world, c, other *cache)) {
	t.Run("one process", func(t *testing.T) {
		staged(t, func(w world) {
			c, _ := w.process(tagevict.Options{})
			test(w, c, c)
		})
	})
	t.Run("two processes", func(t *testing.T) {
		staged(t, func(w world) {
			c, _ := w.process(tagevict.Options{})
			other, _ := w.process(tagevict.Options{})
			test(w, c, other)
		})
	})
}

// invalidations each outdate the key "k" with the tag "t", and give what a later
// GetOrLoad with a loader of "new" must return.
var invalidations = map[string]func(t testing.TB, c *cache, store tagevict.Store) string{
	"purge": func(t testing.TB, c *cache, _ tagevict.Store) string {
		purge(t, c, "t")
		return "new"
	},
	"delete": func(t testing.TB, c *cache, _ tagevict.Store) string {
		check(t, c.Delete(t.Context(), "k"))
		return "new"
	},
	"set": func(t testing.TB, c *cache, _ tagevict.Store) string {
		check(t, c.Set(t.Context(), "k", "set", 0))
		return "set"
	},
	"clear": func(t testing.TB, _ *cache, store tagevict.Store) string {
		_, err := store.Invalidate(t.Context(), tagevict.InvalidateRequest{All: true})
		check(t, err)
		return "new"
	},
}

func TestRefusedFillGoesOnlyToCallersFromBeforeTheLoad(t *testing.T) {
	for name, invalidate := range invalidations {
		t.Run(name, func(t *testing.T) {
			staged(t, func(w world) {
				c, store := w.process(tagevict.Options{MemoryBytes: 1 << 20})
				g := newGate()
				resume := store.hold("acquire")
				leader := begin(w.Context(), c, "k", g.before(gives("old", "t")))
				early := begin(w.Context(), c, "k", gives("not shared"))
				resume()
				synctest.Wait()
				want := invalidate(w, c, store)
				late := begin(w.Context(), c, "k", gives("new"))
				g.open()
				leader.gives(w, "old")
				early.gives(w, "old")
				late.gives(w, want)
				holds(w, c, "k", want)
			})
		})
	}
}

func TestCallerFromAfterTheValidatingCallDoesNotTakeItsResult(t *testing.T) {
	for _, point := range []string{"after write", "after acquire"} {
		t.Run(point, func(t *testing.T) {
			staged(t, func(w world) {
				c, store := w.process(tagevict.Options{})
				other, _ := w.process(tagevict.Options{})
				if point == "after acquire" { // the lease request finds a hit
					store.on("after read", func(ctx context.Context) error {
						store.on("after read", nil)
						return other.Set(ctx, "k", "old", 0, "t")
					})
				}
				resume := store.hold(point)
				leader := begin(w.Context(), c, "k", gives("old", "t"))
				purge(w, other, "t")
				late := begin(w.Context(), c, "k", gives("new"))
				resume()
				leader.gives(w, "old")
				late.gives(w, "new")
			})
		})
	}
}

func TestErrorFromBeforeACallIsNotItsAnswer(t *testing.T) {
	staged(t, func(w world) {
		c, store := w.process(tagevict.Options{})
		g := newGate()
		resume := store.hold("acquire")
		leader := begin(w.Context(), c, "k", g.before(fails(errSource)))
		early := begin(w.Context(), c, "k", gives("not shared"))
		resume()
		synctest.Wait()
		late := begin(w.Context(), c, "k", gives("created since"))
		g.open()
		leader.fails(w, errSource)
		early.fails(w, errSource)
		late.gives(w, "created since")
	})
}

func TestCallersOfAProcessShareOneLoadAndNoMemory(t *testing.T) {
	staged(t, func(w world) {
		store := w.store()
		c := open[[]byte](w, store, tagevict.Options{})
		var wg sync.WaitGroup
		got := make([][]byte, 100)
		for i := range got {
			wg.Go(func() {
				got[i], _ = c.GetOrLoad(w.Context(), "k", func(context.Context, *tagevict.Fill) ([]byte, error) {
					time.Sleep(time.Second)
					return []byte{0}, nil
				})
				got[i][0]++
			})
		}
		wg.Wait()
		for _, value := range got {
			equal(w, "a caller's own copy", value[0], 1)
		}
		equal(w, "store calls besides reads", strings.Join(strings.Fields(strings.ReplaceAll(store.drain(), "read", "")), " "), "acquire write")
	})
}

func TestSlowHolderKeepsItsLease(t *testing.T) {
	oneAndTwoProcesses(t, func(w world, c, other *cache) {
		g := newGate()
		holder := begin(w.Context(), c, "k", g.before(gives("slow")))
		waiter := begin(w.Context(), other, "k", gives("impatient"))
		time.Sleep(time.Minute)
		g.open()
		holder.gives(w, "slow")
		waiter.gives(w, "slow")
	})
}

func TestOnlyWaitersWithoutADeadlineGiveUpOnASlowHolder(t *testing.T) {
	oneAndTwoProcesses(t, func(w world, c, other *cache) {
		g := newGate()
		patient, cancel := context.WithTimeout(w.Context(), time.Hour)
		defer cancel()
		holder := begin(w.Context(), c, "k", g.before(gives("slow")))
		first := begin(w.Context(), other, "k", g.before(gives("impatient")))
		time.Sleep(time.Minute)
		second := begin(w.Context(), other, "k", g.before(gives("impatient")))
		stayer := begin(patient, other, "k", g.before(gives("impatient")))
		start := time.Now()
		first.fails(w, context.DeadlineExceeded)
		second.fails(w, context.DeadlineExceeded)
		equal(w, "the second's wait", time.Since(start).Round(time.Second), 5*time.Minute)
		time.Sleep(time.Minute)
		g.open()
		holder.gives(w, "slow")
		stayer.gives(w, "slow")
		equal(w, "loads", g.entered.Load(), 1)
		holds(w, other, "k", "slow")
	})
}

func TestOneWaiterTakesOverFromASilentHolder(t *testing.T) {
	staged(t, func(w world) {
		options := tagevict.Options{LeaseTTL: time.Second}
		c, store := w.process(options)
		store.fail("renew", tagevict.ErrUnavailable)
		stuck, next := newGate(), newGate()
		holder := begin(w.Context(), c, "k", stuck.before(gives("late")))
		var waiters []*call
		for range 4 {
			other, _ := w.process(options)
			waiters = append(waiters, begin(w.Context(), other, "k", next.before(gives("taken over"))))
		}
		time.Sleep(900 * time.Millisecond)
		equal(w, "loads within the lease", next.entered.Load(), 0)
		time.Sleep(10 * time.Second)
		next.open()
		for _, waiter := range waiters {
			waiter.gives(w, "taken over")
		}
		equal(w, "loads", next.entered.Load(), 1)
		stuck.open()
		holder.gives(w, "late")
	})
}

func TestCancellationFailsOnlyItsOwnCaller(t *testing.T) {
	oneAndTwoProcesses(t, func(w world, c, other *cache) {
		g := newGate()
		leaderCtx, cancelLeader := context.WithCancel(w.Context())
		waiterCtx, cancelWaiter := context.WithCancel(w.Context())
		leader := begin(leaderCtx, c, "k", g.before(gives("cancelled")))
		quitter := begin(waiterCtx, other, "k", gives("cancelled"))
		stayer := begin(w.Context(), other, "k", gives("v"))
		start := time.Now()
		cancelWaiter()
		quitter.fails(w, context.Canceled)
		cancelLeader()
		leader.fails(w, context.Canceled)
		stayer.gives(w, "v")
		equal(w, "waited for the lease to lapse", time.Since(start) > time.Second, false)
	})
}

func TestCancelledLeaderDoesNotFailCallersFromBeforeItsLoad(t *testing.T) {
	staged(t, func(w world) {
		c, store := w.process(tagevict.Options{})
		ctx, cancel := context.WithCancel(w.Context())
		resume := store.hold("acquire")
		leader := begin(ctx, c, "k", newGate().before(gives("cancelled")))
		early := begin(w.Context(), c, "k", gives("v"))
		resume()
		synctest.Wait()
		cancel()
		leader.fails(w, context.Canceled)
		early.gives(w, "v")
	})
}

func TestCancellationLosesNeitherALeaseNorALoadedValue(t *testing.T) {
	for point, want := range map[string]string{"after acquire": "second", "write": "first"} {
		staged(t, func(w world) {
			c, store := w.process(tagevict.Options{})
			ctx, cancel := context.WithCancel(w.Context())
			resume := store.hold(point)
			leader := begin(ctx, c, "k", gives("first"))
			cancel()
			<-leader.done
			resume()
			start := time.Now()
			loads(w, c, "k", gives("second"), want)
			equal(w, "waited for the lease to lapse", time.Since(start) > time.Second, false)
		})
	}
}

func TestLoaderThatDoesNotReturnLeavesNoOneWaiting(t *testing.T) {
	for name, end := range map[string]func(){"panic": func() { panic("boom") }, "Goexit": runtime.Goexit} {
		t.Run(name, func(t *testing.T) {
			oneAndTwoProcesses(t, func(w world, c, other *cache) {
				g := newGate()
				leader := begin(w.Context(), c, "k", g.before(func(context.Context, *tagevict.Fill) (string, error) { end(); return "", nil }))
				waiter := begin(w.Context(), other, "k", gives("v"))
				start := time.Now()
				g.open()
				waiter.gives(w, "v")
				equal(w, "waited for the lease to lapse", time.Since(start) > time.Second, false)
				<-leader.done
				equal(w, "the panic reached the loader's caller", leader.panicked == "boom", name == "panic")
			})
		})
	}
}

func TestDeclinedResultIsNotSharedAndWaitersLoadAtOnce(t *testing.T) {
	for _, failure := range []error{nil, errSource} {
		staged(t, func(w world) {
			c, store := w.process(tagevict.Options{})
			resume := store.hold("acquire")
			leader := begin(w.Context(), c, "k", func(_ context.Context, fill *tagevict.Fill) (string, error) {
				fill.Skip()
				return "secret", failure
			})
			g := newGate()
			var waiters []*call
			for i := range 10 {
				waiters = append(waiters, begin(w.Context(), c, "k", g.before(declines(fmt.Sprint(i)))))
			}
			resume()
			synctest.Wait()
			leader.fails(w, failure)
			equal(w, "loaders running at once", g.entered.Load(), 10)
			g.open()
			for i, waiter := range waiters {
				waiter.gives(w, fmt.Sprint(i))
			}
		})
	}
}

func TestEveryCallerGetsACurrentAnswerUnderConstantPurges(t *testing.T) {
	oneAndTwoProcesses(t, func(w world, c, other *cache) {
		const loadTime = time.Second
		refused := func(ctx context.Context, fill *tagevict.Fill) (string, error) {
			readAt := time.Now().Format(time.RFC3339Nano)
			fill.Tag("t")
			time.Sleep(loadTime)
			_, err := c.Purge(context.WithoutCancel(ctx), "t")
			return readAt, err
		}
		ctx, stop := context.WithCancel(w.Context())
		var wg sync.WaitGroup
		defer wg.Wait()
		defer stop()
		wg.Go(func() { // takes the lease again as soon as it has lost it
			for ctx.Err() == nil {
				_, _ = c.GetOrLoad(ctx, "k", refused)
			}
		})
		for range 5 {
			time.Sleep(loadTime / 3)
			start := time.Now()
			limited, cancel := context.WithTimeout(ctx, 4*loadTime)
			got, err := other.GetOrLoad(limited, "k", refused)
			cancel()
			check(w, err)
			if readAt, _ := time.Parse(time.RFC3339Nano, got); readAt.Before(start) {
				w.Fatalf("a call from %v got a refused value from %v", start, readAt)
			}
		}
	})
}
