package kvstore

import (
	"cmp"
	"context"
	"iter"
	"slices"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/limits"
	"github.com/tagevict/tagevict/versioned/kv"
)

// Read implements tagevict.Store, with two calls to the backend for a batch:
// one for the rows and one for the markers. Stamps never come back, so an
// entry that matches at the second was valid at the first.
func (s *Store) Read(ctx context.Context, req tagevict.ReadRequest) (_ tagevict.ReadResult, err error) {
	defer explain(&err, "get", "key", req.Keys...)
	if err := cmp.Or(s.readable(), limits.Keys(req.Keys...)); err != nil {
		return tagevict.ReadResult{}, err
	}
	hits := make([]tagevict.Hit, len(req.Keys))
	for from, to := range batches(req.Keys) {
		keys := req.Keys[from:to]
		rows, _, err := s.readRows(ctx, keys)
		if err != nil {
			return tagevict.ReadResult{}, err
		}
		now, read := s.backend.now(), slices.Clone(rows)
		if err := s.dropDead(ctx, rows, now); err != nil {
			return tagevict.ReadResult{}, err
		}
		var neverExpiring []string
		for i, r := range rows {
			hits[from+i] = r.entry.hit(now, req.WithTags, req.WithTTL)
			if was := read[i].entry; r.entry == nil && was != nil && was.end == never {
				neverExpiring = append(neverExpiring, keys[i])
			}
		}
		s.reclaim(ctx, neverExpiring)
	}
	return tagevict.ReadResult{Hits: hits}, nil
}

// reclaim removes purged entries that no TTL will. It works in the background,
// so that a read stays two calls, and leaves to a later read what it has no
// time for.
func (s *Store) reclaim(ctx context.Context, keys []string) {
	if len(keys) == 0 || !s.reclaiming.TryLock() {
		return
	}
	if s.writable() != nil {
		s.reclaiming.Unlock()
		return
	}
	go func() {
		defer s.reclaiming.Unlock()
		_ = s.update(context.WithoutCancel(ctx), keys, true, func(_ int, r *row, _ timestamp) bool {
			return r.guard != 0 && r.entry == nil
		})
	}()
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

func (s *Store) rowKeys(keys []string) []string {
	names := make([]string, len(keys))
	for i, key := range keys {
		names[i] = s.names.Row(key)
	}
	return names
}

func (s *Store) readRows(ctx context.Context, keys []string) (rows []row, stored [][]byte, err error) {
	if stored, err = s.backend.get(ctx, s.rowKeys(keys)); err != nil {
		return nil, nil, err
	}
	rows = make([]row, len(keys))
	for i, data := range stored {
		rows[i] = decodeRow(data)
	}
	return rows, stored, nil
}

// update applies change to the row of each key atomically, and stores the
// rows for which it returns true. change may run several times for a key;
// its last run is the one that counts. With verify, it sees no dead entry.
func (s *Store) update(ctx context.Context, keys []string, verify bool, change func(i int, r *row, now timestamp) bool) error {
	for from, to := range batches(keys) {
		pending := make([]int, to-from)
		for j := range pending {
			pending[j] = from + j
		}
		err := retry(ctx, func() (done bool, err error) {
			names := make([]string, len(pending))
			for j, i := range pending {
				names[j] = keys[i]
			}
			rows, stored, err := s.readRows(ctx, names)
			now := s.backend.now()
			if err == nil && verify {
				err = s.dropDead(ctx, rows, now)
			}
			if err != nil {
				return false, err
			}
			var changed []int
			var swaps []kv.Swap
			for j, i := range pending {
				if change(i, &rows[j], now) {
					changed = append(changed, i)
					swaps = append(swaps, kv.Swap{Item: rows[j].item(s.names.Row(keys[i]), now), Old: stored[j]})
				}
			}
			swapped, err := s.backend.swap(ctx, swaps)
			if err != nil {
				return false, err
			}
			pending = pending[:0]
			for j, i := range changed {
				if !swapped[j] {
					pending = append(pending, i)
				}
			}
			return len(pending) == 0, nil
		})
		if err != nil {
			return err
		}
	}
	return nil
}
