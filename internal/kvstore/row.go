package kvstore

import (
	"slices"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/versioned/kv"
)

// row is all that is kept for one key. It is one value, so that one swap
// checks a ticket and stores its entry.
type row struct {
	guard    uint64 // 0 if there is no row
	holder   uint64 // the lease, or 0
	leaseEnd timestamp
	keep     timestamp // tickets without a lease need the guard until then
	entry    *entry
}

type entry struct {
	absent     bool
	fresh, end timestamp // when the TTL ends, and when the grace does
	tags       []string  // sorted, so everything comes first
	stamps     []uint64  // one for each tag
	value      []byte
}

const (
	kindEmpty = iota
	kindValue
	kindAbsent
)

func (r row) leased(now timestamp) bool { return r.holder != 0 && r.leaseEnd > now }

// item returns the write that stores the row for as long as it is needed.
func (r row) item(key string, now timestamp) kv.Item {
	until := max(r.leaseEnd, r.keep)
	if r.entry != nil {
		until = max(until, r.entry.end)
	}
	return item(key, r.encode(), until, now)
}

func (r row) encode() []byte {
	size, e := 64, r.entry
	if e != nil {
		size += len(e.value)
		for _, tag := range e.tags {
			size += 10 + len(tag)
		}
	}
	w := newWriter(size)
	w.u64(r.guard)
	w.u64(r.holder)
	w.timestamp(r.leaseEnd)
	w.timestamp(r.keep)
	switch {
	case e == nil:
		w.u8(kindEmpty)
		return w
	case e.absent:
		w.u8(kindAbsent)
	default:
		w.u8(kindValue)
	}
	w.timestamp(e.fresh)
	w.timestamp(e.end)
	w.u16(len(e.tags))
	for i, tag := range e.tags {
		w.text(tag)
		w.u64(e.stamps[i])
	}
	return append(w, e.value...)
}

// decodeRow takes what it cannot read for a lost row. The value shares
// data's memory.
func decodeRow(data []byte) row {
	in := newReader(data)
	r := row{guard: in.u64(), holder: in.u64(), leaseEnd: in.timestamp(), keep: in.timestamp()}
	kind := in.u8()
	if kind == kindEmpty && in.done() {
		return r
	}
	e := &entry{absent: kind == kindAbsent, fresh: in.timestamp(), end: in.timestamp()}
	for n := in.u16(); n > 0 && in.ok; n-- {
		e.tags, e.stamps = append(e.tags, in.text()), append(e.stamps, in.u64())
	}
	if !in.ok || kind != kindValue && kind != kindAbsent || len(e.tags) == 0 || e.tags[0] != everything {
		return row{}
	}
	e.value, r.entry = in.rest, e
	return r
}

// hit describes an entry that is valid, or a miss for nil.
func (e *entry) hit(now timestamp, withTags, withTTL bool) tagevict.Hit {
	if e == nil {
		return tagevict.Hit{}
	}
	hit := tagevict.Hit{Found: true, Absent: e.absent, Expired: e.fresh <= now, Value: slices.Clone(e.value)}
	if withTags && len(e.tags) > 1 {
		hit.Tags = slices.Clone(e.tags[1:])
	}
	switch {
	case hit.Expired:
		hit.Overdue = now.since(e.fresh)
	case withTTL && e.fresh == never:
		hit.TTL = tagevict.NoExpiry
	case withTTL:
		hit.TTL = e.fresh.since(now)
	}
	return hit
}
