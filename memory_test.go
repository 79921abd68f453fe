package tagevict_test

import (
	"context"
	"fmt"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/tagevict/tagevict"
	contract "github.com/tagevict/tagevict/internal/store"
	"github.com/tagevict/tagevict/internal/testing/spystore"
	"github.com/tagevict/tagevict/tagset"
	"github.com/tagevict/tagevict/tagset/tagsettest"
)

var tiered = tagevict.Options{MemoryBytes: 1 << 20}

// deafProcess returns a cache whose tier lags behind other processes for good.
func (w world) deafProcess() *cache {
	store, watcher := deafen(w.store())
	c := open[string](w, store, tiered)
	watcher.Trust(time.Now().Add(time.Hour))
	return c
}

// inMemory reports whether Get answers without the store.
func inMemory(t testing.TB, c *cache, store *spy, key string) bool {
	t.Helper()
	store.Drain()
	peek(t, c, key)
	return store.Drain() == ""
}

func TestFillsAndStoreHitsGoIntoMemoryWithTagsAndTTL(t *testing.T) {
	const ttl = time.Minute
	for name, put := range map[string]func(w world, c, other *cache){
		"fill": func(w world, c, _ *cache) { loads(w, c, "k", gives("v", "t"), "v") },
		"set": func(w world, c, _ *cache) {
			check(w, c.Set(w.Context(), "k", "v", 0, "t"))
			holds(w, c, "k", "v")
		},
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
		spy := w.store()
		store, watcher := deafen(spy)
		c := open[string](w, store, tiered)
		loads(w, c, "k", gives("v"), "v")
		equal(w, "before any trust", inMemory(w, c, spy, "k"), false)
		watcher.Trust(time.Now().Add(time.Second))
		holds(w, c, "k", "v")
		equal(w, "while trusted", inMemory(w, c, spy, "k"), true)
		time.Sleep(time.Second)
		equal(w, "after trust has run out", inMemory(w, c, spy, "k"), false)
		watcher.Trust(time.Now().Add(time.Second))
		equal(w, "when trusted again", inMemory(w, c, spy, "k"), true)
		watcher.Trust(time.Time{})
		equal(w, "after trust is withdrawn", inMemory(w, c, spy, "k"), false)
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

func TestMemoryHoldsACopyOfWhatWasLoaded(t *testing.T) {
	staged(t, func(w world) {
		c := open[[]byte](w, w.store(), tiered)
		buffer := []byte("kept")
		_, err := c.GetOrLoad(w.Context(), "k", returns(buffer))
		check(w, err)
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

// fixedHit always has the same entry, and remembers what it was last asked.
type fixedHit struct {
	contract.Backend
	found []contract.Found
	asked contract.Query
}

func (b *fixedHit) Lookup(_ context.Context, q contract.Query) ([]contract.Found, error) {
	b.asked = q
	return b.found, nil
}

func (b *fixedHit) Report(context.Context, contract.Report) error { return nil }

func TestPlainStoreHitAsksForNothingExtraAndAllocatesLittle(t *testing.T) {
	backend := &fixedHit{found: []contract.Found{{Hit: true, Value: []byte("v")}}}
	c, ctx := open[[]byte](t, replaced{backend}, tagevict.Options{}), t.Context()
	equal(t, "allocations", testing.AllocsPerRun(100, func() { _, _ = c.GetOrLoad(ctx, "k", nil) }), 2)
	equal(t, "query", fmt.Sprintf("%+v", backend.asked), "{Keys:[k] Details:false Tickets:false Optional:true}")
}

func TestEachCallerHasItsOwnCopyUnlessValuesAreShared(t *testing.T) {
	for _, share := range []bool{false, true} {
		ownCopies(t, share, func() []byte { return []byte{1} }, func(v []byte) *byte { return &v[0] })
		ownCopies(t, share, func() *[1]byte { return &[1]byte{1} }, func(v *[1]byte) *byte { return &v[0] })
		type nested struct{ Parts [1]map[string]*byte }
		ownCopies(t, share, func() nested { return nested{[1]map[string]*byte{{"k": new(byte(1))}}} }, func(v nested) *byte { return v.Parts[0]["k"] })
	}
}

// ownCopies changes the byte that part finds in each value which a cache returns.
func ownCopies[T any](t *testing.T, share bool, value func() T, part func(T) *byte) {
	staged(t, func(w world) {
		store, options := w.store(), tagevict.Options{MemoryBytes: 1 << 20, ShareValues: share}
		for _, shared := range []string{"[1 1 2]", "[1 2 3]"} { // after a load, and after a hit in the store
			c := open[T](w, store, options)
			var seen []byte
			for range 3 {
				store.Drain()
				got, err := c.GetOrLoad(w.Context(), "k", func(context.Context, *tagevict.Fill) (T, error) { return value(), nil })
				check(w, err)
				seen = append(seen, *part(got))
				*part(got)++
			}
			equal(w, "store calls of the last read", store.Drain(), "")
			equal(w, fmt.Sprintf("%T", value()), fmt.Sprintf("%d", seen), map[bool]string{false: "[1 1 1]", true: shared}[share])
		}
	})
}

func TestMemoryHitOfBytesIsOneCopyOrNone(t *testing.T) {
	for share, want := range map[bool]float64{false: 2, true: 0} { // the copy and its slice header
		staged(t, func(w world) {
			c, ctx := open[[]byte](w, w.store(), tagevict.Options{MemoryBytes: 1 << 20, ShareValues: share}), w.Context()
			check(w, c.Set(ctx, "k", make([]byte, 100), 0))
			equal(w, "allocations", testing.AllocsPerRun(100, func() { _, _ = c.GetOrLoad(ctx, "k", nil) }), want)
		})
	}
}

func TestTierWeighsACompressedValueAtItsFullSize(t *testing.T) {
	store := spystore.New(tagsettest.New(t, tagset.Options{Compress: true}))
	options := tagevict.Options{MemoryBytes: 50_000, DisableBus: true}
	for size, kept := range map[int]bool{20_000: true, 100_000: false} {
		writer := open[string](t, store, options)
		check(t, writer.Delete(t.Context(), "k"))
		loads(t, writer, "k", gives(strings.Repeat("x", size)), strings.Repeat("x", size))
		reader := open[string](t, store, options)
		peek(t, reader, "k")
		equal(t, "in the writer's tier", inMemory(t, writer, store, "k"), kept)
		equal(t, "in the reader's tier", inMemory(t, reader, store, "k"), kept)
	}
}

func TestTierTellsItsStoreWhetherItIsRead(t *testing.T) {
	staged(t, func(w world) {
		store, watcher := deafen(w.store())
		c := open[string](w, store, tiered)
		equal(w, "before any read", watcher.Used(), false)
		peek(w, c, "k")
		equal(w, "after a read without trust", watcher.Used(), true)
		equal(w, "with no read since", watcher.Used(), false)
	})
}
