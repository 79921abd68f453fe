package tagevict_test

import (
	"context"
	"fmt"
	"math/rand/v2"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/versioned"
	"github.com/tagevict/tagevict/versioned/kv"
)

const storeTimeout = 5 * time.Second

// silence is a call to a server that does not answer.
func silence(ctx context.Context) error {
	select {
	case <-ctx.Done():
		return ctx.Err()
	case <-time.After(storeTimeout):
		return tagevict.ErrUnavailable
	}
}

func TestOutageCostsOneTimeoutIsReportedAndEnds(t *testing.T) {
	for _, points := range [][]string{{"read", "acquire", "write", "release"}, {"acquire", "write", "release"}} {
		staged(t, func(w world) {
			c, store := w.process(tagevict.Options{})
			for _, point := range points {
				store.On(point, silence)
			}
			start := time.Now()
			for i := range 100 {
				loads(w, c, fmt.Sprint(i), gives("v"), "v")
				equal(w, "batch", (&batches{}).get(w, c, "a", "b"), "map[a:A b:B]")
				time.Sleep(time.Second)
			}
			equal(w, "time spent waiting", time.Since(start)-100*time.Second, storeTimeout)
			equal(w, "log lines", w.log.count(tagevict.ErrUnavailable.Error()), 1)

			for _, point := range points {
				store.On(point, nil)
			}
			time.Sleep(storeTimeout + time.Second)
			for i := range 100 {
				loads(w, c, fmt.Sprint(i), gives("v"), "v")
				holds(w, c, fmt.Sprint(i), "v")
			}
		})
	}
}

func TestOutageIsNoticedByCallersWithShortDeadlines(t *testing.T) {
	staged(t, func(w world) {
		c, store := w.process(tagevict.Options{})
		store.On("read", silence)
		var failures int
		for range 20 {
			ctx, cancel := context.WithTimeout(w.Context(), 600*time.Millisecond)
			if _, err := c.GetOrLoad(ctx, "k", gives("v")); err != nil {
				failures++
			}
			cancel()
		}
		equal(w, "calls that ran out of time", failures, 3)
		equal(w, "log lines", w.log.count("deadlines"), 1)
	})
}

func TestOneCallersDeadlineIsNoOutage(t *testing.T) {
	staged(t, func(w world) {
		c, _ := w.process(tagevict.Options{})
		ctx, cancel := context.WithTimeout(w.Context(), 0)
		defer cancel()
		begin(ctx, c, "k", gives("v")).fails(w, context.DeadlineExceeded)
		loads(w, c, "k", gives("v"), "v")
		holds(w, c, "k", "v")
		equal(w, "log lines", w.log.count(""), 0)
	})
}

func TestLoadsAreSharedDuringAnOutageButNeverWithLaterCallers(t *testing.T) {
	staged(t, func(w world) {
		c, store := w.process(tagevict.Options{})
		store.Fail("read", tagevict.ErrUnavailable)
		first, second := newGate(), newGate()
		leader := begin(w.Context(), c, "k", first.before(gives("old")))
		var late []*call
		for range 20 {
			late = append(late, begin(w.Context(), c, "k", second.before(gives("new"))))
		}
		first.open()
		synctest.Wait()
		second.open()
		leader.gives(w, "old")
		for _, caller := range late {
			caller.gives(w, "new")
		}
		equal(w, "loads for the later callers", second.entered.Load(), 1)
	})
}

func TestStoreThatRefusesFillsStillLetsCallersLoad(t *testing.T) {
	for _, point := range []string{"acquire", "write"} {
		for cause, lines := range map[error]int{tagevict.ErrFull: 1, tagevict.ErrDenied: 1, tagevict.ErrReadOnly: 0} {
			staged(t, func(w world) {
				c, store := w.process(tagevict.Options{MemoryBytes: 1 << 20})
				store.Fail(point, cause)
				start := time.Now()
				loads(w, c, "k", gives("first"), "first")
				loads(w, c, "k", gives("second"), "second")
				equal(w, "time spent waiting", time.Since(start), 0)
				equal(w, "log lines", w.log.count(cause.Error()), lines)
			})
		}
	}
}

func TestOnlyGetOrLoadHidesAFailureOfTheStore(t *testing.T) {
	staged(t, func(w world) {
		ctx := w.Context()
		c, store := w.process(tagevict.Options{})
		for _, point := range []string{"read", "write", "invalidate"} {
			store.Fail(point, tagevict.ErrUnavailable)
		}
		loads(w, c, "k", gives("v"), "v")
		_, _, get := c.Get(ctx, "k")
		_, purged := c.Purge(ctx, "t")
		for _, err := range []error{get, purged, c.Set(ctx, "k", "v", 0), c.Delete(ctx, "k")} {
			is(w, err, tagevict.ErrUnavailable)
		}
		store.On("invalidate", nil)
		purge(w, c, "t") // tried although the store still counts as down
	})
}

func TestCachesOfOneStorePayOneTimeoutBetweenThem(t *testing.T) {
	for _, earlierMisses := range []int{0, 20} { // after 20, the first call is for a lease
		staged(t, func(w world) {
			first, store := w.process(tagevict.Options{})
			for i := range earlierMisses {
				loads(w, first, fmt.Sprint(i), gives("v"), "v")
			}
			store.On("read", silence)
			store.On("acquire", silence)
			start := time.Now()
			loads(w, first, "k", gives("v"), "v")
			for i := range 3 {
				loads(w, open[string](w, store, tagevict.Options{Prefix: fmt.Sprint(i)}), "k", gives("v"), "v")
			}
			equal(w, "time spent waiting", time.Since(start), storeTimeout)
		})
	}
}

// partlyFailed is a backend that fails every call with a key of the word "bad".
type partlyFailed struct {
	kv.Backend
	fault  func(context.Context) error
	healed atomic.Bool
}

func (b *partlyFailed) Get(ctx context.Context, keys []string) ([][]byte, error) {
	if !b.healed.Load() && strings.Contains(strings.Join(keys, " "), "bad") {
		return nil, b.fault(ctx)
	}
	return b.Backend.Get(ctx, keys)
}

func TestPartlyFailedBackendCostsOnlyItsOwnKeys(t *testing.T) {
	for name, fault := range map[string]func(context.Context) error{
		"refused": func(context.Context) error { return errSource },
		"silent":  silence,
	} {
		t.Run(name, func(t *testing.T) {
			staged(t, func(w world) {
				backend := &partlyFailed{Backend: w.backend, fault: fault}
				store, err := versioned.NewStoreOn(backend, versioned.Options{})
				check(w, err)
				w.Cleanup(func() { store.Close() })
				c := open[string](w, store, tagevict.Options{Logger: w.logger()})
				for i := range 100 {
					loads(w, c, fmt.Sprint(i), gives("cached"), "cached")
				}
				loads(w, c, "bad", gives("loaded"), "loaded")
				synctest.Wait()
				for i := range 100 {
					start, bad := time.Now(), fmt.Sprint("bad", i)
					loads(w, c, bad, gives("loaded"), "loaded")
					loads(w, c, bad, gives("loaded"), "loaded")
					equal(w, "a failed key cost more than one short timeout", time.Since(start) > 250*time.Millisecond, false)
					loads(w, c, fmt.Sprint(i), gives("loaded"), "cached")
				}
				equal(w, "batch", (&batches{}).get(w, c, "1", "bad one", "2", "new"), "map[1:cached 2:cached bad one:BAD ONE new:NEW]")
				holds(w, c, "new", "NEW")

				backend.healed.Store(true)
				time.Sleep(3 * time.Second)
				loads(w, c, "bad7", gives("stored"), "stored")
				holds(w, c, "bad7", "stored")
			})
		})
	}
}

// meter measures how many loaders run at once.
type meter struct {
	mu        sync.Mutex
	now, peak int
}

func (m *meter) around(load loader) loader {
	add := func(n int) {
		m.mu.Lock()
		defer m.mu.Unlock()
		m.now += n
		m.peak = max(m.peak, m.now)
	}
	return func(ctx context.Context, fill *tagevict.Fill) (string, error) {
		add(1)
		defer add(-1)
		return load(ctx, fill)
	}
}

func TestMaxLoadsBoundsLoadersWithTheStoreUpOrDown(t *testing.T) {
	for _, fault := range []error{nil, tagevict.ErrUnavailable} {
		staged(t, func(w world) {
			c, store := w.process(tagevict.Options{MaxLoads: 3})
			store.Fail("read", fault)
			var m meter
			var calls []*call
			start := time.Now()
			for i := range 30 {
				calls = append(calls, begin(w.Context(), c, fmt.Sprint(i), m.around(slowly(gives("v")))))
			}
			for range 20 { // these share the load of a key that is queued
				calls = append(calls, begin(w.Context(), c, "29", nil))
			}
			for _, call := range calls {
				call.gives(w, "v")
			}
			equal(w, "loaders at once", m.peak, 3)
			equal(w, "time taken", time.Since(start), 10*time.Second)
		})
	}
}

func TestCallerInTheQueueKeepsItsDeadlineAndHoldsUpNoOne(t *testing.T) {
	staged(t, func(w world) {
		c, _ := w.process(tagevict.Options{MaxLoads: 1})
		other, _ := w.process(tagevict.Options{})
		loads(w, c, "hit", gives("v"), "v")
		g := newGate()
		holder := begin(w.Context(), c, "slow", g.before(gives("v")))
		ctx, cancel := context.WithTimeout(w.Context(), time.Second)
		defer cancel()
		start := time.Now()
		impatient, queued := begin(ctx, c, "a", nil), begin(w.Context(), c, "b", nil)
		loads(w, c, "hit", nil, "v")
		loads(w, other, "b", gives("from elsewhere"), "from elsewhere")
		impatient.fails(w, context.DeadlineExceeded)
		equal(w, "time spent waiting", time.Since(start), time.Second)
		g.open()
		holder.gives(w, "v")
		queued.gives(w, "from elsewhere")

		<-begin(w.Context(), c, "panic", func(context.Context, *tagevict.Fill) (string, error) { panic("boom") }).done
		begin(w.Context(), c, "hung", newGate().before(nil))
		equal(w, "a slot was lost", time.Since(start), time.Second)
		begin(w.Context(), c, "no deadline", nil).fails(w, context.DeadlineExceeded)
	})
}

func TestCallersGoBeforeRefreshes(t *testing.T) {
	staged(t, func(w world) {
		c, _ := expired(w, tagevict.Options{StaleWhileRevalidate: time.Hour, MaxLoads: 1}, time.Second)
		order := make(chan string, 10)
		noting := func(name string) loader {
			return slowly(func(context.Context, *tagevict.Fill) (string, error) { order <- name; return name, nil })
		}
		begin(w.Context(), c, "a", noting("first"))
		begin(w.Context(), c, "k", noting("refresh")).gives(w, "old")
		begin(w.Context(), c, "k", noting("second refresh")).gives(w, "old")
		begin(w.Context(), c, "b", noting("second"))
		begin(w.Context(), c, "c", noting("third"))
		time.Sleep(10 * time.Second)
		equal(w, "loads", len(order), 4)
		equal(w, "order", fmt.Sprintln(<-order, <-order, <-order, <-order), "first second third refresh\n")
	})
}

func TestNestedLoadsShareTheirOuterLoadsSlot(t *testing.T) {
	staged(t, func(w world) {
		c, _ := w.process(tagevict.Options{MaxLoads: 1})
		var m meter
		loads(w, c, "page", func(ctx context.Context, _ *tagevict.Fill) (string, error) {
			var wg sync.WaitGroup
			for i := range 10 {
				wg.Go(func() {
					_, _ = c.GetOrLoad(ctx, fmt.Sprint(i), reads(c, fmt.Sprint("part", i), m.around(slowly(gives("v")))))
				})
			}
			wg.Wait()
			return "page", nil
		}, "page")
		equal(w, "innermost loaders at once", m.peak, 1)
		holds(w, c, "page", "page")
	})
}

// The keys form levels, and a loader reads keys of lower ones, in either cache. So
// there is no cycle of keys, but the caches wait for each other's slots.
func TestNestedLoadsUnderMaxLoadsNeverDeadlock(t *testing.T) {
	for seed := range uint64(100) {
		staged(t, func(w world) {
			random, store := rand.New(rand.NewPCG(seed, 0)), w.store()
			var caches []*cache
			for range 2 {
				// A long lease rules out the timeout that breaks cycles between processes.
				caches = append(caches, open[string](w, store, tagevict.Options{MaxLoads: 1 + random.IntN(2), LeaseTTL: time.Hour}))
			}
			const keys = 24
			var home [keys]*cache
			var load [keys]loader
			for i := range keys {
				home[i] = caches[random.IntN(2)]
				parts, pause := random.Perm(i)[:min(i, random.IntN(3))], time.Duration(random.IntN(5))*time.Millisecond
				load[i] = func(ctx context.Context, _ *tagevict.Fill) (string, error) {
					time.Sleep(pause)
					var group errgroup.Group
					for _, part := range parts {
						group.Go(func() error { _, err := home[part].GetOrLoad(ctx, fmt.Sprint(part), load[part]); return err })
					}
					return "v", group.Wait()
				}
			}
			ctx, cancel := context.WithTimeout(w.Context(), time.Minute)
			defer cancel()
			var calls []*call
			for _, i := range random.Perm(keys) {
				calls = append(calls, begin(ctx, home[i], fmt.Sprint(i), load[i]))
			}
			for _, call := range calls {
				if <-call.done; call.err != nil {
					w.Errorf("seed %d: %v", seed, call.err)
				}
			}
		})
	}
}

func TestSlotStaysTakenWhileALoadThatBorrowedItRuns(t *testing.T) {
	staged(t, func(w world) {
		c, _ := w.process(tagevict.Options{MaxLoads: 1})
		first, product, next := newGate(), newGate(), newGate()
		ctx, cancel := context.WithCancel(w.Context())
		page := begin(ctx, c, "page", first.before(reads(c, "product", nil)))
		begin(w.Context(), c, "product", product.before(gives("v")))
		begin(w.Context(), c, "next", next.before(gives("v")))
		first.open()
		synctest.Wait()
		equal(w, "loads of the product that the page waits for", product.entered.Load(), 1)
		cancel()
		page.fails(w, context.Canceled)
		synctest.Wait()
		equal(w, "loads beside it", next.entered.Load(), 0)
		product.open()
		synctest.Wait()
		equal(w, "loads after it", next.entered.Load(), 1)
	})
}

func TestNestedLoadsThatOutliveTheirOuterLoadStayWithinMaxLoads(t *testing.T) {
	staged(t, func(w world) {
		c, _ := w.process(tagevict.Options{MaxLoads: 1})
		var m meter
		var prefetches sync.WaitGroup
		for page := range 3 {
			loads(w, c, fmt.Sprint("page", page), func(ctx context.Context, _ *tagevict.Fill) (string, error) {
				for i := range 5 {
					prefetches.Go(func() { _, _ = c.GetOrLoad(ctx, fmt.Sprint(page, i), m.around(slowly(gives("v")))) })
				}
				synctest.Wait()
				return "page", nil
			}, "page")
		}
		prefetches.Wait()
		equal(w, "loaders at once", m.peak, 1)
		holds(w, c, "2 4", "v")
	})
}
