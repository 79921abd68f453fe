package keyname_test

import (
	"cmp"
	"maps"
	"slices"
	"strconv"
	"testing"

	"github.com/tagevict/tagevict/internal/redis/keyname"
	"github.com/tagevict/tagevict/internal/store"
	"github.com/tagevict/tagevict/internal/testing/testserver"
)

func TestShardsAreSpreadEvenlyOverTheSlots(t *testing.T) {
	node := testserver.Redis(t, "--cluster-enabled", "yes").Nodes[0].Client(t)
	space := keyname.TagSets("shop")
	for i := range store.MaxShards {
		key := space.Shard(i).Key(keyname.Entries, "}{x}")
		slot, err := testserver.Do(t, node, "CLUSTER", "KEYSLOT", key).AsInt64()
		if err != nil || int(slot) < keyname.Slot(i)-1 || int(slot) > keyname.Slot(i)+1 {
			t.Errorf("shard %d is in slot %d, %v; want %d", i, slot, err, keyname.Slot(i))
		}
		if shard, name, ok := space.Split(key, keyname.Entries); shard != i || name != "}{x}" || !ok {
			t.Errorf("Split(%q) = %d, %q, %v", key, shard, name, ok)
		}
	}
}

func TestSpreadGivesEachPrimaryItsShare(t *testing.T) {
	for primaries := 1; primaries <= store.MaxShards; primaries++ {
		var owners [store.MaxShards]string
		for i := range owners {
			owners[i] = strconv.Itoa(keyname.Slot(i) * primaries / 16384)
		}
		for _, asked := range []int{0, 1, 8} {
			layout, held := keyname.Spread(2, owners, asked), map[string]int{}
			for _, shard := range layout.Shards() {
				held[owners[shard]]++
			}
			want := cmp.Or(asked, primaries)
			if len(layout.Shards()) != want || layout.Shards()[0] != 0 || slices.Max(slices.Collect(maps.Values(held))) != (want+primaries-1)/primaries {
				t.Errorf("%d shards on %d primaries are shared as %v", asked, primaries, held)
			}
			if parsed := keyname.ParseLayout(layout.String()); parsed != layout {
				t.Errorf("%v is read back as %v", layout, parsed)
			}
		}
	}
}
