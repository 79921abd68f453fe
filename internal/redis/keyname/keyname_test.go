package keyname_test

import (
	"testing"

	"github.com/tagevict/tagevict/internal/redis/keyname"
	"github.com/tagevict/tagevict/internal/testing/testserver"
)

func TestShardsAreSpreadEvenlyOverTheSlots(t *testing.T) {
	const width = 16384 / keyname.ClusterShards
	node := testserver.Redis(t, "--cluster-enabled", "yes").Nodes[0].Client(t)
	space := keyname.TagSets("shop")
	for i := range keyname.ClusterShards {
		key := space.Shard(i).Key(keyname.Entries, "}{x}")
		slot, err := testserver.Do(t, node, "CLUSTER", "KEYSLOT", key).AsInt64()
		if middle := i*width + width/2; err != nil || int(slot) < middle-16 || int(slot) > middle+16 {
			t.Errorf("shard %d is in slot %d, %v; want one near %d", i, slot, err, middle)
		}
		if shard, name, ok := space.Split(key, keyname.Entries); shard != i || name != "}{x}" || !ok {
			t.Errorf("Split(%q) = %d, %q, %v", key, shard, name, ok)
		}
	}
}
