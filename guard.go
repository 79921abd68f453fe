package tagevict

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/tagevict/tagevict/internal/cache/breaker"
	"github.com/tagevict/tagevict/internal/cache/perstore"
	"github.com/tagevict/tagevict/internal/tasks"
)

// singleReadsAtOnce bounds the goroutines of a batch that is read key by key.
const singleReadsAtOnce = 256

var (
	errSlowInOutage = fmt.Errorf("%w: part of the store is down, and a call got no quick answer", ErrUnavailable)
	errDeadlines    = fmt.Errorf("%w: reads take longer than their callers' deadlines", ErrUnavailable)
)

// guardedStore is a store behind circuit breakers. Its try methods are for calls
// that the cache can do without: they report a fault of the store and return
// nothing, and their only errors are those that the caller must see.
type guardedStore struct {
	Store
	shared   *perstore.State // the same for all caches of the store
	leave    func()
	leaseTTL time.Duration
	observer *observer
	tasks    *tasks.Group
}

func newGuardedStore(store Store, leaseTTL time.Duration, observer *observer, tasks *tasks.Group, dropTier func()) *guardedStore {
	answered := func(ctx context.Context, err error) bool {
		return contextErr(ctx) == nil && !errors.Is(err, ErrUnavailable)
	}
	s := &guardedStore{Store: store, leaseTTL: leaseTTL, observer: observer, tasks: tasks}
	s.shared, s.leave = perstore.Join(store, &perstore.Cache{
		ProbeRead: func(ctx context.Context, key string) bool {
			_, err := store.Read(ctx, ReadRequest{Keys: []string{key}})
			return answered(ctx, err)
		},
		ProbeWrite: func(ctx context.Context, key string) bool {
			_, err := store.Lease(ctx, LeaseRequest{Acquire: []string{key}, TTL: time.Millisecond})
			return answered(ctx, err)
		},
		DropTier: dropTier,
	})
	return s
}

func (s *guardedStore) mayRead(key string) bool { return s.shared.Reads.Allows(key) }
func (s *guardedStore) mayLease(key string) bool {
	return s.mayRead(key) && s.shared.Writes.Allows(key)
}

// healthy reports whether neither breaker knows of an outage.
func (s *guardedStore) healthy() bool {
	return s.shared.Reads.Timeout() == 0 && s.shared.Writes.Timeout() == 0
}

// tolerate returns err if it is the caller's doing, and otherwise reports it. The
// call that failed began at start.
func (s *guardedStore) tolerate(ctx context.Context, b *breaker.Breaker, start time.Time, keys []string, err error) error {
	switch {
	case err == nil, errors.Is(err, ErrReadOnly):
		return nil
	case errors.Is(err, ErrInvalid), errors.Is(err, ErrClosed):
		return err
	case errors.Is(err, ErrUnavailable):
		b.Trip(time.Since(start), keys...)
	}
	s.observer.report(ctx, storeFailed, err)
	return nil
}

// withTimeout returns a context that ends after timeout, unless that is 0.
func withTimeout(ctx context.Context, timeout time.Duration) (context.Context, context.CancelFunc) {
	if timeout == 0 {
		return ctx, func() {}
	}
	return context.WithTimeout(ctx, timeout)
}

// tryRead returns no hits if the store failed, or a miss for each key on which it
// failed.
func (s *guardedStore) tryRead(ctx context.Context, req ReadRequest) ([]Hit, error) {
	start, timeout := time.Now(), s.shared.Reads.Timeout()
	limited, cancel := withTimeout(ctx, timeout)
	defer cancel()
	result, err := s.Read(limited, req)
	if err == nil {
		return result.Hits, nil
	}
	if cause := contextErr(ctx); cause != nil {
		if errors.Is(cause, context.DeadlineExceeded) {
			s.suspect(ctx, req.Keys)
		}
		return nil, cause
	}
	if contextErr(limited) != nil {
		err = errSlowInOutage
	}
	cheapToRetry := timeout > 0 || time.Since(start) < breaker.ShortTimeout
	if len(req.Keys) > 1 && errors.Is(err, ErrUnavailable) && cheapToRetry {
		return s.readEach(ctx, req)
	}
	return nil, s.tolerate(ctx, s.shared.Reads, start, req.Keys, err)
}

// suspect has a probe find out why a call for keys ran into its caller's deadline.
func (s *guardedStore) suspect(ctx context.Context, keys []string) {
	s.shared.Reads.Suspect(keys, func() { s.observer.report(ctx, storeFailed, errDeadlines) })
}

// readEach repeats a failed batch key by key, since one key in a failed part of
// the store fails the whole batch.
func (s *guardedStore) readEach(ctx context.Context, req ReadRequest) ([]Hit, error) {
	hits := make([]Hit, len(req.Keys))
	for first := 0; first < len(hits) && contextErr(ctx) == nil; first += singleReadsAtOnce {
		var wg sync.WaitGroup
		for i := first; i < min(first+singleReadsAtOnce, len(hits)); i++ {
			if one := req; s.mayRead(req.Keys[i]) {
				one.Keys = req.Keys[i : i+1]
				wg.Go(func() {
					found, _ := s.tryRead(ctx, one) // the batch was valid, and ctx is checked below
					copy(hits[i:], found)
				})
			}
		}
		wg.Wait()
	}
	return hits, contextErr(ctx)
}

// tryAcquire sees the request through even if ctx ends. A lease whose ticket
// was lost would hold up the key's other callers until it lapsed.
func (s *guardedStore) tryAcquire(ctx context.Context, keys []string, force bool) ([]Lease, error) {
	start := time.Now()
	limited, cancel := withTimeout(ctx, s.shared.Writes.Timeout())
	defer cancel()
	leases, err := tasks.Detach(limited, s.tasks, func(ctx context.Context) ([]Lease, error) {
		result, err := s.Lease(ctx, LeaseRequest{Acquire: keys, Force: force, TTL: s.leaseTTL})
		if err != nil {
			return nil, s.tolerate(ctx, s.shared.Writes, start, keys, err)
		}
		return result.Leases, nil
	}, func(ctx context.Context, unclaimed []Lease) {
		var tickets []Ticket
		for _, lease := range unclaimed {
			if lease.Ticket != (Ticket{}) {
				tickets = append(tickets, lease.Ticket)
			}
		}
		s.release(ctx, tickets)
	})
	if errors.Is(err, context.DeadlineExceeded) && contextErr(ctx) == nil {
		err = s.tolerate(ctx, s.shared.Writes, start, keys, errSlowInOutage)
	}
	return leases, err
}

// tryAcquireUnread is tryAcquire in place of a key's first read. A failure counts
// against reads too, or the next caller would wait for a second timeout.
func (s *guardedStore) tryAcquireUnread(ctx context.Context, key string) ([]Lease, error) {
	start, keys := time.Now(), []string{key}
	leases, err := s.tryAcquire(ctx, keys, false)
	if errors.Is(err, context.DeadlineExceeded) {
		s.suspect(ctx, keys)
	} else if leases == nil && !s.shared.Writes.Allows(key) {
		s.shared.Reads.Trip(time.Since(start), key)
	}
	return leases, err
}

// tryFill writes entries that have tickets, and ends their leases. It sees the
// request through even if ctx ends, as others are waiting for the values. Its
// only error is one that matches ErrInvalid.
func (s *guardedStore) tryFill(ctx context.Context, req WriteRequest) ([]Write, error) {
	start := time.Now()
	writes, err := tasks.Detach(ctx, s.tasks, func(ctx context.Context) ([]Write, error) {
		result, err := s.Write(ctx, req)
		var keys []string
		var unstored []Ticket
		for i, entry := range req.Entries {
			if i >= len(result.Writes) || !result.Writes[i].Stored {
				keys, unstored = append(keys, entry.Key), append(unstored, entry.Ticket)
			}
		}
		if err == nil {
			s.observer.refusedFills.Add(ctx, len(unstored))
			return result.Writes, nil
		}
		defer s.release(ctx, unstored)
		return result.Writes, s.tolerate(ctx, s.shared.Writes, start, keys, err)
	}, nil)
	if !errors.Is(err, ErrInvalid) {
		err = nil
	}
	return writes, err
}

// release gives up leases. It does not wait for a store that seems down, and
// ignores errors: a lease that is not released lapses.
func (s *guardedStore) release(ctx context.Context, tickets []Ticket) {
	if len(tickets) == 0 {
		return
	}
	send := func(ctx context.Context) (struct{}, error) {
		start := time.Now()
		_, err := s.Lease(ctx, LeaseRequest{Release: tickets})
		return struct{}{}, s.tolerate(ctx, s.shared.Writes, start, []string{tickets[0].Key}, err)
	}
	if slices.ContainsFunc(tickets, func(t Ticket) bool { return !s.mayLease(t.Key) }) {
		s.tasks.Go(func() { _, _ = send(context.WithoutCancel(ctx)) })
	} else {
		_, _ = tasks.Detach(ctx, s.tasks, send, nil)
	}
}

// renewal keeps leases alive. A quick load pays for its timer and no goroutine.
type renewal struct {
	mu    sync.Mutex
	timer *time.Timer // nil once it is stopped
}

func (s *guardedStore) startRenewal(r *renewal, tickets []Ticket) {
	period := s.leaseTTL / 3
	r.mu.Lock()
	defer r.mu.Unlock()
	r.timer = time.AfterFunc(period, func() {
		s.tasks.Go(func() {
			ctx := s.tasks.Context()
			if _, err := s.Lease(ctx, LeaseRequest{Renew: tickets, TTL: s.leaseTTL}); err != nil && ctx.Err() == nil {
				s.observer.report(ctx, storeFailed, err)
			}
			r.mu.Lock()
			defer r.mu.Unlock()
			if r.timer != nil {
				r.timer.Reset(period)
			}
		})
	})
}

// stop need not wait for a renewal that is under way, since a store passes over a
// lease that has ended.
func (r *renewal) stop() {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.timer != nil {
		r.timer.Stop()
		r.timer = nil
	}
}

// contextErr is ctx.Err, but also knows of a deadline whose timer has yet to fire. A
// socket with the same deadline may have failed already.
func contextErr(ctx context.Context) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	if deadline, ok := ctx.Deadline(); ok && time.Until(deadline) <= 0 {
		return context.DeadlineExceeded
	}
	return nil
}
