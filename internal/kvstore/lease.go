package kvstore

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strconv"
	"time"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/limits"
)

// ticketLife is how long a ticket without a lease is good for, at least.
const ticketLife = 10 * time.Minute

// token is the content of a ticket.
type token struct {
	guard  uint64 // the row's
	holder uint64 // the lease, or 0 for a ticket that has none
	logID  uint64
	last   timestamp // the log's latest time
	taken  timestamp // the clock's, for HoldOff
}

func (t token) ticket(key string) tagevict.Ticket {
	w := newWriter(41)
	w.u64(t.guard)
	w.u64(t.holder)
	w.u64(t.logID)
	w.timestamp(t.last)
	w.timestamp(t.taken)
	return tagevict.Ticket{Key: key, Token: string(w)}
}

func parseTicket(ticket tagevict.Ticket) (token, error) {
	in := newReader([]byte(ticket.Token))
	t := token{in.u64(), in.u64(), in.u64(), in.timestamp(), in.timestamp()}
	if !in.done() || t.guard == 0 || t.logID == 0 {
		return token{}, fmt.Errorf("%w: the ticket for %s was not issued by this kind of store", tagevict.ErrInvalid, limits.Quote(ticket.Key))
	}
	return t, limits.Keys(ticket.Key)
}

// holds reports whether the token's lease is the row's and has not lapsed.
func (t token) holds(r *row, now timestamp) bool { return r.leased(now) && r.holder == t.holder }

// position returns a token with the log's present position. It starts the log
// if there is none, so that the first fill of a namespace can pass.
func (s *Store) position(ctx context.Context) (token, error) {
	l, _, err := s.readLog(ctx)
	if err == nil && (l.id == 0 || l.expireLocks(s.backend.now())) {
		l, err = s.changeLog(ctx, func(*purgeLog, timestamp) {})
	}
	if err != nil {
		return token{}, err
	}
	return token{logID: l.id, last: l.last, taken: s.backend.now()}, nil
}

// Ticket returns a ticket that excludes no other loader.
func (s *Store) Ticket(ctx context.Context, key string) (_ tagevict.Ticket, err error) {
	defer explain(&err, "take a ticket for", "key", key)
	if err := cmp.Or(s.writable(), limits.Keys(key)); err != nil {
		return tagevict.Ticket{}, err
	}
	t, err := s.position(ctx)
	if err != nil {
		return tagevict.Ticket{}, err
	}
	err = s.update(ctx, []string{key}, false, func(_ int, r *row, now timestamp) bool {
		r.guard = cmp.Or(r.guard, unique())
		t.guard = r.guard
		if r.keep >= now.add(ticketLife) {
			return false
		}
		r.keep = now.add(ticketLife + ticketLife/8) // spares the next tickets their swap
		return true
	})
	if err != nil {
		return tagevict.Ticket{}, err
	}
	return t.ticket(key), nil
}

// Lease implements tagevict.Store.
func (s *Store) Lease(ctx context.Context, req tagevict.LeaseRequest) (_ tagevict.LeaseResult, err error) {
	defer explain(&err, "lease", "key", req.Acquire...)
	if err := cmp.Or(s.writable(), limits.Keys(req.Acquire...)); err != nil {
		return tagevict.LeaseResult{}, err
	}
	if len(req.Acquire)+len(req.Renew) > 0 && req.TTL <= 0 {
		return tagevict.LeaseResult{}, &limits.Error{What: "ttl", Limit: "positive for a lease", Got: req.TTL.String()}
	}
	if err := s.releaseAndRenew(ctx, req); err != nil {
		return tagevict.LeaseResult{}, err
	}
	leases, err := s.acquire(ctx, req)
	return tagevict.LeaseResult{Leases: leases}, err
}

// releaseAndRenew releases and renews leases.
func (s *Store) releaseAndRenew(ctx context.Context, req tagevict.LeaseRequest) (err error) {
	tickets := slices.Concat(req.Release, req.Renew)
	keys, tokens := make([]string, len(tickets)), make([]token, len(tickets))
	for i, ticket := range tickets {
		keys[i] = ticket.Key
		if tokens[i], err = parseTicket(ticket); err != nil {
			return err
		}
	}
	return s.update(ctx, keys, false, func(i int, r *row, now timestamp) bool {
		switch {
		case !tokens[i].holds(r, now):
			return false
		case i < len(req.Release):
			r.holder, r.leaseEnd = 0, 0
		default:
			r.leaseEnd = now.add(req.TTL)
		}
		return true
	})
}

func (s *Store) acquire(ctx context.Context, req tagevict.LeaseRequest) ([]tagevict.Lease, error) {
	if len(req.Acquire) == 0 {
		return nil, nil
	}
	t, err := s.position(ctx)
	if err != nil {
		return nil, err
	}
	leases := make([]tagevict.Lease, len(req.Acquire))
	err = s.update(ctx, req.Acquire, true, func(i int, r *row, now timestamp) bool {
		hit := r.entry.hit(now, true, true)
		leases[i] = tagevict.Lease{Hit: hit}
		if hit.Found && !hit.Expired && !req.Force {
			return false
		}
		if r.leased(now) {
			leases[i].Holder = strconv.FormatUint(r.holder, 16)
			return false
		}
		r.guard, r.holder, r.leaseEnd = cmp.Or(r.guard, unique()), unique(), now.add(req.TTL)
		t.guard, t.holder = r.guard, r.holder
		leases[i].Ticket = t.ticket(req.Acquire[i])
		return true
	})
	if err != nil {
		var release tagevict.LeaseRequest
		for _, lease := range leases {
			if lease.Ticket.Token != "" {
				release.Release = append(release.Release, lease.Ticket)
			}
		}
		cleanUp(ctx, func(ctx context.Context) { _ = s.releaseAndRenew(ctx, release) }) // else they lapse
		return nil, err
	}
	return leases, nil
}
