package index_test

import (
	"fmt"
	"slices"
	"testing"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/redis/engine"
	"github.com/tagevict/tagevict/internal/redis/keyname"
	"github.com/tagevict/tagevict/internal/store"
	"github.com/tagevict/tagevict/internal/testing/testserver"
)

func keyOn(shard int, prefix string) string {
	for i := 0; ; i++ {
		if key := fmt.Sprint(prefix, i); keyname.Place(key, store.MaxShards) == shard {
			return key
		}
	}
}

func TestTagsOnACluster(t *testing.T) {
	client := testserver.Cluster(t).Client(t)
	open := func(t *testing.T) (e *engine.Engine, set func(shard int, tag string)) {
		e, err := engine.Open(t.Context(), client, engine.Config{Kind: engine.TagSets, Options: store.Options{Namespace: testserver.Namespace(), Shards: store.MaxShards}})
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { _ = e.Close() })
		return e, func(shard int, tag string) {
			if err := e.Client().Set(t.Context(), keyOn(shard, tag), nil, tagevict.NoExpiry, tag); err != nil {
				t.Fatal(err)
			}
		}
	}
	list := func(t *testing.T, e *engine.Engine, each func()) (names []string) {
		tags, err := e.Index().Tags(t.Context(), func(string) bool { each(); return true }, true)
		if err != nil {
			t.Fatal(err)
		}
		for _, tag := range tags {
			names = append(names, fmt.Sprint(tag.Name, "=", tag.Live))
		}
		return names
	}
	t.Run("has a tag that spreads to a shard already passed", func(t *testing.T) {
		e, set := open(t)
		set(2, "first")
		set(5, "spreading")
		got := list(t, e, func() { set(0, "spreading") })
		if want := []string{"first=1", "spreading=2"}; !slices.Equal(got, want) {
			t.Errorf("listed %q, want %q", got, want)
		}
	})
	t.Run("has each tag once", func(t *testing.T) {
		e, set := open(t)
		for tag, shards := range map[string][]int{"a": {0, 9}, "b": {1, 2, 31}, "c": {7, 8}, "d": {30, 31}} {
			for _, shard := range shards {
				set(shard, tag)
			}
		}
		if got, want := list(t, e, func() {}), []string{"a=2", "b=3", "c=2", "d=2"}; !slices.Equal(got, want) {
			t.Errorf("listed %q, want %q", got, want)
		}
	})
	t.Run("works with fewer shards", func(t *testing.T) {
		e, err := engine.Open(t.Context(), client, engine.Config{Kind: engine.TagSets, Options: store.Options{Namespace: testserver.Namespace(), Shards: 4}})
		if err != nil {
			t.Fatal(err)
		}
		defer e.Close()
		// Each shard has more members of "all" than one census examines.
		var entries []tagevict.Entry
		for i := range 2400 {
			entries = append(entries, tagevict.Entry{Key: fmt.Sprint(i), Tags: []string{"all", fmt.Sprint("half", i/1200)}})
		}
		if err := e.Client().SetMany(t.Context(), entries); err != nil {
			t.Fatal(err)
		}
		got := slices.Sorted(slices.Values(list(t, e, func() {})))
		if want := []string{"all=2400", "half0=1200", "half1=1200"}; !slices.Equal(got, want) {
			t.Errorf("listed %q, want %q", got, want)
		}
		keys := 0
		for _, err := range e.Index().Keys(t.Context(), "half0") {
			if keys++; err != nil {
				t.Fatal(err)
			}
		}
		stats, err := e.Index().Survey(t.Context(), func(int) {})
		if err != nil || keys != 1200 || stats.Entries != 2400 {
			t.Errorf("%d keys; %+v, %v", keys, stats, err)
		}
	})
}
