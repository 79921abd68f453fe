package tagevict_test

import (
	"context"
	"fmt"
	"runtime"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/tagevict/tagevict"
	contract "github.com/tagevict/tagevict/internal/store"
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
		_, err := store.Backend().Invalidate(t.Context(), contract.Change{All: true})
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
				resume := store.Hold("acquire")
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
					store.On("after read", func(ctx context.Context) error {
						store.On("after read", nil)
						return other.Set(ctx, "k", "old", 0, "t")
					})
				}
				resume := store.Hold(point)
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

func TestHotTagCostsLittleMoreThanALoadAndStillSharesLoads(t *testing.T) {
	staged(t, func(w world) {
		const loadTime, reads = 50 * time.Millisecond, 400
		var caches []*cache
		for range 4 {
			c, _ := w.process(tagevict.Options{})
			caches = append(caches, c)
		}
		var loaded atomic.Int64
		load := func(_ context.Context, fill *tagevict.Fill) (string, error) {
			loaded.Add(1)
			fill.Tag("hot")
			time.Sleep(loadTime)
			return "v", nil
		}
		var wg sync.WaitGroup
		took := make([]time.Duration, 2*reads)
		for i := range took {
			if i == reads {
				loaded.Store(0)
			}
			wg.Go(func() {
				start := time.Now()
				_, _ = caches[i%4].GetOrLoad(w.Context(), "k", load)
				took[i] = time.Since(start)
			})
			for range 2 {
				time.Sleep(10 * time.Millisecond)
				purge(w, caches[0], "hot")
			}
		}
		wg.Wait()
		if median := slices.Sorted(slices.Values(took[reads:]))[reads/2]; median > 80*time.Millisecond || loaded.Load() > reads*7/10 {
			w.Fatalf("the median read takes %v, with %d loads for %d reads", median, loaded.Load(), reads)
		}
	})
}

func TestErrorFromBeforeACallIsNotItsAnswer(t *testing.T) {
	staged(t, func(w world) {
		c, store := w.process(tagevict.Options{})
		g := newGate()
		resume := store.Hold("acquire")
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
		equal(w, "store calls besides reads", strings.Join(strings.Fields(strings.ReplaceAll(store.Drain(), "read", "")), " "), "acquire write")
	})
}

func TestSlowHolderKeepsItsLease(t *testing.T) {
	oneAndTwoProcesses(t, func(w world, c, other *cache) {
		g := newGate()
		holder := begin(w.Context(), c, "k", g.before(gives("slow")))
		waiter := begin(w.Context(), other, "k", gives("impatient"))
		time.Sleep(59 * time.Second)
		g.open()
		holder.gives(w, "slow")
		waiter.gives(w, "slow")
	})
}

func TestHungLoaderHoldsItsKeyForAMinute(t *testing.T) {
	oneAndTwoProcesses(t, func(w world, c, other *cache) {
		start := time.Now()
		begin(w.Context(), c, "k", newGate().before(nil))
		loads(w, other, "k", gives("taken over"), "taken over")
		equal(w, "time until the takeover", time.Since(start).Truncate(time.Second), time.Minute)
		holds(w, c, "k", "taken over")
	})
}

func TestLoadThatOutlastsItsLeaseIsStoredIfItPassesTheFence(t *testing.T) {
	for purged, want := range map[string]string{"unrelated": "slow", "t": nothing} {
		staged(t, func(w world) {
			c, _ := w.process(tagevict.Options{})
			g := newGate()
			slow := begin(w.Context(), c, "k", g.before(gives("slow", "t")))
			time.Sleep(2 * time.Minute)
			purge(w, c, purged)
			g.open()
			slow.gives(w, "slow")
			holds(w, c, "k", want)
		})
	}
}

func TestOnlyWaitersWithoutADeadlineGiveUp(t *testing.T) {
	staged(t, func(w world) {
		c, _ := w.process(tagevict.Options{MaxLoads: 1})
		g := newGate()
		patient, cancel := context.WithTimeout(w.Context(), time.Hour)
		defer cancel()
		begin(w.Context(), c, "slow", g.before(gives("v")))
		stayer := begin(patient, c, "a", gives("v"))
		start := time.Now()
		follower, queued := begin(w.Context(), c, "a", nil), begin(w.Context(), c, "b", nil)
		follower.fails(w, context.DeadlineExceeded)
		queued.fails(w, context.DeadlineExceeded)
		equal(w, "time spent waiting", time.Since(start), 5*time.Minute)
		g.open()
		stayer.gives(w, "v")
	})
}

func TestOneWaiterTakesOverFromASilentHolder(t *testing.T) {
	staged(t, func(w world) {
		options := tagevict.Options{LeaseTTL: time.Second}
		c, store := w.process(options)
		store.Fail("renew", tagevict.ErrUnavailable)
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
		resume := store.Hold("acquire")
		leader := begin(ctx, c, "k", newGate().before(gives("cancelled")))
		early := begin(w.Context(), c, "k", gives("v"))
		resume()
		synctest.Wait()
		cancel()
		leader.fails(w, context.Canceled)
		early.gives(w, "v")
	})
}

func TestCancellationLeavesNoLeaseBehind(t *testing.T) {
	for _, point := range []string{"after acquire", "write"} {
		staged(t, func(w world) {
			c, store := w.process(tagevict.Options{})
			ctx, cancel := context.WithCancel(w.Context())
			store.On(point, silence)
			leader := begin(ctx, c, "k", gives("first"))
			store.On(point, nil)
			cancel()
			<-leader.done
			start := time.Now()
			loads(w, c, "k", gives("second"), "second")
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
			resume := store.Hold("acquire")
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
			_, err := c.Purge(context.WithoutCancel(ctx), "t")
			time.Sleep(loadTime)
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

func TestOverlappingBatchesLoadEachKeyOnce(t *testing.T) {
	oneAndTwoProcesses(t, func(w world, c, other *cache) {
		finish := make(chan struct{})
		first := batches{during: func(context.Context, map[string]*tagevict.Fill) error { <-finish; return nil }}
		var second batches
		var wg sync.WaitGroup
		var got string
		wg.Go(func() { first.get(w, c, "a", "b") })
		synctest.Wait()
		wg.Go(func() { got = second.get(w, other, "c", "b", "a") })
		synctest.Wait()
		close(finish)
		wg.Wait()
		equal(w, "values", got, "map[a:A b:B c:C]")
		equal(w, "loads", fmt.Sprint(first.calls, second.calls), "[a,b] [c]")
	})
}

func TestBatchOverUndecodableEntriesLeavesNoLeaseOnAFreshOne(t *testing.T) {
	staged(t, func(w world) {
		ctx := w.Context()
		store := w.store()
		numbers := open[int](w, store, tagevict.Options{Logger: w.logger()})
		setRaw(w, store, "bad", "x")
		store.On("after read", func(ctx context.Context) error { return numbers.Set(ctx, "late", 7, 0, "t") })
		got, err := numbers.GetOrLoadMany(ctx, []string{"bad", "late"}, func(context.Context, []string, map[string]*tagevict.Fill) (map[string]int, error) {
			return map[string]int{"bad": 1, "late": 2}, nil
		})
		check(w, err)
		equal(w, "values", fmt.Sprint(got), "map[bad:1 late:7]")
		found, err := store.Backend().Lease(ctx, []string{"late"}, time.Second)
		check(w, err)
		equal(w, "the lease is free", found[0].Leased, true)
	})
}

func TestManyWaitsNoLongerForSeveralKeysThanForOne(t *testing.T) {
	staged(t, func(w world) {
		c, _ := w.process(tagevict.Options{MaxLoads: 1})
		patient, cancel := context.WithTimeout(w.Context(), time.Hour)
		defer cancel()
		begin(patient, c, "slow", newGate().before(nil))
		keys := []string{"a", "b", "c"}
		for _, key := range keys {
			begin(patient, c, key, gives("v"))
		}
		start := time.Now()
		_, err := c.GetOrLoadMany(w.Context(), keys, (&batches{}).load)
		is(w, err, context.DeadlineExceeded)
		equal(w, "time spent waiting", time.Since(start), 5*time.Minute)
	})
}

func TestManyTakesWhatLandedDuringItsOwnLongLoad(t *testing.T) {
	staged(t, func(w world) {
		c, _ := w.process(tagevict.Options{})
		g := newGate()
		keys := []string{"own"}
		for i := range 40 {
			keys = append(keys, fmt.Sprint(i))
			begin(w.Context(), c, fmt.Sprint(i), g.before(gives("v")))
		}
		b := batches{during: func(context.Context, map[string]*tagevict.Fill) error {
			g.open()
			time.Sleep(6 * time.Minute)
			return nil
		}}
		values, err := c.GetOrLoadMany(w.Context(), keys, b.load)
		check(w, err)
		equal(w, "values", len(values), len(keys))
	})
}

func TestHungLoaderLosesItsLeaseWithItsCallersContext(t *testing.T) {
	oneAndTwoProcesses(t, func(w world, c, other *cache) {
		ctx, cancel := context.WithTimeout(w.Context(), time.Second)
		defer cancel()
		start, resume := time.Now(), make(chan struct{})
		hung := begin(ctx, c, "k", func(_ context.Context, fill *tagevict.Fill) (string, error) {
			<-resume
			return fmt.Sprint("cacheable: ", fill.Cacheable()), nil
		})
		defer func() {
			close(resume)
			hung.gives(w, "cacheable: false")
			holds(w, c, "k", "taken over")
		}()
		begin(w.Context(), other, "k", gives("taken over")).gives(w, "taken over")
		equal(w, "time until the takeover", time.Since(start).Truncate(100*time.Millisecond), time.Second)
	})
}

func TestHungRefreshIsReplaced(t *testing.T) {
	staged(t, func(w world) {
		c, _ := expired(w, revalidating, time.Second)
		resume := make(chan struct{})
		defer close(resume)
		loads(w, c, "k", func(context.Context, *tagevict.Fill) (string, error) { <-resume; return "late", nil }, "old")
		time.Sleep(61 * time.Second)
		begin(w.Context(), c, "k", gives("new")).gives(w, "old")
		holds(w, c, "k", "new")
	})
}
