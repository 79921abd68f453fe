package tagevict

import (
	"context"
	"errors"
	"fmt"
	"reflect"
	"time"

	"github.com/tagevict/tagevict/internal/backoff"
	"github.com/tagevict/tagevict/internal/cache/breaker"
	"github.com/tagevict/tagevict/internal/cache/tasks"
)

// guardedStore is a cache's connection to its store. Its try methods are for calls that
// the cache can do without: they report a fault of the store and return nothing,
// and their only errors are those that the caller must see.
type guardedStore struct {
	Store
	identity any // equal for the links of one store
	leaseTTL time.Duration
	observer *observer
	tasks    *tasks.Group

	// A server may answer reads and not writes, as during a failover.
	reads, writes *breaker.Breaker
}

func newGuardedStore(store Store, leaseTTL time.Duration, observer *observer, tasks *tasks.Group) *guardedStore {
	l := &guardedStore{Store: store, identity: store, leaseTTL: leaseTTL, observer: observer, tasks: tasks}
	if !reflect.ValueOf(store).Comparable() {
		l.identity = l
	}
	answered := func(ctx context.Context, err error) bool {
		return ended(ctx) == nil && !errors.Is(err, ErrUnavailable)
	}
	l.reads = breaker.New(func(ctx context.Context, key string) bool {
		_, err := store.Read(ctx, ReadRequest{Keys: []string{key}})
		return answered(ctx, err)
	})
	l.writes = breaker.New(func(ctx context.Context, key string) bool {
		_, err := store.Lease(ctx, LeaseRequest{Acquire: []string{key}, TTL: time.Millisecond})
		return answered(ctx, err)
	})
	return l
}

func (l *guardedStore) close() {
	l.reads.Close()
	l.writes.Close()
}

func (l *guardedStore) mayLease(key string) bool { return l.reads.Allows(key) && l.writes.Allows(key) }

// tolerate returns err if it is the caller's doing, and otherwise notes it.
func (l *guardedStore) tolerate(ctx context.Context, b *breaker.Breaker, keys []string, err error) error {
	switch {
	case err == nil, errors.Is(err, ErrReadOnly):
		return nil
	case errors.Is(err, ErrInvalid), errors.Is(err, ErrClosed):
		return err
	case errors.Is(err, ErrUnavailable):
		b.Trip(keys...)
	}
	l.observer.report(ctx, storeFailed, err)
	return nil
}

func (l *guardedStore) tryRead(ctx context.Context, req ReadRequest) ([]Hit, error) {
	result, err := l.Read(ctx, req)
	if err == nil {
		return result.Hits, nil
	}
	cause := ended(ctx)
	if cause == nil {
		return nil, l.tolerate(ctx, l.reads, req.Keys, err)
	}
	if errors.Is(cause, context.DeadlineExceeded) {
		l.reads.Suspect(req.Keys, func() {
			l.observer.report(ctx, storeFailed, fmt.Errorf("%w: reads outlast their callers' deadlines", ErrUnavailable))
		})
	}
	return nil, cause
}

// tryAcquire sees the request through even if ctx ends. A lease whose ticket
// was lost would hold up the key's other callers until it lapsed.
func (l *guardedStore) tryAcquire(ctx context.Context, keys []string, force bool) ([]Lease, error) {
	if len(keys) == 0 {
		return nil, nil
	}
	return tasks.Detach(ctx, l.tasks, func(ctx context.Context) ([]Lease, error) {
		result, err := l.Lease(ctx, LeaseRequest{Acquire: keys, Force: force, TTL: l.leaseTTL})
		if err != nil {
			return nil, l.tolerate(ctx, l.writes, keys, err)
		}
		return result.Leases, nil
	}, func(ctx context.Context, unwanted []Lease) {
		var tickets []Ticket
		for _, lease := range unwanted {
			if lease.Ticket != (Ticket{}) {
				tickets = append(tickets, lease.Ticket)
			}
		}
		l.release(ctx, tickets)
	})
}

// tryFill writes entries that have tickets, and ends their leases. It sees the
// request through even if ctx ends, as others are waiting for the values. Its
// only error is one that matches ErrInvalid.
func (l *guardedStore) tryFill(ctx context.Context, req WriteRequest) ([]Write, error) {
	writes, err := tasks.Detach(ctx, l.tasks, func(ctx context.Context) ([]Write, error) {
		result, err := l.Write(ctx, req)
		var keys []string
		var unstored []Ticket
		for i, entry := range req.Entries {
			if i >= len(result.Writes) || !result.Writes[i].Stored {
				keys, unstored = append(keys, entry.Key), append(unstored, entry.Ticket)
			}
		}
		if err == nil {
			l.observer.refusedFills.Add(ctx, len(unstored))
			return result.Writes, nil
		}
		defer l.release(ctx, unstored)
		return result.Writes, l.tolerate(ctx, l.writes, keys, err)
	}, nil)
	if !errors.Is(err, ErrInvalid) {
		err = nil
	}
	return writes, err
}

// release gives up leases. It does not wait for a store that seems down.
func (l *guardedStore) release(ctx context.Context, tickets []Ticket) {
	if len(tickets) == 0 {
		return
	}
	send := func(ctx context.Context) (struct{}, error) {
		_, err := l.Lease(ctx, LeaseRequest{Release: tickets})
		return struct{}{}, l.tolerate(ctx, l.writes, []string{tickets[0].Key}, err)
	}
	// A lease that is not released lapses.
	if l.mayLease(tickets[0].Key) {
		_, _ = tasks.Detach(ctx, l.tasks, send, nil)
	} else {
		l.tasks.Go(func() { _, _ = send(context.WithoutCancel(ctx)) })
	}
}

// keepAlive renews leases until stop is called. A quick load costs a timer and
// no goroutine.
func (l *guardedStore) keepAlive(ctx context.Context, tickets []Ticket) (stop func()) {
	if len(tickets) == 0 {
		return func() {}
	}
	ctx, cancel := context.WithCancel(context.WithoutCancel(ctx))
	stopped := make(chan struct{})
	period := l.leaseTTL / 3
	timer := time.AfterFunc(period, func() {
		defer close(stopped)
		for again := true; again; again = backoff.Sleep(ctx, period) {
			if _, err := l.Lease(ctx, LeaseRequest{Renew: tickets, TTL: l.leaseTTL}); err != nil && ctx.Err() == nil {
				l.observer.report(ctx, storeFailed, err)
			}
		}
	})
	return func() {
		cancel()
		if !timer.Stop() {
			<-stopped
		}
	}
}

// ended is ctx.Err, but also knows of a deadline whose timer has yet to fire. A
// socket with the same deadline may have failed already.
func ended(ctx context.Context) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	if deadline, ok := ctx.Deadline(); ok && time.Until(deadline) <= 0 {
		return context.DeadlineExceeded
	}
	return nil
}
