package production

import (
	"context"
	"sync/atomic"
	"testing"
	"time"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/notice"
	contract "github.com/tagevict/tagevict/internal/store"
	"github.com/tagevict/tagevict/internal/testing/testserver"
)

func newCache(t *testing.T, s store, memoryBytes int64) *tagevict.Cache[string] {
	t.Helper()
	cache, err := tagevict.New[string](s, tagevict.Options{TTL: time.Hour, LeaseTTL: patient, MemoryBytes: memoryBytes, Logger: quiet})
	must(t, err)
	t.Cleanup(func() { _ = cache.Close() })
	return cache
}

// load reads key through cache, and counts in loads if the loader runs. What it
// caches is what write would.
func load(t *testing.T, cache *tagevict.Cache[string], key string, loads *int) {
	t.Helper()
	value, err := cache.GetOrLoad(background, key, func(_ context.Context, fill *tagevict.Fill) (string, error) {
		*loads++
		fill.Tag(ownTag(key))
		return key, nil
	})
	if err != nil || value != key {
		t.Fatalf("GetOrLoad(%q) = %q, %v", key, value, err)
	}
}

// awaitTrust waits until the store's memory tiers have got or renewed their lease.
func awaitTrust(t *testing.T, s store) {
	t.Helper()
	var renewed atomic.Bool
	start := time.Now()
	stop, err := s.Backend().Watch(contract.Watcher{Notify: func(contract.Notice) {}, Trust: func(until time.Time) {
		renewed.Store(until.After(start.Add(notice.TrustFor)))
	}})
	must(t, err)
	defer stop()
	testserver.Eventually(t, "the tiers have a lease", renewed.Load)
}
