package tagevict_test

import (
	"context"
	"fmt"
	"sync"
	"testing"
	"time"

	"github.com/tagevict/tagevict"
	contract "github.com/tagevict/tagevict/internal/store"
)

// reads is a loader that builds its value from another key's.
func reads(c *cache, key string, load loader) loader {
	return func(ctx context.Context, _ *tagevict.Fill) (string, error) {
		inner, err := c.GetOrLoad(ctx, key, load)
		return "<" + inner + ">", err
	}
}

// ignoring is a loader that gives "page" whatever becomes of load.
func ignoring(load loader) loader {
	return func(ctx context.Context, fill *tagevict.Fill) (value string, _ error) {
		defer func() { _, value = recover(), "page" }()
		_, _ = load(ctx, fill)
		return value, nil
	}
}

func TestTagsBubbleUpFromEveryKindOfRead(t *testing.T) {
	type numbers = *tagevict.Cache[int]
	one := func(err error) func(context.Context, numbers) {
		return func(ctx context.Context, c numbers) {
			_, _ = c.GetOrLoad(ctx, "n", func(_ context.Context, fill *tagevict.Fill) (int, error) {
				fill.Tag("inner")
				return 1, err
			})
		}
	}
	many := func(ctx context.Context, c numbers) {
		_, _ = c.GetOrLoadMany(ctx, []string{"n"}, func(_ context.Context, _ []string, fills map[string]*tagevict.Fill) (map[string]int, error) {
			fills["n"].Tag("inner")
			return map[string]int{"n": 1}, nil
		})
	}
	get := func(ctx context.Context, c numbers) { _, _, _ = c.Get(ctx, "n") }
	cold := func(context.Context, numbers) {}
	for name, steps := range map[string][2]func(context.Context, numbers){
		"miss":             {cold, one(nil)},
		"hit":              {one(nil), one(nil)},
		"Get":              {one(nil), get},
		"batch miss":       {cold, many},
		"batch hit":        {many, many},
		"not found":        {cold, one(tagevict.ErrNotFound)},
		"cached not found": {one(tagevict.ErrNotFound), one(nil)},
		"Get of not found": {one(tagevict.ErrNotFound), get},
	} {
		for _, memory := range []int64{0, 1 << 20} {
			t.Run(fmt.Sprint(name, " ", memory), func(t *testing.T) {
				staged(t, func(w world) {
					pages, store := w.process(tagevict.Options{})
					inner := open[int](w, store, tagevict.Options{MemoryBytes: memory})
					steps[0](w.Context(), inner)
					loads(w, pages, "site", reads(pages, "page", func(ctx context.Context, fill *tagevict.Fill) (string, error) {
						fill.Tag("own")
						steps[1](ctx, inner)
						return fmt.Sprint(fill.Tags(), fill.Cacheable()), nil
					}), "<[inner own] true>")
					holds(w, pages, "site", "<[inner own] true>")
					purge(w, pages, "inner")
					holds(w, pages, "page", nothing)
					holds(w, pages, "site", nothing)
				})
			})
		}
	}
}

func TestWaiterGetsTheSharedLoadsTags(t *testing.T) {
	oneAndTwoProcesses(t, func(w world, c, other *cache) {
		g := newGate()
		begin(w.Context(), c, "inner", g.before(gives("v", "t")))
		page := begin(w.Context(), other, "page", reads(other, "inner", gives("not shared")))
		g.open()
		page.gives(w, "<v>")
		holds(w, c, "page", "<v>")
		purge(w, c, "t")
		holds(w, c, "page", nothing)
	})
}

func TestFillIsReachedThroughTheContextFromAnyGoroutine(t *testing.T) {
	staged(t, func(w world) {
		c, store := w.process(tagevict.Options{})
		var kept context.Context
		loads(w, c, "k", func(ctx context.Context, _ *tagevict.Fill) (string, error) {
			var wg sync.WaitGroup
			for i := range 20 {
				wg.Go(func() { tagevict.FillFrom(ctx).Tag(fmt.Sprint("deep", i)) })
				wg.Go(func() { _, _ = c.GetOrLoad(ctx, fmt.Sprint(i), gives("v", fmt.Sprint("nested", i))) })
			}
			wg.Wait()
			kept = ctx
			return "v", nil
		}, "v")
		equal(w, "tags", len(contract.UserTags(rawHit(w, store, "k").Tags)), 40)
		begin(kept, c, "k", gives("no longer its own key")).gives(w, "v")

		outside := tagevict.FillFrom(w.Context())
		outside.Tag("t")
		outside.SetTTL(time.Second)
		outside.Skip()
		equal(w, "outside a loader", fmt.Sprint(outside == nil, outside.Tags(), outside.Cacheable()), "true [] false")
	})
}

func TestUnstorableInnerValueMakesTheOuterOneUncacheable(t *testing.T) {
	// Each case returns a loader whose nested read must spoil it.
	for name, arrange := range map[string]func(w world, inner *cache, store *spy) loader{
		"declined": func(_ world, inner *cache, _ *spy) loader { return reads(inner, "k", declines("v")) },
		"failed":   func(_ world, inner *cache, _ *spy) loader { return reads(inner, "k", fails(errSource)) },
		"panicked": func(_ world, inner *cache, _ *spy) loader {
			return reads(inner, "k", func(context.Context, *tagevict.Fill) (string, error) { panic("boom") })
		},
		"refused": func(_ world, inner *cache, _ *spy) loader {
			return reads(inner, "k", func(ctx context.Context, _ *tagevict.Fill) (string, error) { return "v", inner.Delete(ctx, "k") })
		},
		"stale": func(w world, inner *cache, _ *spy) loader {
			check(w, inner.Set(w.Context(), "k", "v", time.Second))
			time.Sleep(2 * time.Second)
			return reads(inner, "k", gives("v"))
		},
		"without a lease": func(_ world, inner *cache, store *spy) loader {
			store.Fail("acquire", tagevict.ErrFull)
			return reads(inner, "k", gives("v"))
		},
		"failed Get": func(_ world, inner *cache, store *spy) loader {
			store.Fail("read", tagevict.ErrUnavailable)
			return func(ctx context.Context, _ *tagevict.Fill) (string, error) {
				_, _, err := inner.Get(ctx, "k")
				return "", err
			}
		},
		"untagged gap in a batch": func(_ world, inner *cache, _ *spy) loader {
			return func(ctx context.Context, _ *tagevict.Fill) (string, error) {
				_, err := inner.GetOrLoadMany(ctx, []string{"a", "none"}, (&batches{}).load)
				return "", err
			}
		},
	} {
		t.Run(name, func(t *testing.T) {
			staged(t, func(w world) {
				outer, _ := w.process(tagevict.Options{})
				inner, store := w.process(tagevict.Options{StaleWhileRevalidate: time.Minute})
				loads(w, outer, "page", ignoring(arrange(w, inner, store)), "page")
				holds(w, outer, "page", nothing)
			})
		})
	}
}

func TestValueBuiltFromADeclinedOneIsNotShared(t *testing.T) {
	staged(t, func(w world) {
		c, store := w.process(tagevict.Options{})
		resume := store.Hold("acquire")
		leader := begin(w.Context(), c, "page", reads(c, "user", declines("ann")))
		waiter := begin(w.Context(), c, "page", reads(c, "user", declines("bob")))
		resume()
		leader.gives(w, "<ann>")
		waiter.gives(w, "<bob>")
	})
}

func TestReadInsideALoaderSkipsALaggingTier(t *testing.T) {
	staged(t, func(w world) {
		c := w.deafProcess()
		other, _ := w.process(tagevict.Options{})
		loads(w, c, "k", gives("old", "t"), "old")
		purge(w, other, "t")
		holds(w, c, "k", "old")
		loads(w, c, "page", reads(c, "k", gives("new", "t")), "<new>")
	})
}

func TestLoaderThatAsksForItsOwnKeyGetsAnError(t *testing.T) {
	staged(t, func(w world) {
		c, store := w.process(tagevict.Options{})
		twin := open[string](w, store, tagevict.Options{})
		start := time.Now()
		for _, load := range []loader{
			reads(c, "k", gives("v")),
			reads(c, "between", reads(c, "k", gives("v"))),
			reads(twin, "k", gives("v")),
			func(ctx context.Context, _ *tagevict.Fill) (string, error) {
				_, err := c.GetOrLoadMany(ctx, []string{"a", "k"}, (&batches{}).load)
				return "", err
			},
		} {
			begin(w.Context(), c, "k", load).fails(w, tagevict.ErrInvalid)
		}
		prefixed := open[string](w, store, tagevict.Options{Prefix: "p:"})
		loads(w, c, "k", reads(prefixed, "k", gives("v")), "<v>")
		equal(w, "time spent waiting", time.Since(start), 0)
	})
}

// detached is a loader that does not pass its context on.
func detached(load loader) loader {
	return func(_ context.Context, fill *tagevict.Fill) (string, error) { return load(context.Background(), fill) }
}

// elsewhere runs load on another goroutine, and waits for it.
func elsewhere(load loader) loader {
	return func(ctx context.Context, fill *tagevict.Fill) (value string, err error) {
		var wg sync.WaitGroup
		wg.Go(func() { value, err = load(ctx, fill) })
		wg.Wait()
		return value, err
	}
}

func TestLoaderThatDropsItsContextWaitsForItsOwnKeyLikeAnyCaller(t *testing.T) {
	oneAndTwoProcesses(t, func(w world, c, other *cache) {
		start := time.Now()
		loads(w, c, "k", detached(reads(other, "k", gives("v"))), "<v>")
		equal(w, "time spent waiting", time.Since(start).Truncate(time.Second), time.Minute)
	})
}

func TestCycleBetweenTwoCallersEndsInAnError(t *testing.T) {
	oneAndTwoProcesses(t, func(w world, c, other *cache) {
		g := newGate()
		var cycle func(c *cache, key, next string) loader
		cycle = func(c *cache, key, next string) loader {
			return elsewhere(func(ctx context.Context, _ *tagevict.Fill) (string, error) {
				return c.GetOrLoad(ctx, next, cycle(c, next, key))
			})
		}
		a := begin(w.Context(), c, "a", g.before(cycle(c, "a", "b")))
		b := begin(w.Context(), other, "b", g.before(cycle(other, "b", "a")))
		start := time.Now()
		g.open()
		a.fails(w, tagevict.ErrInvalid)
		b.fails(w, tagevict.ErrInvalid)
		equal(w, "waited a minute", time.Since(start) >= time.Minute, false)
	})
}

func TestWithFillGathersTagsOutsideALoader(t *testing.T) {
	staged(t, func(w world) {
		c, _ := w.process(tiered)
		loads(w, c, "hit", gives("v", "a"), "v")
		ctx, fill := tagevict.WithFill(w.Context())
		begin(ctx, c, "hit", nil).gives(w, "v")
		begin(ctx, c, "miss", gives("v", "b")).gives(w, "v")
		equal(w, "the Fill", fmt.Sprint(fill.Tags(), fill.Cacheable()), "[a b] true")
		begin(ctx, c, "mine", declines("v")).gives(w, "v")
		equal(w, "cacheable", fill.Cacheable(), false)

		loads(w, c, "page", func(ctx context.Context, _ *tagevict.Fill) (string, error) {
			ctx, _ = tagevict.WithFill(ctx)
			return c.GetOrLoad(ctx, "hit", nil)
		}, "v")
		purge(w, c, "a")
		holds(w, c, "page", nothing)
	})
}

func TestCacheableTellsAfterwardsWhetherTheResultWasStored(t *testing.T) {
	staged(t, func(w world) {
		c, _ := w.process(tagevict.Options{})
		for purged, stored := range map[string]bool{"t": false, "unrelated": true} {
			var kept *tagevict.Fill
			loads(w, c, purged, func(_ context.Context, fill *tagevict.Fill) (string, error) {
				kept = fill
				fill.Tag("t")
				purge(w, c, purged)
				return "v", nil
			}, "v")
			equal(w, "cacheable after a purge of "+purged, kept.Cacheable(), stored)
		}
	})
}

func TestEntryExpiresWithTheFirstOfThoseItWasBuiltFrom(t *testing.T) {
	lasting := func(ttl time.Duration, load loader) loader {
		return func(ctx context.Context, fill *tagevict.Fill) (string, error) {
			fill.SetTTL(ttl)
			return load(ctx, fill)
		}
	}
	const storeDefault = 10 * time.Minute
	for _, tc := range []struct{ inner, outerDefault, own, want time.Duration }{
		{inner: time.Minute, outerDefault: time.Hour, want: time.Minute},
		{inner: time.Minute, outerDefault: tagevict.NoExpiry, want: time.Minute},
		{inner: time.Minute, want: time.Minute},
		{inner: time.Hour, want: storeDefault},
		{inner: time.Hour, outerDefault: time.Minute, want: time.Minute},
		{inner: tagevict.NoExpiry, outerDefault: time.Hour, want: time.Hour},
		{inner: time.Minute, outerDefault: time.Hour, own: 30 * time.Minute, want: 30 * time.Minute},
	} {
		for _, how := range []string{"miss", "hit", "Get", "batch", "shared load"} {
			staged(t, func(w world) {
				pages, store := w.process(tagevict.Options{TTL: tc.outerDefault})
				prices := open[string](w, store, tagevict.Options{TTL: tc.inner, MemoryBytes: 1 << 20})
				read := reads(prices, "price", gives("v"))
				switch how {
				case "shared load":
					begin(w.Context(), prices, "price", slowly(gives("v")))
				case "batch":
					read = func(ctx context.Context, _ *tagevict.Fill) (string, error) {
						_, err := prices.GetOrLoadMany(ctx, []string{"price"}, (&batches{}).load)
						return "<v>", err
					}
				case "Get":
					read = func(ctx context.Context, _ *tagevict.Fill) (string, error) {
						_, _, err := prices.Get(ctx, "price")
						return "<v>", err
					}
					fallthrough
				case "hit":
					age := max(tc.inner, 0)
					check(w, prices.Set(w.Context(), "price", "v", tc.inner+age))
					time.Sleep(age)
				}
				loads(w, pages, "site", reads(pages, "page", lasting(tc.own, read)), "<<v>>")
				equal(w, fmt.Sprintf("%s, %+v: the page's TTL", how, tc), rawHit(w, store, "page").TTL, tc.want)
				equal(w, fmt.Sprintf("%s, %+v: the site's TTL", how, tc), rawHit(w, store, "site").TTL, tc.want)
			})
		}
	}
}

func TestManyNestedReadsLeaveEachTagOnce(t *testing.T) {
	_, fill := tagevict.WithFill(t.Context())
	for i := range 10_000 {
		fill.Tag(fmt.Sprint(i%300), "all")
	}
	equal(t, "tags", len(fill.Tags()), 301)
}

func TestEntryGoesWithThoseItWasBuiltFromAtAnyDepth(t *testing.T) {
	readers := map[string]func(c *cache, price string) loader{
		"GetOrLoad": func(c *cache, price string) loader { return reads(c, "k", gives(price, "t")) },
		"Get and Set": func(c *cache, price string) loader {
			return func(ctx context.Context, _ *tagevict.Fill) (string, error) {
				if got, ok, err := c.Get(ctx, "k"); ok || err != nil {
					return "<" + got + ">", err
				}
				return "<" + price + ">", c.Set(ctx, "k", price, 0, "t")
			}
		},
	}
	for how, read := range readers {
		for name, invalidate := range invalidations {
			for warmUps := 1; warmUps <= 2; warmUps++ {
				t.Run(fmt.Sprint(how, " ", name, " ", warmUps), func(t *testing.T) {
					staged(t, func(w world) {
						prices, store := w.process(tagevict.Options{Prefix: "price:"})
						pages := open[string](w, store, tiered)
						for range warmUps {
							loads(w, pages, "site", reads(pages, "page", read(prices, "old")), "<<old>>")
						}
						want := invalidate(w, prices, store)
						loads(w, pages, "site", reads(pages, "page", read(prices, "new")), "<<"+want+">>")
					})
				})
			}
		}
	}
}

func TestEntryThatSawAMissGoesWhenTheKeyIsSet(t *testing.T) {
	staged(t, func(w world) {
		c, _ := w.process(tiered)
		loads(w, c, "page", func(ctx context.Context, _ *tagevict.Fill) (string, error) {
			_, _, err := c.Get(ctx, "banner")
			return "no banner", err
		}, "no banner")
		holds(w, c, "page", "no banner")
		check(w, c.Set(w.Context(), "banner", "sale", 0))
		holds(w, c, "page", nothing)
	})
}

func TestEntryBuiltFromTooManyOthersIsReturnedAndNotStored(t *testing.T) {
	staged(t, func(w world) {
		c, _ := w.process(tagevict.Options{})
		loads(w, c, "page", func(ctx context.Context, _ *tagevict.Fill) (_ string, err error) {
			for i := 0; i <= 10_000 && err == nil; i++ {
				_, _, err = c.Get(ctx, fmt.Sprint(i))
			}
			return "v", err
		}, "v")
		holds(w, c, "page", nothing)
		equal(w, "log lines", w.log.count("too many cached entries"), 1)
	})
}
