package kvstore

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"time"

	"github.com/tagevict/tagevict/versioned/kv"
)

// marker is what the entries of a tag must match.
type marker struct {
	stamp uint64    // 0 if there is no marker
	until timestamp // when the backend reclaims it
}

const (
	markerVersion = 1

	// markerMargin is the least by which a marker outlives its entries.
	markerMargin = time.Second
)

func (m marker) encode() []byte {
	w := newWriter(markerVersion, 16)
	w.u64(m.stamp)
	w.timestamp(m.until)
	return w
}

func decodeMarker(data []byte) marker {
	in, _ := newReader(data, markerVersion)
	if m := (marker{in.Uint64(), in.timestamp()}); in.Done() {
		return m
	}
	return marker{}
}

func (s *Store) markerKeys(tags []string) []string { return mapped(tags, s.names.Marker) }

// stamp gives entries the stamps of their tags, and makes the markers outlive them.
// A swap, unlike a set, cannot bring back a stamp that a purge has deleted meanwhile.
func (s *Store) stamp(ctx context.Context, entries []*entry) error {
	ends := map[string]timestamp{}
	for _, e := range entries {
		for _, tag := range e.tags {
			ends[tag] = max(ends[tag], e.end)
		}
	}
	tags, stamps := slices.Sorted(maps.Keys(ends)), make(map[string]uint64, len(ends))
	keys := s.markerKeys(tags)
	err := s.backend.update(ctx, keys, func(i int, stored []byte, now timestamp) (kv.Item, bool) {
		m, needed := decodeMarker(stored), ends[tags[i]].add(markerMargin)
		m.stamp = cmp.Or(m.stamp, unique())
		if stamps[tags[i]] = m.stamp; m.until >= needed {
			return kv.Item{}, false
		}
		// A quarter more spares the next writes under a busy tag their swap.
		if m.until = needed; needed != never {
			m.until += max(needed-now, 0) / 4
		}
		return item(keys[i], m.encode(), m.until, now), true
	})
	for _, e := range entries {
		e.stamps = mapped(e.tags, func(tag string) uint64 { return stamps[tag] })
	}
	return err
}

// validEntries reports which rows have an entry that has not ended, and whose stamps
// all still match. It costs at most one call.
func (s *Store) validEntries(ctx context.Context, rows []row, now timestamp) ([]bool, error) {
	valid, place := make([]bool, len(rows)), map[string]int{}
	var tags []string
	for i, r := range rows {
		if valid[i] = r.entry != nil && r.entry.end > now; !valid[i] {
			continue
		}
		for _, tag := range r.entry.tags {
			if _, seen := place[tag]; !seen {
				place[tag], tags = len(tags), append(tags, tag)
			}
		}
	}
	markers, err := s.backend.get(ctx, s.markerKeys(tags))
	if err != nil {
		return nil, err
	}
	for i, r := range rows {
		valid[i] = valid[i] && slices.EqualFunc(r.entry.tags, r.entry.stamps, func(tag string, stamp uint64) bool {
			return stamp != 0 && stamp == decodeMarker(markers[place[tag]]).stamp
		})
	}
	return valid, nil
}
