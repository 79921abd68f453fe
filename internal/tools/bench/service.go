package main

import (
	"bytes"
	"context"
	"fmt"
	"math/rand/v2"
	"strconv"
	"sync/atomic"

	"github.com/tagevict/tagevict"
)

// pagesPerProduct is how many entries a product's tag has.
const pagesPerProduct = 3

func productTag(n int) string { return "item:" + strconv.Itoa(n) }

// productPages returns the standard entries, except that they share their first
// tag in threes.
func productPages(n int, value []byte) []tagevict.Entry {
	all := entries(0, n)
	for i := range all {
		all[i].Tags[0], all[i].Value = productTag(i/pagesPerProduct), value
	}
	return all
}

// reader reads an entry through a cache, and counts its misses.
type reader func(e *tagevict.Entry, misses *atomic.Int64)

func cacheReader(cache *tagevict.Cache[[]byte]) reader {
	return func(e *tagevict.Entry, misses *atomic.Int64) {
		must(cache.GetOrLoad(ctx, e.Key, func(_ context.Context, fill *tagevict.Fill) ([]byte, error) {
			misses.Add(1)
			fill.Tag(e.Tags...)
			return e.Value, nil
		}))
	}
}

// recipeReader sends a GET and, after a miss, the recipe's pipeline.
func recipeReader(s store) reader {
	return func(e *tagevict.Entry, misses *atomic.Int64) {
		_, ok, err := s.Get(ctx, e.Key)
		if check(err); !ok {
			misses.Add(1)
			set(s, e)
		}
	}
}

func benchMiss(b *bench) {
	cache := must(tagevict.New[[]byte](b.ours, tagevict.Options{TTL: ttl}))
	defer cache.Close()
	all := entries(0, 6400)
	for _, load := range []struct{ callers, ops int }{{64, len(all)}, {1, 100}} {
		var misses atomic.Int64
		missing := func(read reader) contestant {
			c := calls(load.callers, load.ops, func(i int) { read(&all[i], &misses) })
			c.prepare = b.flush
			return c
		}
		costs := b.compare(missing(cacheReader(cache)), missing(recipeReader(b.recipe)))
		speed("`GetOrLoad` miss against the recipe, "+callersText(load.callers), costs[0], costs[1])

		// A refused fill is cheaper than a stored one, and must not count.
		b.flush()
		missing(cacheReader(cache)).work()
		for i := range load.ops {
			hit(b.ours, all[i].Key)
		}
	}
}

// productPurges purges ops tags of three entries each.
func (b *bench) productPurges(s store, callers, ops int) contestant {
	all := productPages(pagesPerProduct*ops, value)
	c := calls(callers, ops, func(i int) { purge(s, pagesPerProduct, all[pagesPerProduct*i].Tags[0]) })
	c.prepare = func() { put(s, all) }
	return c
}

func benchProductPurge(b *bench) {
	for _, load := range []struct{ callers, ops int }{{64, 3200}, {1, 100}} {
		costs := b.compare(b.productPurges(b.ours, load.callers, load.ops), b.productPurges(b.recipe, load.callers, load.ops))
		speed("Purge of a tag with 3 entries against the recipe, "+callersText(load.callers), costs[0], costs[1])
	}
}

// benchService reads pages by a Zipf distribution. One call in 50 purges the
// product of a page that is drawn in the same way.
func benchService(b *bench) {
	const pages, callsPerTurn, purgeEvery = 20_000, 20_000, 50
	all := productPages(pages, bytes.Repeat(value, 8))
	type service struct {
		contestant
		reads, misses atomic.Int64
	}
	serve := func(s store, read reader) *service {
		zipf := rand.NewZipf(rand.New(rand.NewPCG(1, 2)), 1.1, 1, pages-1)
		drawn := make([]*tagevict.Entry, callsPerTurn)
		result := &service{}
		parallel(64, pages, func(i int) { read(&all[i], new(atomic.Int64)) })
		result.contestant = calls(64, callsPerTurn, func(i int) {
			if e := drawn[i]; i/64%purgeEvery == i%64%purgeEvery {
				must(s.Purge(ctx, e.Tags[0]))
			} else {
				read(e, &result.misses)
			}
		})
		result.prepare = func() {
			for i := range drawn {
				drawn[i] = &all[zipf.Uint64()]
			}
			result.reads.Add(callsPerTurn - callsPerTurn/purgeEvery)
		}
		return result
	}
	for _, tier := range []struct {
		name  string
		bytes int64
	}{{"without", 0}, {"with", 64 << 20}} {
		cache := must(tagevict.New[[]byte](b.ours, tagevict.Options{TTL: ttl, MemoryBytes: tier.bytes}))
		ours, recipe := serve(b.ours, cacheReader(cache)), serve(b.usual(), recipeReader(b.usual()))
		costs := b.compare(ours.contestant, recipe.contestant)
		speed(fmt.Sprintf("A service against the recipe, %s the memory tier", tier.name), costs[0], costs[1])
		loads := func(s *service) float64 { return 100 * float64(s.misses.Load()) / float64(s.reads.Load()) }
		row("The same: reads that ran the loader", fmt.Sprintf("%.1f%%", loads(ours)), "the recipe's %.1f%%", loads(recipe))
		check(cache.Close())
	}
}
