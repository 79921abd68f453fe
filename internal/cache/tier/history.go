package tier

import (
	"hash/maphash"
	"sync/atomic"
)

const historySlots = 2048

// history remembers, in fixed space, when each name was last in a notice. Names
// that share a slot are taken for each other, which at worst keeps one result
// out of the tier. All but count is guarded by the tier's lock.
type history struct {
	count *atomic.Uint64 // notices so far
	seed  maphash.Seed
	keys  *[historySlots]keySlot
	tags  *[historySlots]uint64
}

type keySlot struct {
	last   uint64 // the number of the latest notice
	source uint64 // the write that caused it, or 0
	other  uint64 // the number of the latest notice with another cause
}

func newHistory() history {
	return history{new(atomic.Uint64), maphash.MakeSeed(), new([historySlots]keySlot), new([historySlots]uint64)}
}

func (h *history) slot(name string) uint64 { return maphash.String(h.seed, name) % historySlots }

func (h *history) noteKey(key string, source uint64) {
	slot := &h.keys[h.slot(key)]
	if slot.source != source {
		slot.other, slot.source = slot.last, source
	}
	slot.last = h.count.Add(1)
}

func (h *history) noteTag(name string) { h.tags[h.slot(name)] = h.count.Add(1) }

// touched reports whether a notice since the mark, other than that of the
// mark's own write, may have named the key or one of the tags.
func (h *history) touched(mark Mark, key string, tags []string) bool {
	slot := h.keys[h.slot(key)]
	if mark.Source != 0 && mark.Source == slot.source {
		slot.last = slot.other
	}
	if slot.last > mark.notices {
		return true
	}
	for _, name := range tags {
		if h.tags[h.slot(name)] > mark.notices {
			return true
		}
	}
	return false
}
