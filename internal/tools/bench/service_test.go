//go:build unix

package bench

import (
	"context"
	"math/rand/v2"
	"testing"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/tools/baseline"
)

// service is a way to cache. read calls load on a miss, and tags the entry as that of id.
type service struct {
	read  func(key string, id int, load func() []byte) []byte
	purge func(id int) (int, error)
}

func withCache(ctx context.Context, cache *tagevict.Cache[[]byte]) service {
	return service{
		read: func(key string, id int, load func() []byte) []byte {
			return must(cache.GetOrLoad(ctx, key, func(_ context.Context, fill *tagevict.Fill) ([]byte, error) {
				fill.Tag(tags(id)...)
				return load(), nil
			}))
		},
		purge: func(id int) (int, error) { return cache.Purge(ctx, name("p", id)) },
	}
}

func withRecipe(ctx context.Context, recipe store) service {
	return service{
		read: func(key string, id int, load func() []byte) []byte {
			value, ok, err := recipe.Get(ctx, key)
			if check(err); !ok {
				value = load()
				check(recipe.Set(ctx, key, value, ttl, tags(id)...))
			}
			return value
		},
		purge: func(id int) (int, error) { return recipe.Purge(ctx, name("p", id)) },
	}
}

// withDoCache is the recipe, with its reads through rueidis's client-side cache.
func (r rig) withDoCache(ctx context.Context) service {
	const prefix = "tracked:"
	client, recipe, names := r.tracking(), r.recipe(prefix), baseline.NewRecipe(nil, prefix)
	s := withRecipe(ctx, recipe)
	s.read = func(key string, id int, load func() []byte) []byte {
		value, err := client.DoCache(ctx, client.B().Get().Key(names.EntryKey(key)).Cache(), ttl).AsBytes()
		if err != nil {
			value = load()
			check(recipe.Set(ctx, key, value, ttl, tags(id)...))
		}
		return value
	}
	return s
}

// The service reads so many pages by a Zipf distribution, and one call in so many is a write.
const pages, writeEvery = 20_000, 50

func drawPages(n int) []int {
	zipf, drawn := rand.NewZipf(rand.New(rand.NewPCG(1, 2)), 1.1, 10, pages-1), make([]int, n)
	for i := range drawn {
		drawn[i] = int(zipf.Uint64())
	}
	return drawn
}

// BenchmarkService has loaders that return at once, and so measures the caches alone.
func BenchmarkService(b *testing.B) {
	const memory = 128 << 20
	drawn, value := drawPages(200_000), page(2<<10)
	loader := func() []byte { return value }
	serve := func(s service) contestant {
		parallel(32, 0, pages, func(id int) { s.read(name("k", id), id, loader) })
		return contestant{call: func(i int) {
			if id := drawn[i%len(drawn)]; i%writeEvery == 0 {
				must(s.purge(id))
			} else {
				s.read(name("k", id), id, loader)
			}
		}}
	}
	onEach(b, []string{"redis", "cancellable", "tier", "shared-tier-against-DoCache"}, func(r rig, way string) {
		ctx, options := ctx, tagevict.Options{}
		if way == "cancellable" {
			ctx = r.Context()
		}
		peer := withRecipe(ctx, r.recipe("recipe:"))
		switch way {
		case "tier":
			options.MemoryBytes = memory
		case "shared-tier-against-DoCache":
			options.MemoryBytes, options.ShareValues, peer = memory, true, r.withDoCache(ctx)
		}
		r.race(load{64, 40_000}, serve(withCache(ctx, r.cache(options))), serve(peer))
	})
}

func smallPage() []byte { return small }

func BenchmarkMiss(b *testing.B) {
	miss := func(s service) contestant {
		return contestant{call: func(i int) { s.read(name("m", i), i, smallPage) }}
	}
	onEach(b, []load{{64, 6000}, {1, 1000}}, func(r rig, l load) {
		r.race(l, miss(withCache(ctx, r.cache(tagevict.Options{}))), miss(withRecipe(ctx, r.recipe("recipe:"))))
	})
}

// BenchmarkPurge purges tags of three entries.
func BenchmarkPurge(b *testing.B) {
	purge := func(s service) contestant {
		return contestant{
			prepare: func(i int) {
				for _, kind := range []string{"detail", "list", "widget"} {
					s.read(name(kind, i), i, smallPage)
				}
			},
			call: func(i int) { wantRemoved(3)(s.purge(i)) },
		}
	}
	onEach(b, []load{{64, 1500}, {1, 300}}, func(r rig, l load) {
		r.race(l, purge(withCache(ctx, r.cache(tagevict.Options{}))), purge(withRecipe(ctx, r.recipe("recipe:"))))
	})
}

// BenchmarkHit reads through a Cache: from Redis against a GET, and from memory against DoCache.
func BenchmarkHit(b *testing.B) {
	hits := func(s service) contestant {
		keys := make([]string, 1000)
		for id := range keys {
			keys[id] = name("k", id)
			s.read(keys[id], id, smallPage)
		}
		return contestant{call: func(i int) { s.read(keys[i%len(keys)], 0, func() []byte { panic("a miss") }) }}
	}
	b.Run("redis", func(b *testing.B) {
		onEach(b, []load{{64, 30_000}, {1, 1000}}, func(r rig, l load) {
			r.race(l, hits(withCache(ctx, r.cache(tagevict.Options{}))), hits(withRecipe(ctx, r.recipe("recipe:"))))
		})
	})
	b.Run("memory", func(b *testing.B) {
		onEach(b, []load{{64, 500_000}}, func(r rig, l load) {
			r.race(l, hits(withCache(ctx, r.cache(tagevict.Options{MemoryBytes: 1 << 24, ShareValues: true}))), hits(r.withDoCache(ctx)))
		})
	})
}
