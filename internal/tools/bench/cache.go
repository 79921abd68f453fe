package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/tagevict/tagevict"
)

type product struct {
	ID          int
	Name        string
	Price       float64
	Description string
}

func noLoad[T any](context.Context, *tagevict.Fill) (value T, err error) {
	return value, errors.New("a hit was expected")
}

func benchCache(b *bench) {
	all, item := entries(0, 1000), product{42, "Kettle", 29.9, strings.Repeat("x", 200)}
	encoded := must(json.Marshal(item))
	products := must(tagevict.New[product](b.ours, tagevict.Options{TTL: ttl}))
	defer products.Close()
	tiered := must(tagevict.New[product](b.ours, tagevict.Options{TTL: ttl, MemoryBytes: 64 << 20}))
	defer tiered.Close()
	names := make([]string, len(all))
	for i, e := range all {
		check(tiered.Set(ctx, e.Key, item, ttl, e.Tags...))
		check(b.recipe.Set(ctx, e.Key, encoded, ttl))
		names[i] = b.recipe.EntryKey(e.Key)
	}

	memoryHit := func(i int) { must(tiered.GetOrLoad(ctx, all[i%len(all)].Key, noLoad[product])) }
	// DoCache is spared the decoding that its users would need.
	doCache := func(i int) {
		must(b.client.DoCache(ctx, b.client.B().Get().Key(names[i%len(names)]).Cache(), ttl).AsBytes())
	}
	for _, callers := range []int{1, 64} {
		costs := b.compare(calls(callers, 100_000, memoryHit), calls(callers, 100_000, doCache))
		speed(fmt.Sprintf("Memory hit against a `DoCache` hit, %s", callersText(callers)), costs[0], costs[1])
	}
	row("Allocations of a memory hit", fmt.Sprint(testing.AllocsPerRun(10_000, func() { memoryHit(0) })), "with three tags")

	redisHit := func(i int) { must(products.GetOrLoad(ctx, all[i%len(all)].Key, noLoad[product])) }
	bare := func(i int) {
		data, _, err := b.recipe.Get(ctx, all[i%len(all)].Key)
		check(errors.Join(err, json.Unmarshal(data, new(product))))
	}
	for _, load := range []struct{ callers, ops int }{{1, 100}, {64, 10_000}} {
		costs := b.compare(calls(load.callers, load.ops, redisHit), calls(load.callers, load.ops, bare))
		speed(fmt.Sprintf("`GetOrLoad` hit in Redis against GET and decoding, %s", callersText(load.callers)), costs[0], costs[1])
	}
}

func benchAudit(b *bench) {
	all := entries(0, 1000)
	for _, tier := range []struct {
		name  string
		bytes int64
		ops   int
	}{{"Redis", 0, 10_000}, {"memory", 64 << 20, 500_000}} {
		var hits []contestant
		var caches []*tagevict.Cache[[]byte]
		for _, rate := range []float64{0.001, 0} {
			cache := must(tagevict.New[[]byte](b.ours, tagevict.Options{TTL: ttl, MemoryBytes: tier.bytes, AuditRate: rate}))
			read, loads := cacheReader(cache), new(atomic.Int64)
			hits, caches = append(hits, calls(64, tier.ops, func(i int) { read(&all[i%len(all)], loads) })), append(caches, cache)
		}
		costs := b.compare(hits...)
		speed(fmt.Sprintf("Hits in %s with an `AuditRate` of 0.001 against none, 64 callers", tier.name), costs[0], costs[1])
		check(errors.Join(caches[0].Close(), caches[1].Close()))
	}
}
