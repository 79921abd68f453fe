package tagevict_test

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/tagevict/tagevict"
	contract "github.com/tagevict/tagevict/internal/store"
	"github.com/tagevict/tagevict/internal/testing/testserver"
	"github.com/tagevict/tagevict/tagset"
)

// idle is a store that does no work. It has the same answer for each key, and grants
// each lease and write.
type idle struct {
	contract.Backend
	options contract.Options
	found   []contract.Found
	stored  []contract.Verdict
	watcher contract.Watcher
}

func newIdle(b *testing.B, found contract.Found) *idle {
	found.Leased = true
	backend := &idle{found: []contract.Found{found}, stored: []contract.Verdict{contract.Stored}}
	check(b, backend.options.Complete())
	return backend
}

func (b *idle) Options() *contract.Options                    { return &b.options }
func (b *idle) Report(context.Context, contract.Report) error { return nil }

func (b *idle) Watch(w contract.Watcher) (func(), error) {
	b.watcher = w
	return func() {}, nil
}

func (b *idle) Lookup(context.Context, contract.Query) ([]contract.Found, error) { return b.found, nil }

func (b *idle) Lease(context.Context, []string, time.Duration) ([]contract.Found, error) {
	return b.found, nil
}

func (b *idle) Write(context.Context, []contract.Entry) ([]contract.Verdict, error) {
	return b.stored, nil
}

// BenchmarkGetOrLoad times the cache alone.
func BenchmarkGetOrLoad(b *testing.B) {
	page := make([]byte, 2<<10)
	load := func(_ context.Context, fill *tagevict.Fill) ([]byte, error) {
		fill.Tag("product:42", "category:tea", "all")
		return page, nil
	}
	memory := tagevict.Options{MemoryBytes: 1 << 20, DisableBus: true}
	shared := tagevict.Options{MemoryBytes: 1 << 20, DisableBus: true, ShareValues: true}
	for _, tc := range []struct {
		name    string
		options tagevict.Options
		found   contract.Found
		purged  []string
	}{
		{name: "shared memory hit", options: shared},
		{name: "memory hit", options: memory},
		{name: "store hit", found: contract.Found{Hit: true, Value: page}},
		{name: "miss"},
		{name: "notice and miss with a tier", options: shared, purged: []string{"product:42"}},
	} {
		b.Run(tc.name, func(b *testing.B) {
			store := newIdle(b, tc.found)
			c, ctx := open[[]byte](b, replaced{store}, tc.options), b.Context()
			b.ReportAllocs()
			for b.Loop() {
				if tc.purged != nil {
					store.watcher.Notify(contract.Notice{Tags: tc.purged})
				}
				if _, err := c.GetOrLoad(ctx, "k", load); err != nil {
					b.Fatal(err)
				}
			}
		})
	}
}

// BenchmarkHotTag has four processes read five keys of one tag, 250 times a second. The
// loader takes 50 ms, and the tag is purged 100 times a second, so no fill is ever stored.
// Run it with -benchtime 1000x.
func BenchmarkHotTag(b *testing.B) {
	var loads atomic.Int64
	load := func(_ context.Context, fill *tagevict.Fill) (string, error) {
		loads.Add(1)
		fill.Tag("hot")
		time.Sleep(50 * time.Millisecond)
		return "v", nil
	}
	server := testserver.Redis(b)
	var caches []*cache
	for range 4 {
		store, err := tagset.New(b.Context(), server.Client(b), tagset.Options{})
		check(b, err)
		b.Cleanup(func() { store.Close() })
		caches = append(caches, open[string](b, store, tagevict.Options{}))
	}
	run := func(name string, read func(ctx context.Context, i int) (string, error)) {
		b.Run(name, func(b *testing.B) {
			var wg sync.WaitGroup
			took, start := make([]time.Duration, b.N), time.Now()
			loads.Store(0)
			for i := range b.N {
				time.Sleep(time.Until(start.Add(time.Duration(i) * 4 * time.Millisecond)))
				if i%5 < 2 {
					wg.Go(func() {
						if _, err := caches[0].Purge(b.Context(), "hot"); err != nil {
							b.Error(err)
						}
					})
				}
				wg.Go(func() {
					began := time.Now()
					if _, err := read(b.Context(), i); err != nil {
						b.Error(err)
					}
					took[i] = time.Since(began)
				})
			}
			wg.Wait()
			slices.Sort(took)
			b.ReportMetric(0, "ns/op") // it is set by the pace
			b.ReportMetric(took[b.N/2].Seconds()*1000, "p50-ms")
			b.ReportMetric(took[b.N*99/100].Seconds()*1000, "p99-ms")
			b.ReportMetric(float64(loads.Load())/float64(b.N), "loads/op")
		})
	}
	run("tagevict", func(ctx context.Context, i int) (string, error) {
		return caches[i%4].GetOrLoad(ctx, fmt.Sprint(i%5), load)
	})
	run("no cache", func(ctx context.Context, _ int) (string, error) { return load(ctx, nil) })
}
