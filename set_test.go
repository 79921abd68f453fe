package tagevict_test

import (
	"context"
	"fmt"
	"testing"
	"time"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/tagset"
	"github.com/tagevict/tagevict/tagset/tagsettest"
)

func set(w world, c *cache, value string) {
	w.Helper()
	check(w, c.Set(w.Context(), "k", value, 0, "t"))
}

func TestSetIsFencedFromAMissOfItsKey(t *testing.T) {
	for name, invalidate := range invalidations {
		t.Run(name, func(t *testing.T) {
			staged(t, func(w world) {
				c, _ := w.process(tiered)
				other, store := w.process(tagevict.Options{})
				holds(w, c, "k", nothing)
				invalidate(w, other, store)
				set(w, c, "read before the change")
				holds(w, c, "k", nothing)
				set(w, c, "new")
				holds(w, c, "k", "new")
				set(w, c, "newer")
				holds(w, c, "k", "newer")
			})
		})
	}
}

func TestLaterMissDoesNotVouchForAnEarlierOne(t *testing.T) {
	for _, order := range [][]string{{"old", "new"}, {"new", "old"}} {
		staged(t, func(w world) {
			c, store := w.process(tagevict.Options{})
			holds(w, c, "k", nothing)
			purge(w, c, "t")
			holds(w, c, "k", nothing)
			for _, value := range order {
				set(w, c, value)
				equal(w, "the old value is stored", string(rawHit(w, store, "k").Value) == "old", false)
			}
		})
	}
}

func TestCallersThatMissTogetherAndSetOneValueKeepIt(t *testing.T) {
	oneAndTwoProcesses(t, func(w world, c, other *cache) {
		holds(w, c, "k", nothing)
		holds(w, other, "k", nothing)
		purge(w, c, "unrelated")
		set(w, c, "v")
		set(w, other, "v")
		holds(w, c, "k", "v")
	})
}

func TestRefusedSetStillOutdatesALoadThatIsUnderWay(t *testing.T) {
	staged(t, func(w world) {
		c, _ := w.process(tagevict.Options{})
		holds(w, c, "k", nothing)
		purge(w, c, "t")
		g := newGate()
		load := begin(w.Context(), c, "k", g.before(gives("old", "t")))
		set(w, c, "new")
		g.open()
		load.gives(w, "old")
		holds(w, c, "k", nothing)
	})
}

func TestRefusedSetOutdatesWhatOutlivesTheKeysEntry(t *testing.T) {
	for _, reloaded := range []bool{false, true} {
		staged(t, func(w world) {
			c, _ := w.process(tagevict.Options{TTL: time.Second})
			holds(w, c, "k", nothing)
			purge(w, c, "t")
			loads(w, c, "page", func(ctx context.Context, fill *tagevict.Fill) (string, error) {
				fill.SetTTL(time.Hour)
				return c.GetOrLoad(ctx, "k", gives("old", "t"))
			}, "old")
			if time.Sleep(2 * time.Second); reloaded {
				loads(w, c, "k", gives("new", "t"), "new")
			}
			set(w, c, "new")
			holds(w, c, "page", nothing)
			loads(w, c, "k", gives("new"), "new")
			equal(w, "log lines", w.log.count(""), 0)
		})
	}
}

func TestOverlappingReadersCacheAKeyAgainAfterAPurge(t *testing.T) {
	staged(t, func(w world) {
		var caches []*cache
		for range 3 {
			c, _ := w.process(tagevict.Options{})
			holds(w, c, "k", nothing)
			caches = append(caches, c)
		}
		purge(w, caches[0], "t")
		for i := range 6 { // each Set comes between the others' misses and their Sets
			if set(w, caches[i%3], "v"); peek(w, caches[i%3], "k") == "v" {
				return
			}
		}
		w.Fatal("the refused Sets keep refusing each other")
	})
}

func TestSetIsFencedFromAnyGetWithoutAValue(t *testing.T) {
	for name, get := range map[string]func(world, *cache, *spy){
		"not found": func(w world, c *cache, _ *spy) {
			begin(w.Context(), c, "k", fails(tagevict.ErrNotFound, "t")).fails(w, tagevict.ErrNotFound)
			holds(w, c, "k", nothing)
		},
		"failed": func(w world, c *cache, store *spy) {
			store.Fail("read", tagevict.ErrUnavailable)
			_, _, err := c.Get(w.Context(), "k")
			is(w, err, tagevict.ErrUnavailable)
			store.Fail("read", nil)
		},
	} {
		t.Run(name, func(t *testing.T) {
			staged(t, func(w world) {
				c, store := w.process(tiered)
				get(w, c, store)
				purge(w, c, "t")
				set(w, c, "old")
				holds(w, c, "k", nothing)
			})
		})
	}
}

func TestRefusedSetsDoNotProlongAHoldOff(t *testing.T) {
	store := tagsettest.New(t, tagset.Options{HoldOff: time.Minute})
	w, c := world{T: t}, open[string](t, store, tagevict.Options{})
	purge(w, c, "t")
	for range 3 {
		holds(w, c, "k", nothing)
		set(w, c, "v")
		store.Advance(40 * time.Second)
	}
	holds(w, c, "k", "v")
}

func TestEntryBuiltFromARefusedSetIsNotStored(t *testing.T) {
	staged(t, func(w world) {
		c, _ := w.process(tagevict.Options{})
		loads(w, c, "page", func(ctx context.Context, _ *tagevict.Fill) (string, error) {
			_, _, _ = c.Get(ctx, "k")
			purge(w, c, "t")
			return "old", c.Set(ctx, "k", "old", 0, "t")
		}, "old")
		holds(w, c, "page", nothing)
	})
}

func TestMissesThatNoSetFollowedAreForgotten(t *testing.T) {
	for name, pass := range map[string]func(w world, c *cache){
		"a minute": func(world, *cache) { time.Sleep(time.Minute) },
		"a later miss": func(w world, c *cache) {
			time.Sleep(10 * time.Second)
			holds(w, c, "k", nothing)
		},
		"many other keys": func(w world, c *cache) {
			for i := range 1 << 15 {
				peek(w, c, fmt.Sprint(i))
			}
		},
	} {
		t.Run(name, func(t *testing.T) {
			staged(t, func(w world) {
				c, _ := w.process(tagevict.Options{})
				holds(w, c, "k", nothing)
				purge(w, c, "t")
				pass(w, c)
				set(w, c, "v")
				holds(w, c, "k", "v")
			})
		})
	}
}

func TestBypassRunsLoadersAndStoresNothing(t *testing.T) {
	staged(t, func(w world) {
		c, store := w.process(tagevict.Options{MemoryBytes: 1 << 20, MaxLoads: 1})
		loads(w, c, "k", gives("committed"), "committed")
		begin(w.Context(), c, "slow", newGate().before(nil))
		store.Drain()
		tx := tagevict.Bypass(w.Context())
		begin(tx, c, "page", reads(c, "k", gives("uncommitted"))).gives(w, "<uncommitted>")
		begin(tx, c, "slow", gives("own")).gives(w, "own")
		values, err := c.GetOrLoadMany(tx, []string{"k"}, (&batches{}).load)
		equal(w, "batch", fmt.Sprint(values, err), "map[k:K] <nil>")
		filled, _ := tagevict.WithFill(tx)
		_, ok, err := c.Get(filled, "k")
		equal(w, "Get hits", ok || err != nil, false)
		equal(w, "store calls", store.Drain(), "")
		holds(w, c, "k", "committed")

		check(w, c.Set(tx, "k", "uncommitted", 0))
		holds(w, c, "k", nothing)
	})
}

func TestLoaderThatBypassesTheCacheIsNotStored(t *testing.T) {
	staged(t, func(w world) {
		c, _ := w.process(tagevict.Options{})
		loads(w, c, "page", func(ctx context.Context, _ *tagevict.Fill) (string, error) {
			return c.GetOrLoad(tagevict.Bypass(ctx), "k", gives("v"))
		}, "v")
		holds(w, c, "page", nothing)
	})
}

func TestPurgeAndDeleteAreCarriedOutAfterTheirContextHasEnded(t *testing.T) {
	staged(t, func(w world) {
		c, _ := w.process(tiered)
		loads(w, c, "purged", gives("v", "t"), "v")
		loads(w, c, "deleted", gives("v"), "v")
		ctx, hangUp := context.WithCancel(w.Context())
		hangUp()
		_, _ = c.Purge(ctx, "t")
		_ = c.Delete(ctx, "deleted")
		time.Sleep(time.Second)
		holds(w, c, "purged", nothing)
		holds(w, c, "deleted", nothing)
	})
}
