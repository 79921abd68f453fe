package versioned_test

import (
	"context"
	"runtime"
	"sync/atomic"
	"testing"
	"time"

	"github.com/tagevict/tagevict/internal/testing/testserver"
	"github.com/tagevict/tagevict/versioned"
)

// BenchmarkBump compares a bump with a bare GET, for one caller.
func BenchmarkBump(b *testing.B) {
	client, ctx := testserver.Redis(b).Client(b), context.Background()
	counters := must(versioned.NewCounters(client, versioned.CounterOptions{}))(b)
	defer counters.Close()
	b.Run("GET", func(b *testing.B) {
		for b.Loop() {
			client.Do(ctx, client.B().Get().Key("missing").Build())
		}
	})
	b.Run("Bump", func(b *testing.B) {
		for b.Loop() {
			must(counters.Bump(ctx, "site"))(b)
		}
	})
}

// BenchmarkVersionedRead compares a read under three scopes with a bare GET, for 64 callers.
func BenchmarkVersionedRead(b *testing.B) {
	client, ctx := testserver.Redis(b).Client(b), context.Background()
	counters := must(versioned.NewCounters(client, versioned.CounterOptions{}))(b)
	products, tenants := numbered("product:", 1000), numbered("tenant:", 10)
	resolve := func(i int) (versioned.Key, error) {
		return counters.Key(ctx, "price", "site", tenants[i%len(tenants)], products[i])
	}
	names := make([]string, len(products))
	for i := range products {
		key := must(resolve(i))(b)
		check(b, counters.Set(ctx, key, make([]byte, 200), time.Hour))
		names[i] = key.String()
	}
	run := func(name string, read func(i int) bool) {
		b.Run(name, func(b *testing.B) {
			var next atomic.Int64
			b.SetParallelism(max(64/runtime.GOMAXPROCS(0), 1))
			b.RunParallel(func(pb *testing.PB) {
				for pb.Next() {
					if !read(int(next.Add(1)) % len(products)) {
						b.Error("a miss")
						return
					}
				}
			})
		})
	}
	run("GET", func(i int) bool {
		return failure(client.Do(ctx, client.B().Get().Key(names[i]).Build()).AsBytes()) == nil
	})
	run("versioned", func(i int) bool {
		key, _ := resolve(i)
		_, ok, _ := counters.Get(ctx, key)
		return ok
	})
}
