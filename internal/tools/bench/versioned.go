package main

import (
	"fmt"
	"strconv"
	"time"

	"github.com/tagevict/tagevict/versioned"
)

func benchLazy(b *bench) {
	lazy := must(versioned.NewStore(ctx, b.client, versioned.Options{Namespace: namespace}))
	defer lazy.Close()
	for _, count := range []int{1, 10, 100} {
		all := entries(0, 1000)
		for i := range all {
			all[i].Tags = nil
			for j := range count {
				all[i].Tags = append(all[i].Tags, "item:"+strconv.Itoa(i+j))
			}
		}
		b.flush()
		put(lazy, all)
		put(b.recipe, all)
		gets := func(s store, ops int) contestant { return calls(64, ops, func(i int) { hit(s, all[i%len(all)].Key) }) }
		costs := b.compare(gets(lazy, 30_000/(count+4)), gets(b.recipe, 10_000))
		speed(fmt.Sprintf("Lazy `Get` with %d tags against a bare GET, 64 callers", count), costs[0], costs[1])
	}

	all := entries(0, 6400)
	sets := func(s store) contestant {
		c := calls(64, len(all), func(i int) { set(s, &all[i]) })
		c.prepare = b.flush
		return c
	}
	costs := b.compare(sets(lazy), sets(b.recipe))
	speed("Lazy `Set` against the recipe, 64 callers", costs[0], costs[1])

	// A purge leaves the entries in place, so one fill serves for many: each
	// has them all under several tags.
	purgeTime := func(n int) time.Duration {
		tags := []string{"a", "b", "c", "d", "e", "f", "g"}
		b.flush()
		for first := 0; first < n; first += 1000 {
			batch := entries(first, min(1000, n))
			for i := range batch {
				batch[i].Tags = tags
			}
			check(lazy.SetMany(ctx, batch))
		}
		var times []time.Duration
		for _, tag := range tags {
			for range 100 {
				purge(lazy, 0, "warm-up")
			}
			times = append(times, timed(func() { purge(lazy, 0, tag) }))
		}
		return median(times)
	}
	few, many := purgeTime(10), purgeTime(1_000_000)
	row("Lazy purge of 1,000,000: time against one of 10", fmt.Sprintf("%.2f", float64(many)/float64(few)), "%.0f against %.0f µs", micros(many), micros(few))
}

func benchCounters(b *bench) {
	counters := must(versioned.NewCounters(b.client, versioned.CounterOptions{Namespace: namespace}))
	all := entries(0, 1000)
	put(b.recipe, all)
	for _, e := range all {
		check(counters.Set(ctx, must(counters.Key(ctx, e.Key, e.Tags...)), e.Value, ttl))
	}
	read := func(i int) {
		e := &all[i%len(all)]
		if _, ok, err := counters.Get(ctx, must(counters.Key(ctx, e.Key, e.Tags...))); !ok {
			panic(fmt.Sprint("a versioned key is a miss: ", err))
		}
	}
	bare := func(i int) { hit(b.recipe, all[i%len(all)].Key) }
	costs := b.compare(calls(64, 3000, read), calls(64, 10_000, bare))
	speed("Versioned read with three scopes against a bare GET, 64 callers", costs[0], costs[1])
	costs = b.compare(calls(1, 100, func(int) { must(counters.Bump(ctx, "site")) }), calls(1, 100, bare))
	speed("`Bump` against a bare GET, 1 caller", costs[0], costs[1])
}
