package production

import (
	"fmt"
	"slices"
	"testing"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/redis/keyname"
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
		{"ToolMissesNothingWithoutTheRecord", toolMissesNothingWithoutTheRecord},
		{"DisagreeingStoreIsRefusedWhileTheRecordIsAway", disagreeingStoreIsRefusedWhileTheRecordIsAway},
	} {
		t.Run(c.name, func(t *testing.T) { c.test(t, server) })
	}
}

func everyLayoutKeepsToItsShards(t *testing.T, server *testserver.Server) {
	client := server.Client(t)
	eachKind(t, func(t *testing.T, k kind) {
		for shards, primaries := range map[int]int{1: 1, 2: 2, 4: 3, 16: 3} {
			namespace, keys, when := testserver.Namespace(), names("k", 200), fmt.Sprint("with ", shards, " shards")
			s, space := k.open(t, client, tagset.Options{Namespace: namespace, Shards: shards}), k.space(namespace)
			tool := k.attach(t, client, namespace)
			for _, invalidator := range []store{s, tool} {
				for _, req := range []tagevict.InvalidateRequest{{Tags: []string{"all"}}, {Keys: keys}, {All: true}} {
					write(t, s, keys, "all")
					wantServed(t, when, invalidator, keys, len(keys))
					_, err := invalidator.Invalidate(background, req)
					must(t, err)
					wantServed(t, when, s, keys, 0)
				}
			}
			write(t, s, keys)
			var used []int
			for _, node := range server.Nodes {
				for _, name := range keysOf(t, node.Client(t), space.Pattern("")) {
					if shard, _, _ := space.Split(name, ""); name != space.RecordCopy() {
						used = append(used, shard)
					}
				}
				if len(entriesOn(t, node, space)) > 0 {
					primaries--
				}
			}
			if slices.Sort(used); !slices.Equal(slices.Compact(used), keyname.Layout(shards)) || primaries != 0 {
				t.Errorf("%s, keys are on the shards %v, and %d primaries too few have entries", when, slices.Compact(used), primaries)
			}
		}
	})
}

func memoryTierHearsEveryShard(t *testing.T, server *testserver.Server) {
	client, options := server.Client(t), tagset.Options{Namespace: testserver.Namespace(), Shards: 4}
	newCache(t, tagSets.open(t, client, options), 1<<20)
	for _, shard := range keyname.Layout(4) {
		testserver.Eventually(t, fmt.Sprint("the subscriber has made the head of shard ", shard), func() bool {
			found, _ := testserver.Do(t, client, "EXISTS", tagSets.space(options.Namespace).Shard(shard).Head()).AsBool()
			return found
		})
	}
}

func disagreeingStoreIsRefused(t *testing.T, server *testserver.Server) {
	client := server.Client(t)
	eachKind(t, func(t *testing.T, k kind) {
		for _, c := range [][2]int{{4, 0}, {4, 8}, {4, 2}, {0, 4}, {1, 0}} {
			options := tagset.Options{Namespace: testserver.Namespace(), Shards: c[0]}
			s, other := k.open(t, client, options), tagset.Options{Namespace: options.Namespace, Shards: c[1]}
			write(t, s, names("k", 100), "all")
			must(t, s.Close())
			_, err := k.tryOpen(client, other)
			wantError(t, fmt.Sprint("Shards ", c), err, tagevict.ErrFormat)

			testserver.Do(t, client, "DEL", k.space(options.Namespace).Record())
			_, err = k.tryOpen(client, other)
			wantError(t, fmt.Sprint("without the record, Shards ", c), err, tagevict.ErrFormat)
			wantServed(t, "after the refusals", k.open(t, client, options), names("k", 100), 100)
		}
	})
}

func toolMissesNothingWithoutTheRecord(t *testing.T, server *testserver.Server) {
	client, keys := server.Client(t), names("k", 100)
	eachKind(t, func(t *testing.T, k kind) {
		for _, shards := range []int{1, 4, 16} {
			for _, req := range []tagevict.InvalidateRequest{{Tags: []string{"all"}}, {Keys: keys}, {All: true}} {
				options := tagset.Options{Namespace: testserver.Namespace(), Shards: shards}
				s, space := k.open(t, client, options), k.space(options.Namespace)
				write(t, s, keys, "all")
				must(t, s.Close())
				testserver.Do(t, client, "DEL", space.Record())
				wantServed(t, "by the record's copy", k.attach(t, client, options.Namespace), keys, len(keys))

				testserver.Do(t, client, "DEL", space.RecordCopy())
				_, err := k.attach(t, client, options.Namespace).Invalidate(background, req)
				must(t, err)
				wantServed(t, fmt.Sprintf("with %d shards, after %.30v", shards, req), k.open(t, client, options), keys, 0)
			}
		}
	})
}

func disagreeingStoreIsRefusedWhileTheRecordIsAway(t *testing.T, server *testserver.Server) {
	client, options := server.Client(t), tagset.Options{Namespace: testserver.Namespace(), Shards: 4}
	must(t, tagSets.open(t, client, options).Close())
	server.Nodes[0].Kill()
	_, err := tagSets.tryOpen(client, tagset.Options{Namespace: options.Namespace})
	wantError(t, "32 shards", err, tagevict.ErrFormat)
	tagSets.open(t, client, options)

	// With the copy away too, nothing shows that a purge of 2 shards would miss entries.
	server.Nodes[1].Kill()
	_, err = tagSets.tryOpen(client, tagset.Options{Namespace: options.Namespace, Shards: 2, Timeout: brief})
	wantError(t, "2 shards", err, tagevict.ErrUnavailable)
}

func TestShardsMustBeAPowerOfTwo(t *testing.T) {
	t.Parallel()
	client := testserver.Miniredis(t).Client(t)
	for _, shards := range []int{-4, 3, 24, 64} {
		_, err := tagSets.tryOpen(client, tagset.Options{Shards: shards})
		wantError(t, fmt.Sprint("Shards ", shards), err, tagevict.ErrInvalid)
	}
	// One configuration serves a single server and a Cluster.
	write(t, tagSets.open(t, client, tagset.Options{Namespace: "shop", Shards: 4}), names("k", 10))
	wantServed(t, "on one server", tagSets.open(t, client, tagset.Options{Namespace: "shop"}), names("k", 10), 10)
}
