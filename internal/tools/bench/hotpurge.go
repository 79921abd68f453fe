package main

import (
	"context"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"time"

	"github.com/tagevict/tagevict"
)

const (
	hotEntries     = 6000
	readsPerSecond = 1000
	beforePurge    = 5 * time.Second
	afterPurge     = 10 * time.Second

	// With each uncachedEvery reads, the service makes a query that no cache
	// covers, such as a checkout's.
	uncachedEvery = 20
)

// database answers in 20 ms, behind a pool of 10 connections.
type database chan struct{}

func (pool database) query() {
	pool <- struct{}{}
	time.Sleep(20 * time.Millisecond)
	<-pool
}

// benchHotPurge purges all of a tenant's entries under steady traffic.
func benchHotPurge(b *bench) {
	var lines []series
	for _, way := range []struct {
		name, colour string
		window       time.Duration
		maxLoads     int
	}{{"hard", orange, 0, 0}, {"soft", green, time.Minute, 0}, {"soft with MaxLoads", blue, time.Minute, 5}} {
		reads, queries, loads := b.hotPurge(way.window, way.maxLoads)
		row("Readers' p99 after a purge: "+way.name, millis(p99(reads, 0, afterPurge)), "%s before it; %d loads", millis(p99(reads, -beforePurge, 0)), loads)
		row("The same: p99 of uncached queries", millis(p99(queries, 0, afterPurge)), "%s before it", millis(p99(queries, -beforePurge, 0)))
		line := series{name: way.name, colour: way.colour, joined: true}
		const step = 500 * time.Millisecond
		for at := -beforePurge; at < afterPurge; at += step {
			line.samples = append(line.samples, sample{at + step/2, p99(reads, at, at+step)})
		}
		lines = append(lines, line)
	}
	b.draw("hot-purge.svg", "Readers' p99 latency when 6,000 hot entries are purged", lines...)
}

func p99(samples []sample, from, to time.Duration) time.Duration {
	var times []time.Duration
	for _, s := range samples {
		if s.at >= from && s.at < to {
			times = append(times, s.took)
		}
	}
	return quantile(times, 0.99)
}

// hotPurge starts calls on a schedule, however long the earlier ones take.
func (b *bench) hotPurge(window time.Duration, maxLoads int) (reads, queries []sample, loads int64) {
	cache := must(tagevict.New[[]byte](b.ours, tagevict.Options{TTL: ttl, MaxLoads: maxLoads}))
	defer cache.Close()
	all, pool := entries(0, hotEntries), make(database, 10)
	put(b.ours, all)

	var wg sync.WaitGroup
	var loaded atomic.Int64
	const interval = time.Second / readsPerSecond
	reads = make([]sample, (beforePurge+afterPurge)/interval)
	queries = make([]sample, len(reads)/uncachedEvery)
	random, purgeAt := rand.New(rand.NewPCG(1, 2)), time.Now().Add(beforePurge)
	for i := range reads {
		at, e := time.Duration(i)*interval-beforePurge, &all[random.IntN(len(all))]
		time.Sleep(time.Until(purgeAt.Add(at)))
		if at == 0 {
			wg.Go(func() { must(cache.SoftPurge(ctx, window, "all")) })
		}
		if i%uncachedEvery == 0 {
			wg.Go(func() { queries[i/uncachedEvery] = sample{at, timed(pool.query)} })
		}
		wg.Go(func() {
			reads[i] = sample{at, timed(func() {
				must(cache.GetOrLoad(ctx, e.Key, func(_ context.Context, fill *tagevict.Fill) ([]byte, error) {
					pool.query()
					loaded.Add(1)
					fill.Tag(e.Tags...)
					return e.Value, nil
				}))
			})}
		})
	}
	wg.Wait()
	return reads, queries, loaded.Load()
}
