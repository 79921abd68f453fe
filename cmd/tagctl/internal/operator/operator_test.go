package operator

import (
	"errors"
	"strings"
	"testing"

	"github.com/redis/rueidis"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/redis/engine"
	"github.com/tagevict/tagevict/internal/testing/testserver"
)

func open(t *testing.T, client rueidis.Client, config engine.Config) *engine.Engine {
	config.HistoryBytes = -1 // tagctl adds to the history itself
	store, err := engine.Open(t.Context(), client, config)
	check(t, err)
	t.Cleanup(func() { _ = store.Close() })
	return store
}

// filled returns stores that each hold the key "k" with the tag "t".
func filled(t *testing.T) Stores {
	stores := newSite(t, testserver.Miniredis(t).Client(t), engine.Config{}).Stores
	set(t, stores.TagSets)
	set(t, stores.Lazy)
	return stores
}

func set(t *testing.T, store *engine.Engine) {
	if err := store.Set(t.Context(), "k", nil, 0, "t"); err != nil {
		t.Fatal(err)
	}
}

func has(t *testing.T, store *engine.Engine) bool {
	_, ok, err := store.Get(t.Context(), "k")
	if err != nil {
		t.Fatal(err)
	}
	return ok
}

func TestNeitherStoreCanBeRefilledFromTheOther(t *testing.T) {
	stores := filled(t)
	removed, err := stores.Purge(t.Context(), func(int) {
		if has(t, stores.Lazy) {
			t.Error("the tag sets could be refilled from a lazy entry")
		}
		set(t, stores.Lazy) // as if built from the entry that was just removed
	}, "t")
	if removed != 1 || err != nil || has(t, stores.Lazy) {
		t.Errorf("removed %d, %v; or the lazy entry is left", removed, err)
	}
}

func TestAFailingLazyStoreIsReportedAndTheTagSetsArePurged(t *testing.T) {
	stores := filled(t)
	_ = stores.Lazy.Close()
	removed, err := stores.Purge(t.Context(), nil, "t")
	if removed != 1 || !errors.Is(err, tagevict.ErrClosed) || !strings.Contains(err.Error(), "lazy store") {
		t.Errorf("removed %d, %v", removed, err)
	}
}
