package tagevict_test

import (
	"context"
	"fmt"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/tagset"
	"github.com/tagevict/tagevict/tagset/tagsettest"
)

var tiered = tagevict.Options{MemoryBytes: 1 << 20}

// deafProcess returns a cache whose tier lags behind other processes for good.
func (w world) deafProcess() *cache {
	store := deaf{w.store(), new(tagevict.WatchRequest)}
	c := open[string](w, store, tiered)
	store.watch.Trust(time.Now().Add(time.Hour))
	return c
}

// inMemory reports whether Get answers without the store.
func inMemory(t testing.TB, c *cache, store *spy, key string) bool {
	t.Helper()
	store.Drain()
	peek(t, c, key)
	return store.Drain() == ""
}

func TestFillsSetsAndStoreHitsGoIntoMemoryWithTagsAndTTL(t *testing.T) {
	const ttl = time.Minute
	for name, put := range map[string]func(w world, c, other *cache){
		"fill": func(w world, c, _ *cache) { loads(w, c, "k", gives("v", "t"), "v") },
		"set":  func(w world, c, _ *cache) { check(w, c.Set(w.Context(), "k", "v", 0, "t")) },
		"backfill": func(w world, c, other *cache) {
			check(w, other.Set(w.Context(), "k", "v", ttl+time.Hour, "t"))
			time.Sleep(time.Hour)
			holds(w, c, "k", "v")
		},
	} {
		t.Run(name, func(t *testing.T) {
			staged(t, func(w world) {
				c, store := w.process(tagevict.Options{MemoryBytes: 1 << 20, TTL: ttl, Prefix: "p:"})
				other, _ := w.process(tagevict.Options{Prefix: "p:"})
				put(w, c, other)
				equal(w, "in memory at once", inMemory(w, c, store, "k"), true)
				time.Sleep(ttl - time.Millisecond)
				equal(w, "in memory until the TTL ends", inMemory(w, c, store, "k"), true)
				time.Sleep(time.Millisecond)
				holds(w, c, "k", nothing)

				put(w, c, other)
				purge(w, other, "t")
				synctest.Wait()
				holds(w, c, "k", nothing)
			})
		})
	}
}

func TestTierServesOnlyWhileItIsTrusted(t *testing.T) {
	staged(t, func(w world) {
		store := deaf{w.store(), new(tagevict.WatchRequest)}
		c := open[string](w, store, tiered)
		loads(w, c, "k", gives("v"), "v")
		equal(w, "before any trust", inMemory(w, c, store.spy, "k"), false)
		store.watch.Trust(time.Now().Add(time.Second))
		holds(w, c, "k", "v")
		equal(w, "while trusted", inMemory(w, c, store.spy, "k"), true)
		time.Sleep(time.Second)
		equal(w, "after trust has run out", inMemory(w, c, store.spy, "k"), false)
		store.watch.Trust(time.Now().Add(time.Second))
		equal(w, "when trusted again", inMemory(w, c, store.spy, "k"), true)
		store.watch.Trust(time.Time{})
		equal(w, "after trust is withdrawn", inMemory(w, c, store.spy, "k"), false)
	})
}

func TestNoticeDuringAStoreCallKeepsItsResultOutOfMemory(t *testing.T) {
	for _, point := range []string{"after read", "after acquire", "after write"} {
		for name, invalidate := range invalidations {
			t.Run(point+" "+name, func(t *testing.T) {
				staged(t, func(w world) {
					c, store := w.process(tiered)
					other, otherStore := w.process(tagevict.Options{})
					setOld := func(ctx context.Context) error {
						store.On("after read", nil)
						defer time.Sleep(time.Millisecond) // until the notice has come
						return other.Set(ctx, "k", "old", 0, "t")
					}
					switch point {
					case "after read":
						check(w, setOld(w.Context()))
					case "after acquire":
						store.On("after read", setOld)
					}
					resume := store.Hold(point)
					slow := begin(w.Context(), c, "k", gives("old", "t"))
					time.Sleep(10 * time.Millisecond)
					want := invalidate(w, other, otherStore)
					synctest.Wait()
					resume()
					slow.gives(w, "old")
					loads(w, c, "k", gives("new"), want)
				})
			})
		}
	}
}

func TestMemoryHoldsACopyOfWhatWasSet(t *testing.T) {
	staged(t, func(w world) {
		c := open[[]byte](w, w.store(), tiered)
		buffer := []byte("kept")
		check(w, c.Set(w.Context(), "k", buffer, 0))
		copy(buffer, "lost")
		got, _, err := c.Get(w.Context(), "k")
		check(w, err)
		equal(w, "value", string(got), "kept")
	})
}

func TestMemoryHitAllocatesNothing(t *testing.T) {
	staged(t, func(w world) {
		store := w.store()
		c := open[product](w, store, tagevict.Options{MemoryBytes: 1 << 20, Prefix: "a long prefix for every product:"})
		load := func(_ context.Context, fill *tagevict.Fill) (product, error) {
			fill.Tag("a", "b", "c")
			return product{Name: "tea"}, nil
		}
		ctx := w.Context()
		hits := func() {
			for range 100 { // so that an allocation now and then is not rounded away
				_, _ = c.GetOrLoad(ctx, "k", load)
				_, _, _ = c.Get(ctx, "k")
			}
		}
		equal(w, "allocations", testing.AllocsPerRun(20, hits), 0)
		equal(w, "store calls", store.Drain(), "read acquire write")
	})
}

// fixedStore always has the same hit, and remembers what it was last asked.
type fixedStore struct {
	tagevict.Store
	hits  []tagevict.Hit
	asked tagevict.ReadRequest
}

func (s *fixedStore) Read(_ context.Context, req tagevict.ReadRequest) (tagevict.ReadResult, error) {
	s.asked = req
	return tagevict.ReadResult{Hits: s.hits}, nil
}

func TestPlainStoreHitAsksForNothingExtraAndAllocatesOnce(t *testing.T) {
	staged(t, func(w world) {
		store := &fixedStore{hits: []tagevict.Hit{{Found: true, Value: []byte("v")}}}
		c, ctx := open[[]byte](w, store, tagevict.Options{}), w.Context()
		equal(w, "allocations", testing.AllocsPerRun(100, func() { _, _ = c.GetOrLoad(ctx, "k", nil) }), 1)
		equal(w, "request", fmt.Sprintf("%+v", store.asked), "{Keys:[k] WithTags:false WithTTL:false}")
	})
}

func TestTierWeighsACompressedValueAtItsFullSize(t *testing.T) {
	store := &spy{Notifying: tagsettest.New(t, tagset.Options{Compress: true})}
	options := tagevict.Options{MemoryBytes: 50_000, DisableBus: true}
	for size, kept := range map[int]bool{20_000: true, 100_000: false} {
		writer := open[string](t, store, options)
		check(t, writer.Set(t.Context(), "k", strings.Repeat("x", size), 0))
		reader := open[string](t, store, options)
		peek(t, reader, "k")
		equal(t, "in the writer's tier", inMemory(t, writer, store, "k"), kept)
		equal(t, "in the reader's tier", inMemory(t, reader, store, "k"), kept)
	}
}

func TestTierTellsItsStoreWhetherItIsRead(t *testing.T) {
	staged(t, func(w world) {
		store := deaf{w.store(), new(tagevict.WatchRequest)}
		c := open[string](w, store, tiered)
		equal(w, "before any read", store.watch.Used(), false)
		peek(w, c, "k")
		equal(w, "after a read without trust", store.watch.Used(), true)
		equal(w, "with no read since", store.watch.Used(), false)
	})
}
