package tagevict_test

import (
	"context"
	"fmt"
	"testing"
	"testing/synctest"
	"time"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/testing/testserver"
	"github.com/tagevict/tagevict/tagset/tagsettest"
)

// expired returns a cache whose key "k", "old" with the tag "t", expired a while ago.
func expired(w world, options tagevict.Options, ago time.Duration) (*cache, *spy) {
	options.TTL, options.MemoryBytes = time.Minute, 1<<20
	c, store := w.process(options)
	loads(w, c, "k", gives("old", "t"), "old")
	time.Sleep(options.TTL + ago)
	return c, store
}

var revalidating = tagevict.Options{StaleWhileRevalidate: time.Hour}

func TestStaleEntryIsServedWhileOneRefreshRuns(t *testing.T) {
	staged(t, func(w world) {
		c, _ := expired(w, revalidating, time.Second)
		other, _ := w.process(revalidating)
		holds(w, c, "k", nothing)
		g := newGate()
		ctx, cancel := context.WithCancel(w.Context())
		for _, reader := range []*cache{c, c, other, other} {
			begin(ctx, reader, "k", g.before(gives("new"))).gives(w, "old")
		}
		cancel()
		time.Sleep(20 * time.Second)
		g.open()
		synctest.Wait()
		equal(w, "refreshes", g.entered.Load(), 1)
		holds(w, other, "k", "new")
	})
}

func TestEachStaleWindowHasItsOwnLength(t *testing.T) {
	for _, tc := range []struct {
		revalidate, onError, ago time.Duration
		healthy, failing         string
	}{
		{10, 0, 9, "old", "old"},
		{10, 0, 11, "new", ""},
		{0, 10, 9, "new", "old"},
		{0, 10, 11, "new", ""},
		{10, 20, 15, "new", "old"},
		{10, 20, 21, "new", ""},
		{0, 0, 1, "new", ""},
	} {
		options := tagevict.Options{StaleWhileRevalidate: tc.revalidate * time.Second, StaleOnError: tc.onError * time.Second}
		for want, load := range map[*string]loader{&tc.healthy: gives("new"), &tc.failing: fails(errSource)} {
			staged(t, func(w world) {
				c, _ := expired(w, options, tc.ago*time.Second)
				got, err := c.GetOrLoad(w.Context(), "k", load)
				if got != *want || (err != nil) != (*want == "") {
					w.Errorf("%+v: got %q, %v, want %q", tc, got, err, *want)
				}
			})
		}
	}
}

func TestReaderKeepsToItsOwnWindowOnAnEntryWithALongerOne(t *testing.T) {
	staged(t, func(w world) {
		expired(w, revalidating, time.Minute)
		strict, _ := w.process(tagevict.Options{StaleOnError: time.Second})
		begin(w.Context(), strict, "k", fails(errSource)).fails(w, errSource)
	})
}

func TestPurgedEntryIsNeverServedStale(t *testing.T) {
	staged(t, func(w world) {
		c, _ := expired(w, tagevict.Options{StaleWhileRevalidate: time.Hour, StaleOnError: time.Hour}, time.Second)
		purge(w, c, "t")
		begin(w.Context(), c, "k", fails(errSource)).fails(w, errSource)
	})
}

func TestPurgeDuringAFailingLoadCancelsStaleOnError(t *testing.T) {
	staged(t, func(w world) {
		c, _ := expired(w, tagevict.Options{StaleOnError: time.Hour}, time.Second)
		loads(w, c, "k", fails(errSource), "old")
		equal(w, "log lines with the hidden error", w.log.count(errSource.Error()), 1)
		g := newGate()
		failing := begin(w.Context(), c, "k", g.before(fails(errSource)))
		purge(w, c, "t")
		g.open()
		failing.fails(w, errSource)
	})
}

func TestBackgroundRefreshIsFenced(t *testing.T) {
	for name, invalidate := range invalidations {
		t.Run(name, func(t *testing.T) {
			staged(t, func(w world) {
				c, store := expired(w, revalidating, time.Second)
				g := newGate()
				begin(w.Context(), c, "k", g.before(gives("outdated", "t"))).gives(w, "old")
				want := invalidate(w, c, store)
				late := begin(w.Context(), c, "k", gives("new"))
				g.open()
				late.gives(w, want)
				synctest.Wait()
				holds(w, c, "k", want)
			})
		})
	}
}

func TestRefreshThatFailsPanicsOrHangsIsLoggedAndTriedAgain(t *testing.T) {
	for cause, load := range map[string]loader{
		errSource.Error():   fails(errSource),
		"boom":              func(context.Context, *tagevict.Fill) (string, error) { panic("boom") },
		"deadline exceeded": nil,
	} {
		staged(t, func(w world) {
			if load == nil {
				load = newGate().before(nil)
			}
			c, _ := expired(w, revalidating, time.Second)
			loads(w, c, "k", load, "old")
			time.Sleep(61 * time.Second)
			equal(w, "log lines with "+cause, w.log.count(cause), 1)
			begin(w.Context(), c, "k", gives("new")).gives(w, "old")
			holds(w, c, "k", "new")
		})
	}
}

func TestRefreshIsNoPartOfTheLoadThatSetItOff(t *testing.T) {
	staged(t, func(w world) {
		c, _ := expired(w, revalidating, time.Second)
		g := newGate()
		page := begin(w.Context(), c, "page", func(ctx context.Context, fill *tagevict.Fill) (string, error) {
			_, err := c.GetOrLoad(ctx, "k", gives("new", "of the refresh"))
			<-g.opened
			return fmt.Sprint(fill.Tags()), err
		})
		g.open()
		page.gives(w, "[t]")
		holds(w, c, "k", "new")
	})
}

func TestCloseEndsARefreshAndGivesUpItsLease(t *testing.T) {
	staged(t, func(w world) {
		c, _ := expired(w, revalidating, time.Second)
		begin(w.Context(), c, "k", newGate().before(nil)).gives(w, "old")
		start := time.Now()
		check(w, c.Close())
		other, _ := w.process(tagevict.Options{})
		loads(w, other, "k", gives("new"), "new")
		equal(w, "time spent waiting", time.Since(start), 0)
		equal(w, "log lines", w.log.count(""), 0)
	})
}

func TestBackgroundRefreshesAreBounded(t *testing.T) {
	staged(t, func(w world) {
		c, _ := w.process(revalidating)
		for i := range 300 {
			check(w, c.Set(w.Context(), fmt.Sprint(i), "old", time.Second))
		}
		time.Sleep(2 * time.Second)
		g := newGate()
		for i := range 300 {
			loads(w, c, fmt.Sprint(i), g.before(nil), "old")
		}
		synctest.Wait()
		equal(w, "refreshes", g.entered.Load(), 256)
	})
}

func TestManyServesStaleEntries(t *testing.T) {
	staged(t, func(w world) {
		c, _ := expired(w, tagevict.Options{StaleWhileRevalidate: time.Minute, StaleOnError: time.Hour}, time.Second)
		var b batches
		equal(w, "while revalidating", b.get(w, c, "k"), "map[k:old]")
		synctest.Wait()
		holds(w, c, "k", "K")
		time.Sleep(10 * time.Minute)
		b.during = func(context.Context, map[string]*tagevict.Fill) error { return errSource }
		equal(w, "on error", b.get(w, c, "k"), "map[k:K]")
	})
}

func softPurge(w world, c *cache, tag string) {
	w.Helper()
	_, err := c.SoftPurge(w.Context(), time.Minute, tag)
	check(w, err)
}

func becomes(w world, c *cache, key, want string) {
	w.Helper()
	testserver.Eventually(w, key+" is "+want, func() bool { return peek(w, c, key) == want })
}

func TestSoftPurgedEntryIsServedWhileOneRefreshRuns(t *testing.T) {
	w, store := onMiniredis(t)
	options := tagevict.Options{MemoryBytes: 1 << 20, BackgroundRefresh: true}
	c, other := open[string](w, store, options), open[string](w, store, options)
	loads(w, c, "k", gives("old", "t"), "old")
	loads(w, c, "batched", gives("old", "t"), "old")
	softPurge(w, other, "t")
	holds(w, c, "k", nothing)
	g := newGate()
	for range 5 {
		loads(w, c, "k", g.before(gives("new")), "old")
		loads(w, other, "k", g.before(gives("new")), "old")
	}
	g.open()
	becomes(w, c, "k", "new")
	equal(w, "refreshes", g.entered.Load(), 1)
	equal(w, "batch", (&batches{}).get(w, c, "batched", "k"), "map[batched:old k:new]")
	becomes(w, c, "batched", "BATCHED")
}

func TestAFewCallersRefreshSoftPurgedEntriesWithinTheirCalls(t *testing.T) {
	w, store := onMiniredis(t)
	c, other := open[string](w, store, tagevict.Options{Logger: w.logger()}), open[string](w, store, tagevict.Options{})
	keys := []string{"a", "b", "c", "d", "e"}
	for _, key := range keys {
		loads(w, c, key, gives("old", "t"), "old")
	}
	softPurge(w, c, "t")
	loads(w, c, "a", fails(errSource), "old")
	equal(w, "log lines with the hidden error", w.log.count(errSource.Error()), 1)

	g, refreshed := newGate(), make(chan string)
	for _, key := range keys[:4] {
		go func() {
			value, _ := c.GetOrLoad(w.Context(), key, g.before(gives("new")))
			refreshed <- value
		}()
	}
	testserver.Eventually(w, "four callers are loading", func() bool { return g.entered.Load() == 4 })
	loads(w, c, "a", nil, "old")
	loads(w, other, "a", nil, "old")
	loads(w, c, "e", nil, "old")
	g.open()
	for range 4 {
		equal(w, "what a refreshing caller gets", <-refreshed, "new")
	}
	equal(w, "batch", (&batches{}).get(w, c, "a", "e"), "map[a:new e:E]")
	holds(w, other, "e", "E")
}

func TestSoftPurgedEntryIsServedUntilItsWindowEndsAndNoLonger(t *testing.T) {
	for name, end := range map[string]func(world, *cache, *tagsettest.Store){
		"window":     func(_ world, _ *cache, store *tagsettest.Store) { store.Advance(2 * time.Second) },
		"hard purge": func(w world, c *cache, _ *tagsettest.Store) { purge(w, c, "t") },
	} {
		t.Run(name, func(t *testing.T) {
			w, store := onMiniredis(t)
			c := open[string](w, store, tagevict.Options{MemoryBytes: 1 << 20, StaleWhileRevalidate: time.Hour, StaleOnError: time.Hour, Logger: w.logger()})
			loads(w, c, "k", gives("old", "t"), "old")
			softPurge(w, c, "t")
			loads(w, c, "k", fails(errSource), "old")
			testserver.Eventually(w, "the refresh has failed", func() bool { return w.log.count("refresh failed") > 0 })
			store.Advance(59 * time.Second)
			loads(w, c, "k", fails(errSource), "old")
			end(w, c, store)
			_, err := c.GetOrLoad(w.Context(), "k", fails(errSource))
			is(w, err, errSource)
		})
	}
}

func TestSoftPurgedValueIsNeverBuiltIntoAnOuterEntry(t *testing.T) {
	w, store := onMiniredis(t)
	options := tagevict.Options{MaxLoads: 1, Logger: w.logger()}
	pages, products := open[string](w, store, options), open[string](w, store, options)
	loads(w, pages, "page", reads(products, "product", gives("old", "t")), "<old>")
	softPurge(w, pages, "t")
	loads(w, pages, "page", reads(products, "product", gives("new", "t")), "<new>")
	holds(w, pages, "page", "<new>")
	holds(w, products, "product", "new")

	softPurge(w, pages, "t")
	loads(w, pages, "cold page", reads(products, "product", fails(errSource)), "<new>")
	holds(w, pages, "cold page", nothing)
	loads(w, pages, "cold page", reads(products, "product", gives("newer", "t")), "<newer>")
	holds(w, pages, "cold page", "<newer>")
}

func TestRefreshOfAnExpiredPageRefreshesItsExpiredProducts(t *testing.T) {
	staged(t, func(w world) {
		c, _ := w.process(revalidating)
		loads(w, c, "page", reads(c, "product", gives("old")), "<old>")
		time.Sleep(11 * time.Minute)
		begin(w.Context(), c, "page", reads(c, "product", gives("new"))).gives(w, "<old>")
		holds(w, c, "page", "<new>")
	})
}
