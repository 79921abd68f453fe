package versioned_test

import (
	"context"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/versioned"
	"github.com/tagevict/tagevict/versioned/kv"
)

// countedMemory counts the reads that reach the backend.
type countedMemory struct {
	*kv.Memory
	gets atomic.Int64
}

func (m *countedMemory) Get(ctx context.Context, keys []string) ([][]byte, error) {
	m.gets.Add(1)
	return m.Memory.Get(ctx, keys)
}

// instance returns the cache of one process, with a memory tier.
func instance(t *testing.T, backend kv.Backend, options tagevict.Options) (*tagevict.Cache[int], error) {
	store := must(versioned.NewStoreOn(backend, versioned.Options{}))(t)
	t.Cleanup(func() { check(t, store.Close()) })
	options.MemoryBytes = 1 << 20
	cache, err := tagevict.New[int](store, options)
	if err == nil {
		t.Cleanup(func() { check(t, cache.Close()) })
	}
	return cache, err
}

// wantPage reads a page that is built from a row, and names no tag itself.
func wantPage(t *testing.T, cache *tagevict.Cache[int], want int, row func() int) {
	t.Helper()
	got, err := cache.GetOrLoad(t.Context(), "page", func(ctx context.Context, _ *tagevict.Fill) (int, error) {
		return cache.GetOrLoad(ctx, "row", func(_ context.Context, fill *tagevict.Fill) (int, error) {
			defer fill.Tag("product")
			return row(), nil
		})
	})
	if got != want || err != nil {
		t.Errorf("got %d, %v; want %d", got, err, want)
	}
}

func constant(n int) func() int { return func() int { return n } }

func TestCacheOnABackendBubblesTagsAndKeepsTiersCoherent(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		backend := &countedMemory{Memory: kv.NewMemory(kv.MemoryOptions{})}
		one, two := must(instance(t, backend, tagevict.Options{}))(t), must(instance(t, backend, tagevict.Options{}))(t)
		wantPage(t, one, 1, constant(1))
		synctest.Wait()
		wantPage(t, two, 1, constant(2))
		gets := backend.gets.Load()
		wantPage(t, one, 1, constant(2))
		wantPage(t, two, 1, constant(2))
		if backend.gets.Load() != gets {
			t.Error("the memory tiers were not used")
		}
		must(one.Purge(t.Context(), "product"))(t)
		wantPage(t, two, 3, constant(3))
		wantPage(t, one, 3, constant(4))
	})
}

func TestCacheOnABackendFencesALoad(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		backend := kv.NewMemory(kv.MemoryOptions{})
		one, two := must(instance(t, backend, tagevict.Options{}))(t), must(instance(t, backend, tagevict.Options{}))(t)
		wantPage(t, one, 1, func() int {
			must(two.Purge(t.Context(), "product"))(t)
			return 1
		})
		wantPage(t, one, 2, constant(2))
		wantPage(t, two, 2, constant(3))
	})
}

func TestCachesOnABackendShareOneSlowLoad(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		backend := kv.NewMemory(kv.MemoryOptions{})
		var loads atomic.Int64
		var wg sync.WaitGroup
		for range 3 {
			cache := must(instance(t, backend, tagevict.Options{LeaseTTL: time.Second}))(t)
			for range 10 {
				wg.Go(func() {
					wantPage(t, cache, 1, func() int {
						time.Sleep(5 * time.Second)
						return int(loads.Add(1))
					})
				})
			}
		}
		wg.Wait()
	})
}

func TestATierOnABackendWithoutNoticesNeedsItsBusOff(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		backend := struct{ kv.Backend }{kv.NewMemory(kv.MemoryOptions{})}
		wantError(t, failure(instance(t, backend, tagevict.Options{})), tagevict.ErrUnsupported)
		cache := must(instance(t, backend, tagevict.Options{DisableBus: true}))(t)
		wantPage(t, cache, 1, constant(1))
		must(cache.Purge(t.Context(), "product"))(t)
		wantPage(t, cache, 2, constant(2))
	})
}

func TestNewStoreOnRefusesWhatItCannotDo(t *testing.T) {
	wantError(t, failure(versioned.NewStoreOn(nil, versioned.Options{})), tagevict.ErrInvalid)
	for _, options := range []versioned.Options{{WaitReplicas: 1}, {KeepAfterRollback: true}, {Shards: 4}, {Compress: true}} {
		wantError(t, failure(versioned.NewStoreOn(kv.NewMemory(kv.MemoryOptions{}), options)), tagevict.ErrInvalid)
	}
}
