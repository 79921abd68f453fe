package production

import (
	"cmp"
	"fmt"
	"slices"
	"testing"

	"github.com/tagevict/tagevict"
	contract "github.com/tagevict/tagevict/internal/store"
	"github.com/tagevict/tagevict/internal/testing/testserver"
	"github.com/tagevict/tagevict/tagset"
)

// The cases share one Cluster, and the last one kills nodes.
func TestShards(t *testing.T) {
	t.Parallel()
	server := testserver.Cluster(t)
	for _, c := range []struct {
		name string
		test func(*testing.T, *testserver.Server)
	}{
		{"EveryLayoutKeepsToItsShards", everyLayoutKeepsToItsShards},
		{"MemoryTierHearsEveryShard", memoryTierHearsEveryShard},
		{"DisagreeingStoreIsRefused", disagreeingStoreIsRefused},
		{"ToolMissesNothingWithoutTheFirstState", toolMissesNothingWithoutTheFirstState},
		{"DisagreeingStoreIsRefusedWhileTheFirstShardIsAway", disagreeingStoreIsRefusedWhileTheFirstShardIsAway},
	} {
		t.Run(c.name, func(t *testing.T) { c.test(t, server) })
	}
}

func everyLayoutKeepsToItsShards(t *testing.T, server *testserver.Server) {
	client := server.Client(t)
	eachKind(t, func(t *testing.T, k kind) {
		for shards, primaries := range map[int]int{0: 3, 1: 1, 2: 2, 5: 3} {
			namespace, keys, when := testserver.Namespace(), names("k", 60), fmt.Sprint("with ", shards, " shards")
			s, space := k.open(t, client, tagset.Options{Namespace: namespace, Shards: shards}), k.space(namespace)
			tool := k.attach(t, client, namespace)
			for _, invalidator := range []store{s, tool.Client()} {
				for _, req := range []contract.Change{{Tags: []string{"all"}}, {Keys: keys}, {All: true}} {
					write(t, s, keys, "all")
					wantServed(t, when, invalidator, keys, len(keys))
					_, err := invalidator.Backend().Invalidate(background, req)
					must(t, err)
					wantServed(t, when, s, keys, 0)
				}
			}
			write(t, s, keys)
			var used []int
			for _, node := range server.Nodes {
				for _, name := range keysOf(t, node.Client(t), space.Pattern("")) {
					shard, _, _ := space.Split(name, "")
					used = append(used, shard)
				}
				if len(entriesOn(t, node, space)) > 0 {
					primaries--
				}
			}
			want := tool.Status().Layout.Shards()
			if slices.Sort(used); !slices.Equal(slices.Compact(used), want) || len(want) != cmp.Or(shards, 3) || primaries != 0 {
				t.Errorf("%s, keys are on the shards %v, and %d primaries too few have entries", when, slices.Compact(used), primaries)
			}
		}
	})
}

func memoryTierHearsEveryShard(t *testing.T, server *testserver.Server) {
	client, options := server.Client(t), tagset.Options{Namespace: testserver.Namespace(), Shards: 4}
	cache, other := newCache(t, tagSets.open(t, client, options), 1<<20), tagSets.open(t, client, options)
	for _, key := range names("k", 20) {
		loads := 0
		load(t, cache, key, &loads)
		must(t, other.Delete(background, key))
		if load(t, cache, key, &loads); loads != 2 {
			t.Errorf("the tier serves %s after its Delete", key)
		}
	}
}

func disagreeingStoreIsRefused(t *testing.T, server *testserver.Server) {
	client, keys := server.Client(t), names("k", 100)
	eachKind(t, func(t *testing.T, k kind) {
		for _, c := range [][2]int{{4, 8}, {4, 2}, {0, 4}} {
			options := tagset.Options{Namespace: testserver.Namespace(), Shards: c[0]}
			s, other := k.open(t, client, options), tagset.Options{Namespace: options.Namespace, Shards: c[1]}
			write(t, s, keys, "all")
			must(t, s.Close())
			_, err := k.tryOpen(client, other)
			wantError(t, fmt.Sprint("Shards ", c), err, tagevict.ErrFormat)
			wantServed(t, "to a store with the default", k.open(t, client, tagset.Options{Namespace: options.Namespace}), keys, len(keys))

			testserver.Do(t, client, "DEL", k.space(options.Namespace).Record(), k.state(options.Namespace, 0))
			_, err = k.tryOpen(client, other)
			wantError(t, fmt.Sprint("without the first shard's state, Shards ", c), err, tagevict.ErrFormat)
		}
	})
}

func toolMissesNothingWithoutTheFirstState(t *testing.T, server *testserver.Server) {
	client, keys := server.Client(t), names("k", 100)
	eachKind(t, func(t *testing.T, k kind) {
		for _, shards := range []int{1, 4} {
			for _, req := range []contract.Change{{Tags: []string{"all"}}, {Keys: keys}, {All: true}} {
				options := tagset.Options{Namespace: testserver.Namespace(), Shards: shards}
				s := k.open(t, client, options)
				write(t, s, keys, "all")
				must(t, s.Close())
				testserver.Do(t, client, "DEL", k.space(options.Namespace).Record(), k.state(options.Namespace, 0))
				_, err := k.attach(t, client, options.Namespace).Invalidate(background, req)
				must(t, err)
				wantServed(t, fmt.Sprintf("with %d shards, after %.30v", shards, req), k.open(t, client, tagset.Options{Namespace: options.Namespace}), keys, 0)
			}
		}
	})
}

func disagreeingStoreIsRefusedWhileTheFirstShardIsAway(t *testing.T, server *testserver.Server) {
	client, options := server.Client(t), tagset.Options{Namespace: testserver.Namespace(), Shards: 4}
	must(t, tagSets.open(t, client, options).Close())
	server.Nodes[0].Kill()
	_, err := tagSets.tryOpen(client, tagset.Options{Namespace: options.Namespace, Shards: 2})
	wantError(t, "2 shards", err, tagevict.ErrFormat)
	tagSets.open(t, client, options)

	// The missing node may have the one shard of this namespace.
	_, err = tagSets.tryOpen(client, tagset.Options{Timeout: brief})
	wantError(t, "an unknown namespace", err, tagevict.ErrUnavailable)
}

func TestShardsMustBeInRange(t *testing.T) {
	t.Parallel()
	client := testserver.Miniredis(t).Client(t)
	for _, shards := range []int{-4, 33} {
		_, err := tagSets.tryOpen(client, tagset.Options{Shards: shards})
		wantError(t, fmt.Sprint("Shards ", shards), err, tagevict.ErrInvalid)
	}
	// One configuration serves a single server and a Cluster.
	write(t, tagSets.open(t, client, tagset.Options{Namespace: "shop", Shards: 4}), names("k", 10))
	wantServed(t, "on one server", tagSets.open(t, client, tagset.Options{Namespace: "shop"}), names("k", 10), 10)
}
