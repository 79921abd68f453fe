package tier

import (
	"hash/maphash"
	"sync/atomic"
)

const recentSlots = 2048

// recentNotices remembers, in fixed space, when each name was last in a notice. Names
// that share a slot are taken for each other, which at worst keeps one result
// out of the tier. All but count is guarded by the tier's lock.
type recentNotices struct {
	count *atomic.Uint64 // notices so far
	seed  maphash.Seed
	keys  *[recentSlots]keySlot
	tags  *[recentSlots]uint64
}

type keySlot struct {
	last   uint64 // the number of the latest notice
	source uint64 // the write that caused it, or 0
	other  uint64 // the number of the latest notice with another cause
}

func newRecentNotices() recentNotices {
	return recentNotices{new(atomic.Uint64), maphash.MakeSeed(), new([recentSlots]keySlot), new([recentSlots]uint64)}
}

func (r *recentNotices) slot(name string) uint64 { return maphash.String(r.seed, name) % recentSlots }

func (r *recentNotices) noteKey(key string, source uint64) {
	slot := &r.keys[r.slot(key)]
	if slot.source != source {
		slot.other, slot.source = slot.last, source
	}
	slot.last = r.count.Add(1)
}

func (r *recentNotices) noteTag(name string) { r.tags[r.slot(name)] = r.count.Add(1) }

// touched reports whether a notice since the mark, other than that of the
// mark's own write, may have named the key or one of the tags.
func (r *recentNotices) touched(mark Mark, key string, tags []string) bool {
	slot := r.keys[r.slot(key)]
	if mark.Source != 0 && mark.Source == slot.source {
		slot.last = slot.other
	}
	if slot.last > mark.notices {
		return true
	}
	for _, name := range tags {
		if r.tags[r.slot(name)] > mark.notices {
			return true
		}
	}
	return false
}
