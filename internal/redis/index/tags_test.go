package index_test

import (
	"fmt"
	"slices"
	"testing"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/redis/engine"
	"github.com/tagevict/tagevict/internal/redis/index"
	"github.com/tagevict/tagevict/internal/redis/keyname"
	"github.com/tagevict/tagevict/internal/testing/testserver"
)

func keyOn(shard int, prefix string) string {
	for i := 0; ; i++ {
		if key := fmt.Sprint(prefix, i); keyname.ShardOf(key, keyname.ClusterShards) == shard {
			return key
		}
	}
}

func TestTagsOnACluster(t *testing.T) {
	client := testserver.Cluster(t).Client(t)
	open := func(t *testing.T) (e *engine.Engine, set func(shard int, tag string)) {
		e, err := engine.Open(t.Context(), client, engine.Config{Namespace: testserver.Namespace()})
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { _ = e.Close() })
		return e, func(shard int, tag string) {
			if err := e.Set(t.Context(), keyOn(shard, tag), nil, tagevict.NoExpiry, tag); err != nil {
				t.Fatal(err)
			}
		}
	}
	list := func(t *testing.T, e *engine.Engine, query index.TagQuery, each func()) (names []string) {
		for tag, err := range index.Tags(t.Context(), e, query) {
			if err != nil {
				t.Fatal(err)
			}
			names = append(names, fmt.Sprint(tag.Name, "=", tag.Live))
			each()
		}
		return names
	}
	t.Run("has a tag that spreads to a shard already passed", func(t *testing.T) {
		index.Remember(t, 1)
		e, set := open(t)
		set(2, "first")
		set(5, "spreading")
		got := list(t, e, index.TagQuery{Exhaustive: true}, func() { set(0, "spreading") })
		if want := []string{"first=1", "spreading=2"}; !slices.Equal(got, want) {
			t.Errorf("listed %q, want %q", got, want)
		}
	})
	t.Run("has each tag once when there are too many to remember", func(t *testing.T) {
		index.Remember(t, 1)
		e, set := open(t)
		for tag, shards := range map[string][]int{"a": {0, 9}, "b": {1, 2, 31}, "c": {7, 8}, "d": {30, 31}} {
			for _, shard := range shards {
				set(shard, tag)
			}
		}
		if got, want := list(t, e, index.TagQuery{}, func() {}), []string{"a=2", "b=3", "c=2", "d=2"}; !slices.Equal(got, want) {
			t.Errorf("listed %q, want %q", got, want)
		}
	})
}
