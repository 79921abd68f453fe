package kvstore

import (
	"context"
	"strconv"
	"time"

	"github.com/tagevict/tagevict/internal/store"
)

// Lease implements store.Backend. A lease that it cannot report is left to lapse.
func (s *Store) Lease(ctx context.Context, keys []string, ttl time.Duration) ([]store.Found, error) {
	if s.backend.breaker.Open() {
		return failed(ctx, len(keys), store.ErrDown)
	}
	others := make([]uint64, len(keys))
	err := s.updateRows(ctx, keys, func(i int, r *row, now timestamp) bool {
		if r.leaseEnd > now {
			others[i] = r.holder
			return false
		}
		others[i], r.holder, r.leaseEnd = 0, unique(), now.add(ttl)
		return true
	})
	if err != nil {
		return failed(ctx, len(keys), err)
	}
	found, err := s.Lookup(ctx, store.Query{Keys: keys, Details: true, Tickets: true})
	for i := range found {
		switch {
		case found[i].Err != nil:
		case others[i] == 0:
			found[i].Leased = true
		default:
			found[i].Holder = strconv.FormatUint(others[i], 16)
		}
	}
	return found, err
}

// Renew implements store.Backend.
func (s *Store) Renew(ctx context.Context, keys []string, ttl time.Duration) error {
	return s.updateRows(ctx, keys, func(_ int, r *row, now timestamp) bool {
		leased := r.leaseEnd > now
		if r.leaseEnd = now.add(ttl); ttl == 0 {
			r.leaseEnd = 0 // for slower clocks too
		}
		return leased
	})
}
