package tagevict_test

import (
	"context"
	"testing"
	"time"

	"github.com/tagevict/tagevict"
	contract "github.com/tagevict/tagevict/internal/store"
)

// These benchmarks time the cache alone, over a store that does no work.

// idle never has an entry, and grants each lease and write.
type idle struct {
	contract.Backend
	options contract.Options
	found   []contract.Found
	stored  []contract.Verdict
}

func newIdle(b *testing.B) tagevict.Store {
	backend := &idle{found: []contract.Found{{Leased: true}}, stored: []contract.Verdict{contract.Stored}}
	check(b, backend.options.Complete())
	return replaced{backend}
}

func (b *idle) Options() *contract.Options             { return &b.options }
func (b *idle) Watch(contract.Watcher) (func(), error) { return func() {}, nil }

func (b *idle) Lookup(context.Context, contract.Query) ([]contract.Found, error) { return b.found, nil }

func (b *idle) Lease(context.Context, []string, time.Duration) ([]contract.Found, error) {
	return b.found, nil
}

func (b *idle) Write(context.Context, []contract.Entry) ([]contract.Verdict, error) {
	return b.stored, nil
}

func BenchmarkGetOrLoad(b *testing.B) {
	page := make([]byte, 2<<10)
	load := func(_ context.Context, fill *tagevict.Fill) ([]byte, error) {
		fill.Tag("product:42", "category:tea", "all")
		return page, nil
	}
	for _, tc := range []struct {
		name    string
		options tagevict.Options
	}{
		{"shared memory hit", tagevict.Options{MemoryBytes: 1 << 20, DisableBus: true, ShareValues: true}},
		{"memory hit", tagevict.Options{MemoryBytes: 1 << 20, DisableBus: true}},
		{"miss", tagevict.Options{}},
	} {
		b.Run(tc.name, func(b *testing.B) {
			c := open[[]byte](b, newIdle(b), tc.options)
			b.ReportAllocs()
			for b.Loop() {
				if _, err := c.GetOrLoad(b.Context(), "k", load); err != nil {
					b.Fatal(err)
				}
			}
		})
	}
}
