package tagevict_test

import (
	"context"
	"fmt"
	"math/rand/v2"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/tagevict/tagevict"
)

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
			store.Fail("acquire", fault)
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
				caches = append(caches, open[string](w, store, tagevict.Options{MaxLoads: 1 + random.IntN(2)}))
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
			ctx, cancel := context.WithTimeout(w.Context(), 10*time.Minute)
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
		page := begin(ctx, c, "page", first.before(func(ctx context.Context, _ *tagevict.Fill) (string, error) {
			go func() { _, _ = c.GetOrLoad(context.WithoutCancel(ctx), "product", product.before(gives("v"))) }()
			<-ctx.Done()
			return "", ctx.Err()
		}))
		begin(w.Context(), c, "product", nil)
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

func TestNestedReadDoesNotWaitForACallerThatIsQueuedForItsSlot(t *testing.T) {
	staged(t, func(w world) {
		c, _ := w.process(tagevict.Options{MaxLoads: 1})
		g, start := newGate(), time.Now()
		page := begin(w.Context(), c, "page", g.before(reads(c, "product", gives("v"))))
		queued := begin(w.Context(), c, "product", nil)
		g.open()
		page.gives(w, "<v>")
		queued.gives(w, "v")
		equal(w, "time spent waiting", time.Since(start), 0)
	})
}
