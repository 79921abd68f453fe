package tagset_test

import (
	"errors"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/store"
	"github.com/tagevict/tagevict/internal/testing/testserver"
	"github.com/tagevict/tagevict/tagset"
)

func (f *fixture) wantSoftPurge(want int, window time.Duration, tags ...string) {
	f.t.Helper()
	if got, err := f.SoftPurge(f.t.Context(), window, tags...); err != nil || got != want {
		f.t.Fatalf("SoftPurge(%v, %q) = %d, %v; want %d", window, tags, got, err, want)
	}
}

// marked counts the keys whose entries are soft-purged, with their values intact.
func (f *fixture) marked(keys ...string) (n int) {
	f.t.Helper()
	for i, hit := range f.lookup(keys...) {
		if value := string(hit.Value); hit.SoftPurged && (value == "v" || value == "value of "+keys[i]) {
			n++
		}
	}
	return n
}

func (f *fixture) wantMarked(want int, keys ...string) {
	f.t.Helper()
	if got := f.marked(keys...); got != want {
		f.t.Fatalf("%d of the keys %.3q are soft-purged, want %d", got, keys[:min(len(keys), 5)], want)
	}
}

// wantLifetime checks how long Redis will keep an entry, to within a minute.
func (f *fixture) wantLifetime(want time.Duration, key string) {
	f.t.Helper()
	millis, err := f.client.Do(f.t.Context(), f.client.B().Pttl().Key(f.redisKeys("e:" + key)[0]).Build()).AsInt64()
	if got := time.Duration(millis) * time.Millisecond; got > want || got < want-time.Minute || err != nil {
		f.t.Errorf("%q has %v to live, %v; want %v", key, got, err, want)
	}
}

func TestSoftPurge(t *testing.T) {
	cases(t, map[string]func(*testing.T, *fixture){
		"marks exactly the tag's entries, until a hard purge": func(_ *testing.T, f *fixture) {
			for _, size := range []int{3, f.largeTag()} {
				keys := f.fill("k", size, "t", "u")
				f.set(keys[0], 0, "other")
				f.wantSoftPurge(size-1, time.Hour, "t", "u")
				f.wantMarked(size-1, keys...)
				f.wantLive(1, keys...)
				f.set(keys[1], 0, "t")
				f.wantLive(2, keys...)
				f.wantPurge(size-1, "t")
				f.wantMarked(0, keys...)
			}
		},
		"shortens lives to the window and lengthens none": func(t *testing.T, f *fixture) {
			f.set("forever", tagevict.NoExpiry, "t")
			f.set("short", 10*time.Minute, "t")
			f.check(f.SetMany(t.Context(), []tagevict.Entry{{Key: "graced", Value: []byte("v"), TTL: 2 * time.Hour, Grace: 9 * time.Hour, Tags: []string{"t"}}}))
			f.wantSoftPurge(3, time.Hour, "t")
			f.wantSoftPurge(0, 2*time.Hour, "t")
			f.wantMarked(3, "forever", "short", "graced")
			f.wantLifetime(time.Hour, "forever")
			f.wantLifetime(time.Hour, "graced")
			f.wantLifetime(10*time.Minute, "short")
			f.wantSoftPurge(0, 5*time.Minute, "t")
			f.wantLifetime(5*time.Minute, "forever")
		},
		"does not revive an entry that is past its TTL": func(t *testing.T, f *fixture) {
			f.check(f.SetMany(t.Context(), []tagevict.Entry{{Key: "k", Value: []byte("v"), TTL: time.Millisecond, Grace: time.Hour, Tags: []string{"t"}}}))
			f.awaitExpiry("k")
			f.wantSoftPurge(1, time.Hour, "t")
			f.wantMarked(0, "k")
		},
		"fences the loads that began before it": func(_ *testing.T, f *fixture) {
			ticket := f.ticket("page")
			f.wantSoftPurge(0, time.Hour, "t")
			f.wantFill(false, ticket, "t")
			f.wantFill(true, f.ticket("page"), "t")
		},
		"finishes a hard purge that was abandoned": func(t *testing.T, f *fixture) {
			f.stepwise()
			keys := f.fill("k", f.largeTag(), "t")
			if _, err := f.abandonPurge("t"); err == nil || f.live(keys...) == 0 {
				t.Fatal("the hard purge has finished")
			}
			later := f.fill("later", 3, "t")
			_, err := f.SoftPurge(t.Context(), time.Hour, "t")
			f.check(err)
			f.wantLive(0, slices.Concat(keys, later)...)
			if !slices.ContainsFunc(later, func(key string) bool { return f.marked(key) == 1 }) {
				t.Error("the entries written since were removed too")
			}
		},
		"reaches another process's watchers": func(t *testing.T, f *fixture) {
			noticed := make(chan []string, 32)
			stop, err := f.another().Backend().Watch(store.Watcher{Trust: func(time.Time) {}, Notify: func(n store.Notice) {
				if len(n.Tags) > 0 {
					noticed <- slices.Clone(n.Tags)
				}
			}})
			f.check(err)
			defer stop()
			f.wantSoftPurge(0, time.Hour, "t")
			testserver.Eventually(t, "the notice has come", func() bool { return len(noticed) > 0 })
			if tags := <-noticed; !slices.Equal(tags, []string{"t"}) {
				t.Errorf("the notice names %q", tags)
			}
		},
		"refuses a window out of range": func(t *testing.T, f *fixture) {
			f.set("k", 0, "t")
			for _, window := range []time.Duration{-1, 31 * 24 * time.Hour} {
				if _, err := f.SoftPurge(t.Context(), window, "t"); !errors.Is(err, tagevict.ErrInvalid) || !strings.Contains(err.Error(), "30 days") {
					t.Errorf("SoftPurge(%v) = %v", window, err)
				}
			}
			f.wantLive(1, "k")
		},
	})
}

func TestSoftPurgeOnAFullServer(t *testing.T) {
	t.Parallel()
	f := open(t, testserver.Redis(t), tagset.Options{})
	keys := slices.Concat(f.fill("small", 3, "small"), f.fill("large", 700, "large"))
	testserver.Do(t, f.client, "CONFIG", "SET", "maxmemory", "1")
	if err := f.Set(t.Context(), "k", nil, 0); !errors.Is(err, tagevict.ErrFull) {
		t.Fatalf("Set() = %v", err)
	}
	f.wantSoftPurge(len(keys), time.Hour, "small", "large")
	f.wantMarked(len(keys), keys...)
}
