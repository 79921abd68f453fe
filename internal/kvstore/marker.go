package kvstore

import (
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

func (m marker) encode() []byte {
	w := newWriter(17)
	w.u64(m.stamp)
	w.timestamp(m.until)
	return w
}

func decodeMarker(data []byte) marker {
	in := newReader(data)
	if m := (marker{in.u64(), in.timestamp()}); in.done() {
		return m
	}
	return marker{}
}

// markerMargin is the least by which a marker outlives its entries.
const markerMargin = time.Second

func (s *Store) markerKeys(tags []string) []string {
	keys := make([]string, len(tags))
	for i, tag := range tags {
		keys[i] = s.names.Marker(tag)
	}
	return keys
}

// ensureMarkers makes each tag's marker outlive the time given for it, and
// returns the stamps. A swap, unlike a set, cannot bring back a stamp that a
// purge has deleted meanwhile.
func (s *Store) ensureMarkers(ctx context.Context, ends map[string]timestamp) (map[string]uint64, error) {
	stamps := make(map[string]uint64, len(ends))
	for pending := range slices.Chunk(slices.Sorted(maps.Keys(ends)), 4*perBatch) {
		err := retry(ctx, func() (done bool, err error) {
			pending, err = s.tryEnsureMarkers(ctx, pending, ends, stamps)
			return len(pending) == 0, err
		})
		if err != nil {
			return nil, err
		}
	}
	return stamps, nil
}

func (s *Store) tryEnsureMarkers(ctx context.Context, tags []string, ends map[string]timestamp, stamps map[string]uint64) (lost []string, err error) {
	keys := s.markerKeys(tags)
	values, err := s.backend.get(ctx, keys)
	if err != nil {
		return nil, err
	}
	now := s.backend.now()
	var changed []string
	var swaps []kv.Swap
	for i, tag := range tags {
		m, needed := decodeMarker(values[i]), ends[tag].add(markerMargin)
		if m.stamp == 0 {
			m.stamp = unique()
		}
		stamps[tag] = m.stamp
		if m.until >= needed {
			continue
		}
		// A quarter more spares the next writes under a busy tag their swap.
		if m.until = needed; needed != never {
			m.until += max(needed-now, 0) / 4
		}
		changed = append(changed, tag)
		swaps = append(swaps, kv.Swap{Item: item(keys[i], m.encode(), m.until, now), Old: values[i]})
	}
	swapped, err := s.backend.swap(ctx, swaps)
	if err != nil {
		return nil, err
	}
	for i, tag := range changed {
		if !swapped[i] {
			lost = append(lost, tag)
		}
	}
	return lost, nil
}

// dropDead takes out of the rows each entry that has ended or whose stamps
// no longer match. It costs at most one call.
func (s *Store) dropDead(ctx context.Context, rows []row, now timestamp) error {
	place := map[string]int{}
	var tags []string
	for i, r := range rows {
		if r.entry == nil || r.entry.end <= now {
			rows[i].entry = nil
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
		return err
	}
	for i, r := range rows {
		if r.entry != nil && !r.entry.matches(func(tag string) uint64 { return decodeMarker(markers[place[tag]]).stamp }) {
			rows[i].entry = nil
		}
	}
	return nil
}

func (e *entry) matches(stampOf func(tag string) uint64) bool {
	for i, tag := range e.tags {
		if stamp := stampOf(tag); stamp == 0 || stamp != e.stamps[i] {
			return false
		}
	}
	return true
}
