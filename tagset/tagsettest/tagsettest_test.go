package tagsettest_test

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"strings"
	"testing"
	"time"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/tagset"
	"github.com/tagevict/tagevict/tagset/tagsettest"
)

func TestAdvanceExpiresEntries(t *testing.T) {
	store := tagsettest.New(t, tagset.Options{})
	if err := store.Set(t.Context(), "k", []byte("v"), time.Hour, "t"); err != nil {
		t.Fatal(err)
	}
	store.Advance(time.Hour - time.Second)
	if _, ok, err := store.Get(t.Context(), "k"); !ok || err != nil {
		t.Fatalf("Get() = %v, %v; want a hit", ok, err)
	}
	store.Advance(time.Second)
	if _, ok, err := store.Get(t.Context(), "k"); ok || err != nil {
		t.Fatalf("Get() = %v, %v; want a miss", ok, err)
	}
}

func TestAdvanceEndsAHoldOff(t *testing.T) {
	store := tagsettest.New(t, tagset.Options{HoldOff: time.Minute})
	for _, want := range []bool{false, true} {
		ticket, err := store.Ticket(t.Context(), "k")
		if err != nil {
			t.Fatal(err)
		}
		if stored, err := store.SetFenced(t.Context(), ticket, nil, 0, "t"); stored != want || err != nil {
			t.Fatalf("SetFenced() = %v, %v; want %v", stored, err, want)
		}
		store.Advance(time.Minute)
	}
}

func newCache[T any](t *testing.T, store tagevict.Store) *tagevict.Cache[T] {
	t.Helper()
	c, err := tagevict.New[T](store, tagevict.Options{TTL: time.Hour, MemoryBytes: 1 << 20, Logger: slog.New(slog.DiscardHandler)})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { c.Close() })
	return c
}

// withEitherStore gives test a function that checks how often a cache with a memory
// tier has loaded its one key.
func withEitherStore(t *testing.T, test func(store *tagsettest.Store, wantLoads func(int))) {
	for _, wrapped := range []bool{false, true} {
		store := tagsettest.New(t, tagset.Options{})
		var given tagevict.Store = store
		if wrapped {
			given = struct{ tagevict.Store }{store.Store}
		}
		c, loads := newCache[int](t, given), 0
		test(store, func(want int) {
			t.Helper()
			got, err := c.GetOrLoad(t.Context(), "k", func(context.Context, *tagevict.Fill) (int, error) { loads++; return loads, nil })
			if got != want || err != nil {
				t.Fatalf("GetOrLoad() = %d, %v; want the value of load %d", got, err, want)
			}
		})
	}
}

func TestAdvanceMovesTheMemoryTier(t *testing.T) {
	withEitherStore(t, func(store *tagsettest.Store, wantLoads func(int)) {
		wantLoads(1)
		store.Advance(59 * time.Minute)
		wantLoads(1)
		store.Advance(time.Minute)
		wantLoads(2)
	})
}

func TestSetDownSwitchesAnOutageOnAndOffAtOnce(t *testing.T) {
	withEitherStore(t, func(store *tagsettest.Store, wantLoads func(int)) {
		wantLoads(1)
		store.SetDown(true)
		wantLoads(2)
		wantLoads(3)
		_, _, get := store.Get(t.Context(), "k")
		_, purge := store.Purge(t.Context(), "t")
		if !errors.Is(get, tagevict.ErrUnavailable) || !errors.Is(purge, tagevict.ErrUnavailable) {
			t.Fatalf("Get: %v; Purge: %v; want both unavailable", get, purge)
		}
		store.SetDown(false)
		wantLoads(1)
	})
}

// recorder keeps the errors of a helper that is meant to fail.
type recorder struct {
	testing.TB
	errors string
}

func (r *recorder) Errorf(format string, args ...any) { r.errors += fmt.Sprintf(format, args...) }

func TestCheckFreshFailsOnlyForAWriteThatLeavesAValueStale(t *testing.T) {
	type product struct{ Price, Serial int }
	for name, tc := range map[string]struct {
		purged   string
		window   time.Duration
		holdOff  time.Duration
		unstable bool
		want     string
	}{
		"right tag":  {purged: "product"},
		"soft purge": {purged: "product", window: time.Minute},
		"wrong tag":  {purged: "other", want: "stale in Price"},
		"hold-off":   {purged: "other", holdOff: time.Minute, want: "stale in Price"},
		"unstable":   {purged: "product", unstable: true, want: "different value each time in Serial"},
	} {
		t.Run(name, func(t *testing.T) {
			store := tagsettest.New(t, tagset.Options{HoldOff: tc.holdOff})
			c, row, r := newCache[product](t, store), product{Price: 1}, &recorder{TB: t}
			tagsettest.CheckFresh(r, store, func(ctx context.Context) (product, error) {
				return c.GetOrLoad(ctx, "k", func(_ context.Context, fill *tagevict.Fill) (product, error) {
					if fill.Tag("product"); tc.unstable {
						row.Serial++
					}
					return row, nil
				})
			}, func(ctx context.Context) error {
				row.Price++
				_, err := store.SoftPurge(ctx, tc.window, tc.purged)
				return err
			})
			if !strings.Contains(r.errors, tc.want) || tc.want == "" && r.errors != "" {
				t.Errorf("CheckFresh said %q, want %q", r.errors, tc.want)
			}
		})
	}
}
