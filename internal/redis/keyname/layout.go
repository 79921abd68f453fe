package keyname

import (
	"cmp"
	"fmt"
	"hash/crc32"
	"math/bits"
	"slices"
	"unsafe"
)

// hashTags has one hash tag for each shard that a namespace can have. A shard's index is
// its place among these, whatever the layout.
var hashTags = [...]string{
	"nbd", "ope", "3el", "g95", "bgq", "cup", "bc1", "cq0",
	"nsf", "oag", "3tn", "2fo", "bvs", "cdr", "br3", "6jb",
	"1cj", "0qk", "dmz", "mvc", "5og", "aw6", "hho", "asv",
	"dx8", "ej9", "d8p", "eny", "aqu", "af4", "hym", "abt",
}

// Slot returns a shard's slot, give or take one: the middle of a 32nd of all.
func Slot(shard int) int { return (2*shard + 1) * 16384 / (2 * len(hashTags)) }

// Layout says which shards a namespace has. Each has the first. The zero Layout has none.
type Layout struct {
	Generation int    // a reshard raises it
	Mask       uint32 // a bit for each shard, by its index
}

// Even returns a layout of n evenly spaced shards. n is a power of two.
func Even(generation, n int) Layout {
	l := Layout{Generation: generation}
	for i := range n {
		l.Mask |= 1 << (i * len(hashTags) / n)
	}
	return l
}

// Spread returns a layout of n shards that the primaries share as evenly as they can,
// given the one that each possible shard is on. With 0, each primary gets one.
func Spread(generation int, owners [len(hashTags)]string, n int) Layout {
	// A shard's rank is how many before it have the same primary.
	ranks, order, primaries := map[string]int{}, make([][2]int, len(owners)), 0
	for i, owner := range owners {
		order[i] = [2]int{ranks[owner], i}
		if ranks[owner]++; owner == "" && i > 0 {
			order[i][0] = len(owners)
		} else if order[i][0] == 0 {
			primaries++
		}
	}
	slices.SortStableFunc(order, func(a, b [2]int) int { return cmp.Compare(a[0], b[0]) })
	l := Layout{Generation: generation}
	for _, shard := range order[:cmp.Or(n, primaries)] {
		l.Mask |= 1 << shard[1]
	}
	return l
}

// ParseLayout undoes String. It returns the zero Layout for any other text.
func ParseLayout(text string) (l Layout) {
	if _, err := fmt.Sscanf(text, "%d/%x", &l.Generation, &l.Mask); err != nil {
		return Layout{}
	}
	return l
}

func (l Layout) String() string { return fmt.Sprintf("%d/%x", l.Generation, l.Mask) }

// After reports whether l replaces other. Of two that were made at once, one does.
func (l Layout) After(other Layout) bool {
	return cmp.Or(cmp.Compare(l.Generation, other.Generation), cmp.Compare(l.Mask, other.Mask)) > 0
}

// Shards returns the indexes of the shards, in rising order.
func (l Layout) Shards() (indexes []int) {
	for mask := l.Mask; mask != 0; mask &= mask - 1 {
		indexes = append(indexes, bits.TrailingZeros32(mask))
	}
	return indexes
}

// ShardOf returns the index of the shard that holds key.
func (l Layout) ShardOf(key string) int {
	shards := l.Shards()
	return shards[Place(key, len(shards))]
}

// Place returns the place of key's shard among a layout's n.
func Place(key string, n int) int {
	if n == 1 {
		return 0
	}
	return int(crc32.ChecksumIEEE(unsafe.Slice(unsafe.StringData(key), len(key))) % uint32(n))
}
