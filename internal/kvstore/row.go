package kvstore

import (
	"cmp"
	"context"
	"iter"
	"slices"
	"time"

	"github.com/tagevict/tagevict/internal/limits"
	"github.com/tagevict/tagevict/internal/store"
	"github.com/tagevict/tagevict/versioned/kv"
)

// row is all that is kept for one key. It is one value, so that one swap
// checks the guard, stores an entry and ends its lease.
type row struct {
	guard    uint64 // 0 if there is no row
	holder   uint64 // identifies the latest lease
	leaseEnd timestamp
	entry    *entry
}

type entry struct {
	absent     bool
	shape      uint64
	written    timestamp // 0 if unknown
	fresh, end timestamp // when the TTL ends, and when the grace does
	tags       []string  // sorted, so everything comes first
	stamps     []uint64  // one for each tag
	value      []byte
}

const (
	// rowVersion 1 had no shape or time of writing, and one more time after leaseEnd.
	rowVersion = 2

	// guardLife is how long a row without an entry is kept for a write under way.
	guardLife = 10 * time.Second
)

const (
	kindEmpty = iota
	kindValue
	kindAbsent
)

// item returns the write that stores the row for as long as it is needed.
func (r row) item(key string, now timestamp) kv.Item {
	until := now.add(guardLife)
	if r.entry != nil {
		until = r.entry.end
	}
	return item(key, r.encode(), max(until, r.leaseEnd), now)
}

func (r row) encode() []byte {
	size, e := 64, r.entry
	if e != nil {
		size += len(e.value)
		for _, tag := range e.tags {
			size += 10 + len(tag)
		}
	}
	w := newWriter(rowVersion, size)
	w.u64(r.guard)
	w.u64(r.holder)
	w.timestamp(r.leaseEnd)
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
	w.u64(e.shape)
	w.timestamp(e.written)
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
	in, version := newReader(data, rowVersion)
	r := row{guard: in.Uint64(), holder: in.Uint64(), leaseEnd: in.timestamp()}
	if version == 1 {
		in.timestamp()
	}
	kind := in.Byte()
	if kind == kindEmpty && in.Done() {
		return r
	}
	e := &entry{absent: kind == kindAbsent, fresh: in.timestamp(), end: in.timestamp()}
	if version > 1 {
		e.shape, e.written = in.Uint64(), in.timestamp()
	}
	for n := in.Uint16(); n > 0 && in.OK(); n-- {
		e.tags, e.stamps = append(e.tags, in.text()), append(e.stamps, in.Uint64())
	}
	if !in.OK() || kind != kindValue && kind != kindAbsent || len(e.tags) == 0 || e.tags[0] != everything {
		return row{}
	}
	e.value, r.entry = in.Rest(), e
	return r
}

// found describes an entry that is valid. The details cost nothing here.
func (e *entry) found(now timestamp) store.Found {
	f := store.Found{Hit: true, Absent: e.absent, Shape: e.shape, Value: slices.Clone(e.value)}
	if len(e.tags) > 1 {
		f.Tags = e.tags[1:]
	}
	if e.written != 0 {
		f.Written = time.UnixMicro(int64(e.written))
	}
	switch {
	case e.fresh <= now:
		f.Expired, f.Overdue = true, now.since(e.fresh)
	case e.fresh == never:
		f.TTL = limits.NoExpiry
	default:
		f.TTL = e.fresh.since(now)
	}
	return f
}

// batches cuts keys into ranges of bounded length in which no key repeats.
func batches(keys []string) iter.Seq2[int, int] {
	return func(yield func(from, to int) bool) {
		from, seen := 0, map[string]bool{}
		for i, key := range keys {
			if seen[key] || i-from == perBatch {
				if !yield(from, i) {
					return
				}
				from = i
				clear(seen)
			}
			seen[key] = true
		}
		if from < len(keys) {
			yield(from, len(keys))
		}
	}
}

func (s *Store) rowKeys(keys []string) []string { return mapped(keys, s.names.Row) }

func mapped[T, U any](list []T, f func(T) U) []U {
	result := make([]U, len(list))
	for i, element := range list {
		result[i] = f(element)
	}
	return result
}

// updateRows applies change to the row of each key atomically, and stores the rows
// for which it returns true. One that is new gets a guard.
func (s *Store) updateRows(ctx context.Context, keys []string, change func(i int, r *row, now timestamp) bool) error {
	names := s.rowKeys(keys)
	return s.backend.update(ctx, names, func(i int, stored []byte, now timestamp) (kv.Item, bool) {
		r := decodeRow(stored)
		r.guard = cmp.Or(r.guard, unique())
		if !change(i, &r, now) {
			return kv.Item{}, false
		}
		return r.item(names[i], now), true
	})
}
