//go:build unix

package bench

import (
	"context"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/testing/testserver"
	"github.com/tagevict/tagevict/tagset"
)

// oursAndRecipe runs both on a new server each.
func oursAndRecipe(b *testing.B, run func(rig, store)) {
	b.Run("ours", func(b *testing.B) {
		r := newRig(b, testserver.Redis(b))
		run(r, r.ours(tagset.Options{}))
	})
	b.Run("recipe", func(b *testing.B) {
		r := newRig(b, testserver.Redis(b))
		run(r, r.recipe("te:ns1:"))
	})
}

// BenchmarkMillion purges a million entries while a bystander sends a GET each millisecond.
func BenchmarkMillion(b *testing.B) {
	const n = 1_000_000
	oursAndRecipe(b, func(r rig, s store) {
		bystander := r.server.Client(r)
		for r.Loop() {
			r.StopTimer()
			empty := r.info("memory", "used_memory")
			parallel(64, 0, n, func(i int) { check(s.Set(ctx, name("k", i), small, ttl, tags(i)...)) })
			r.ReportMetric((r.info("memory", "used_memory")-empty)/n, "B/entry")
			var done atomic.Bool
			var waits []time.Duration
			var wg sync.WaitGroup
			wg.Go(func() {
				for ; !done.Load(); time.Sleep(time.Millisecond) {
					start := time.Now()
					bystander.Do(ctx, bystander.B().Get().Key("bystander").Build())
					waits = append(waits, time.Since(start))
				}
			})
			r.StartTimer()
			wantRemoved(n)(s.Purge(ctx, "all"))
			done.Store(true)
			wg.Wait()
			r.ReportMetric(millis(quantile(waits, 0.99)), "p99-wait-ms")
			r.ReportMetric(millis(quantile(waits, 1)), "longest-wait-ms")
		}
	})
}

// BenchmarkSoak writes a million new keys and tags that live for half a second, 20,000 a
// second, and purges one in 25.
func BenchmarkSoak(b *testing.B) {
	const n, perTick, tick = 1_000_000, 500, 25 * time.Millisecond
	oursAndRecipe(b, func(r rig, s store) {
		for ticks := time.Tick(tick); r.Loop(); {
			for first := 0; first < n; first += perTick {
				<-ticks
				parallel(64, first, perTick, func(i int) {
					if check(s.Set(ctx, name("k", i), small, 500*time.Millisecond, tags(i)...)); i%25 == 0 {
						must(s.Purge(ctx, name("p", i)))
					}
				})
				if first == n/2 {
					r.ReportMetric(r.info("memory", "used_memory")/(1<<20), "MiB-halfway")
				}
			}
			r.ReportMetric(r.info("memory", "used_memory")/(1<<20), "MiB-at-end")
		}
	})
}

// BenchmarkPurgeUnderLoad purges 6,000 entries under 1,000 reads a second, and follows the
// next ten seconds. The database answers in 20 ms behind a pool of 10 connections, and has 50
// queries a second that no cache covers.
func BenchmarkPurgeUnderLoad(b *testing.B) {
	const hot, reads, uncachedEvery = 6000, 10_000, 20
	pool := make(chan struct{}, 10)
	query := func() {
		pool <- struct{}{}
		time.Sleep(20 * time.Millisecond)
		<-pool
	}
	for _, way := range []struct {
		name     string
		window   time.Duration
		maxLoads int
	}{{"hard", 0, 0}, {"soft", time.Minute, 0}, {"soft-MaxLoads=5", time.Minute, 5}} {
		b.Run(way.name, func(b *testing.B) {
			cache := newRig(b, testserver.Redis(b)).cache(tagevict.Options{MaxLoads: way.maxLoads})
			read := func(i int, load func()) {
				must(cache.GetOrLoad(ctx, name("k", i), func(_ context.Context, fill *tagevict.Fill) ([]byte, error) {
					fill.Tag("all")
					load()
					return small, nil
				}))
			}
			for b.Loop() {
				parallel(4, 0, hot, func(i int) { read(i, func() {}) })
				must(cache.SoftPurge(ctx, way.window, "all"))
				cached, uncached := make([]time.Duration, reads), make([]time.Duration, reads/uncachedEvery)
				var wg sync.WaitGroup
				random, start := rand.New(rand.NewPCG(1, 2)), time.Now()
				for i := range reads {
					due, id := start.Add(time.Duration(i)*time.Millisecond), random.IntN(hot)
					time.Sleep(time.Until(due))
					wg.Go(func() { read(id, query); cached[i] = time.Since(due) })
					if i%uncachedEvery == 0 {
						wg.Go(func() { query(); uncached[i/uncachedEvery] = time.Since(due) })
					}
				}
				wg.Wait()
				b.ReportMetric(millis(quantile(cached, 0.99)), "p99-read-ms")
				b.ReportMetric(millis(quantile(uncached, 0.99)), "p99-uncached-ms")
			}
		})
	}
}
