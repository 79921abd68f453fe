package cache

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"reflect"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/tagevict/tagevict/internal/kvstore"
	"github.com/tagevict/tagevict/internal/store"
	"github.com/tagevict/tagevict/versioned/kv"
)

// inbox is a store that keeps the reports it gets.
type inbox struct {
	backend
	answer func(context.Context) error

	mu      sync.Mutex
	reports []store.Counts
	log     strings.Builder
}

type backend = store.Backend

func (b *inbox) Backend() store.Backend { return b }

func (b *inbox) Report(ctx context.Context, report store.Report) error {
	b.mu.Lock()
	b.reports = append(b.reports, report.Counts)
	b.mu.Unlock()
	return b.answer(ctx)
}

func (b *inbox) drain() (reports []store.Counts) {
	b.mu.Lock()
	defer b.mu.Unlock()
	reports, b.reports = b.reports, nil
	return reports
}

func (b *inbox) expect(t *testing.T, what, want string) {
	t.Helper()
	synctest.Wait()
	if got := fmt.Sprint(b.drain()); got != want {
		t.Errorf("%s: got %s, want %s", what, got, want)
	}
}

// reporting returns a cache that the caller may leave open, if it has no memory tier.
func reporting(t testing.TB, options Options) (*Cache, *inbox) {
	storeOptions := store.Options{}
	if err := storeOptions.Complete(); err != nil {
		t.Fatal(err)
	}
	s := store.NewClient(kvstore.New(kv.NewMemory(kv.MemoryOptions{}), storeOptions), storeOptions.Telemetry("lazy"))
	t.Cleanup(func() { _ = s.Close() })
	b := &inbox{backend: s.Backend(), answer: func(context.Context) error { return nil }}
	options.Logger = slog.New(slog.NewTextHandler(&b.log, nil))
	c, err := New(b, Format{Type: reflect.TypeFor[string]()}, options)
	if err != nil {
		t.Fatal(err)
	}
	return c, b
}

var (
	loadsValue = loaderFunc(func(l *Load) { _ = l.Commit("value", nil) })
	withMemory = Options{MemoryBytes: 1 << 20, DisableBus: true, ShareValues: true}
)

func TestCountsAreReportedEveryFewSecondsAndAtClose(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c, b := reporting(t, withMemory)
		get := func(key string, loader loaderFunc) { _, _ = c.GetOrLoad(t.Context(), key, loader) }
		time.Sleep(time.Hour)
		b.expect(t, "a new cache", "[]")

		for range 3 {
			get("k", func(l *Load) { time.Sleep(5 * time.Millisecond); loadsValue(l) })
		}
		b.expect(t, "at once", "[]")
		time.Sleep(reportEvery)
		b.expect(t, "later", "[map[load_us:5000 loads:1 memory_hits:2 misses:1]]")
		time.Sleep(time.Minute)
		b.expect(t, "an idle cache", "[]")

		c.memory.DropAll()
		get("k", loadsValue)
		time.Sleep(reportEvery)
		b.expect(t, "after a quiet time", "[map[store_hits:1]]")

		get("failed", func(l *Load) { _ = l.Commit("", errors.New("no")) })
		get("unstored", func(l *Load) { l.Fill().Refuse("a reason"); loadsValue(l) })
		get("refused", func(l *Load) { _ = c.Delete(t.Context(), "refused"); loadsValue(l) })
		_ = c.Close()
		b.expect(t, "at Close", "[map[load_errors:1 loads:3 misses:3 refused_key_changed:1 unstored:1]]")
		get("k", loadsValue)
		time.Sleep(time.Minute)
		b.expect(t, "after Close", "[]")
	})
}

// The bubble would report a goroutine that is left.
func TestACacheThatIsNeverClosedLeavesNoGoroutine(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c, b := reporting(t, Options{})
		_, _, _ = c.Get(t.Context(), "k")
		time.Sleep(reportEvery)
		b.expect(t, "a miss", "[map[misses:1]]")
		_, _, _ = c.Get(t.Context(), "k")
	})
}

func TestAStoreThatTakesNoReportsCausesNoWarningAndNoLongWait(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c, b := reporting(t, Options{})
		b.answer = func(ctx context.Context) error { <-ctx.Done(); return store.ErrUnavailable }
		_, _, _ = c.Get(t.Context(), "k")
		start := time.Now()
		if _ = c.Close(); time.Since(start) != time.Second || b.log.Len() > 0 {
			t.Errorf("Close took %v, and logged %q", time.Since(start), &b.log)
		}
	})
}

func TestAFloodOfHitsIsEstimatedClosely(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const goroutines, each = 4, 500_000
		c, b := reporting(t, Options{})
		var group sync.WaitGroup
		for range goroutines {
			group.Go(func() {
				for i := range time.Duration(each) {
					c.observer.tally.memoryHit(i * 100) // some clocks have such steps
				}
			})
		}
		group.Wait()
		if !c.observer.tally.sampling.Load() {
			t.Error("every hit wrote to the counter")
		}
		time.Sleep(reportEvery + 1)
		if share := float64(b.drain()[0][store.MemoryHits]) / (goroutines * each); share < 0.98 || share > 1.02 {
			t.Errorf("reported %.2f of the hits", share)
		}
		c.observer.tally.memoryHit(1)
		_ = c.Close()
		b.expect(t, "after the flood", "[map[memory_hits:1]]")
	})
}

func TestAMemoryHitAllocatesNothing(t *testing.T) {
	c, _ := reporting(t, withMemory)
	defer c.Close()
	if n := testing.AllocsPerRun(1000, func() { _, _ = c.GetOrLoad(t.Context(), "k", loadsValue) }); n != 0 {
		t.Errorf("%v allocations", n)
	}
}

// BenchmarkCounting times the cheapest hit that there is, and the part of it that
// counting for reports takes.
func BenchmarkCounting(b *testing.B) {
	c, _ := reporting(b, withMemory)
	defer c.Close()
	ctx := b.Context()
	b.Run("whole hit", func(b *testing.B) {
		b.ReportAllocs()
		b.RunParallel(func(pb *testing.PB) {
			for pb.Next() {
				_, _ = c.GetOrLoad(ctx, "k", loadsValue)
			}
		})
	})
	b.Run("its count", func(b *testing.B) {
		b.RunParallel(func(pb *testing.PB) {
			for now := c.memory.Now(); pb.Next(); now += 60 {
				c.observer.tally.memoryHit(now)
			}
		})
	})
	b.Run("empty loop", func(b *testing.B) {
		b.RunParallel(func(pb *testing.PB) {
			for pb.Next() {
				continue
			}
		})
	})
}
