package kvstore

import (
	"context"
	"slices"

	"github.com/tagevict/tagevict/internal/store"
)

// Lookup implements store.Backend.
func (s *Store) Lookup(ctx context.Context, q store.Query) ([]store.Found, error) {
	if q.Optional && s.backend.breaker.Open() {
		return failed(ctx, len(q.Keys), store.ErrDown)
	}
	found, err := s.lookup(ctx, q)
	if err != nil {
		return failed(ctx, len(q.Keys), err)
	}
	return found, nil
}

// lookup takes a ticket first, since it must be no newer than the entry that comes with it.
func (s *Store) lookup(ctx context.Context, q store.Query) (found []store.Found, err error) {
	var moment store.Moment
	if q.Tickets {
		if moment, err = s.position(ctx); err != nil {
			return nil, err
		}
	}
	found = make([]store.Found, len(q.Keys))
	for from, to := range batches(q.Keys) {
		if err := s.readEntries(ctx, q.Keys[from:to], found[from:to]); err != nil {
			return nil, err
		}
	}
	for i, key := range q.Keys {
		found[i].Ticket = store.Ticket{Key: key, Moment: moment}
	}
	return found, nil
}

// failed reports an error of a lookup as the caller's doing, or else for each key.
func failed(ctx context.Context, keys int, err error) ([]store.Found, error) {
	if ctx.Err() != nil {
		return nil, ctx.Err()
	}
	return slices.Repeat([]store.Found{{Err: err}}, keys), nil
}

// readEntries reads the rows and then the markers, with one call each.
// Stamps never come back, so an entry that matches at the second was valid at the first.
func (s *Store) readEntries(ctx context.Context, keys []string, found []store.Found) error {
	values, err := s.backend.get(ctx, s.rowKeys(keys))
	if err != nil {
		return err
	}
	rows, now := mapped(values, decodeRow), s.backend.now()
	valid, err := s.validEntries(ctx, rows, now)
	if err != nil {
		return err
	}
	var neverExpiring []string
	var dead []row
	for i, r := range rows {
		if valid[i] {
			found[i] = r.entry.found(now)
		} else if r.entry != nil && r.entry.end == never {
			neverExpiring, dead = append(neverExpiring, keys[i]), append(dead, r)
		}
	}
	if !s.options.ReadOnly {
		// No TTL will remove these. If this fails, a later read does.
		_ = s.updateRows(ctx, neverExpiring, func(i int, r *row, _ timestamp) bool {
			same := r.entry != nil && slices.Equal(r.entry.stamps, dead[i].entry.stamps)
			r.entry = nil
			return same
		})
	}
	return nil
}
