package tagevict_test

import (
	"context"
	"fmt"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/tagevict/tagevict"
)

// batches is a batch loader that records its calls. It gives each key in
// capitals, tagged with the key, except keys that start with "no".
type batches struct {
	calls  []string
	during func(ctx context.Context, fills map[string]*tagevict.Fill) error
}

func (b *batches) load(ctx context.Context, missing []string, fills map[string]*tagevict.Fill) (map[string]string, error) {
	b.calls = append(b.calls, strings.Join(missing, ","))
	values := map[string]string{}
	for _, key := range missing {
		if !strings.HasPrefix(key, "no") {
			values[key] = strings.ToUpper(key)
			fills[key].Tag(key)
		}
	}
	if b.during != nil {
		return values, b.during(ctx, fills)
	}
	return values, nil
}

func (b *batches) get(t testing.TB, c *cache, keys ...string) string {
	t.Helper()
	values, err := c.GetOrLoadMany(t.Context(), keys, b.load)
	if err != nil {
		t.Error(err)
	}
	return fmt.Sprint(values)
}

func TestManyIsOneReadAndOneLoadOfTheMisses(t *testing.T) {
	staged(t, func(w world) {
		c, store := w.process(tagevict.Options{})
		loads(w, c, "b", gives("cached"), "cached")
		store.drain()
		var b batches
		equal(w, "values", b.get(w, c, "c", "b", "a", "c"), "map[a:A b:cached c:C]")
		equal(w, "store calls", store.drain(), "read acquire write")
		equal(w, "values", b.get(w, c), "map[]")
		equal(w, "store calls", store.drain(), "")
		purge(w, c, "a")
		equal(w, "values", b.get(w, c, "c", "b", "a"), "map[a:A b:cached c:C]")
		equal(w, "loads", fmt.Sprint(b.calls), "[c,a a]")
	})
}

func TestManyUsesTheMemoryTier(t *testing.T) {
	staged(t, func(w world) {
		c, store := w.process(tagevict.Options{MemoryBytes: 1 << 20})
		b := batches{during: func(_ context.Context, fills map[string]*tagevict.Fill) error {
			fills["none"].Tag("none")
			return nil
		}}
		b.get(w, c, "a", "none")
		store.drain()
		equal(w, "values", b.get(w, c, "a", "none"), "map[a:A]")
		equal(w, "store calls", store.drain(), "")
	})
}

func TestManyTreatsEachKeyByItsOwnFill(t *testing.T) {
	staged(t, func(w world) {
		c, store := w.process(tagevict.Options{})
		first := batches{during: func(ctx context.Context, fills map[string]*tagevict.Fill) error {
			tagevict.FillFrom(ctx).Tag("all")
			fills["skipped"].Skip()
			fills["short"].SetTTL(time.Second)
			fills["no-tagged"].Tag("row")
			purge(w, c, "purged")
			return nil
		}}
		keys := []string{"kept", "skipped", "short", "purged", "no-tagged", "no-bare"}
		want := "map[kept:KEPT purged:PURGED short:SHORT skipped:SKIPPED]"
		equal(w, "values", first.get(w, c, keys...), want)
		equal(w, "tags", fmt.Sprint(rawHit(w, store, "kept").Tags), "[all kept]")
		equal(w, "TTL", rawHit(w, store, "short").TTL, time.Second)
		var second batches
		equal(w, "values", second.get(w, c, keys...), want)
		equal(w, "loads", fmt.Sprint(second.calls), "[skipped,purged,no-bare]")
	})
}

func TestFailedBatchCachesNothing(t *testing.T) {
	staged(t, func(w world) {
		c, _ := w.process(tagevict.Options{})
		b := batches{during: func(context.Context, map[string]*tagevict.Fill) error { return errSource }}
		_, err := c.GetOrLoadMany(w.Context(), []string{"a", "b"}, b.load)
		is(w, err, errSource)
		holds(w, c, "a", nothing)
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
		texts, store := w.process(tagevict.Options{})
		numbers := open[int](w, store, tagevict.Options{Logger: w.logger()})
		check(w, texts.Set(ctx, "bad", "x", 0))
		store.on("after read", func(ctx context.Context) error { return texts.Set(ctx, "late", "7", 0, "t") })
		got, err := numbers.GetOrLoadMany(ctx, []string{"bad", "late"}, func(context.Context, []string, map[string]*tagevict.Fill) (map[string]int, error) {
			return map[string]int{"bad": 1, "late": 2}, nil
		})
		check(w, err)
		equal(w, "values", fmt.Sprint(got), "map[bad:1 late:7]")
		result, err := store.Lease(ctx, tagevict.LeaseRequest{Acquire: []string{"late"}, Force: true, TTL: time.Second})
		check(w, err)
		equal(w, "the lease is free", result.Leases[0].Ticket.Key, "late")
	})
}

func TestManyWaitsNoLongerForSeveralKeysThanForOne(t *testing.T) {
	oneAndTwoProcesses(t, func(w world, c, other *cache) {
		g := newGate()
		defer g.open()
		var keys []string
		for i := range 4 {
			keys = append(keys, fmt.Sprint(i))
			begin(w.Context(), []*cache{c, other}[i%2], keys[i], g.before(gives("slow")))
		}
		start := time.Now()
		_, err := c.GetOrLoadMany(w.Context(), keys, (&batches{}).load)
		is(w, err, context.DeadlineExceeded)
		equal(w, "time spent waiting", time.Since(start).Round(time.Second), 5*time.Minute)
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
