package tagevict

import (
	"bytes"
	"context"
	"fmt"
	"slices"
	"sync/atomic"
	"time"

	"github.com/tagevict/tagevict/internal/backoff"
	"github.com/tagevict/tagevict/internal/cache/waitgraph"
)

const (
	// maxHolders is how many leases a caller waits out: one, and one more in
	// case the first holder dies. If they bring no value, fills are being
	// refused or declined, and the caller might never get its turn.
	maxHolders = 2

	// nestedWaitLeases is how many lease periods a loader waits for another
	// process, which may be waiting for that loader in turn.
	nestedWaitLeases = 2

	// maxWait is how long a call without a deadline waits for others' loads. A
	// loader may hang, or wait for this very call in a way that cannot be seen.
	// The call then fails: loading instead would stampede a slow source, or
	// walk the cycle again.
	maxWait = 5 * time.Minute
)

// leasePolls spaces out the requests for a lease that another process holds.
var leasePolls = backoff.Policy{First: 2 * time.Millisecond, Max: 50 * time.Millisecond}

var errWaitedTooLong = fmt.Errorf("%w: waited %v for other callers' loads", context.DeadlineExceeded, maxWait)

// missRate tracks whether most of a cache's recent calls needed their loader.
// While they do, a call skips the read and asks for the lease at once, which also
// returns a hit. That saves a miss a round trip, and costs a hit a script.
type missRate struct{ score atomic.Int32 }

func (r *missRate) high() bool { return r.score.Load() >= 8 }
func (r *missRate) miss()      { r.add(1) }
func (r *missRate) hit()       { r.add(-2) }
func (r *missRate) reset()     { r.score.Store(0) }

// add writes nothing while a cache only hits or only misses. It may lose an update.
func (r *missRate) add(n int32) {
	old := r.score.Load()
	if score := min(max(old+n, 0), 16); score != old {
		r.score.Store(score)
	}
}

// miss is a call that the first read did not answer.
type miss[T any] struct {
	*Cache[T]
	outer *Fill
	src   source[T]
	began sequence
	start time.Time
}

// resolve answers the lookups that are not done. An error of the loader is left
// in the lookups that it concerns.
func (c *Cache[T]) resolve(ctx context.Context, outer *Fill, lookups []*lookup[T], src source[T]) error {
	m := miss[T]{c, outer, src, c.flights.now(), time.Now()}
	for {
		pending := filter(lookups, func(k *lookup[T]) bool { return !k.done })
		if len(pending) == 0 {
			c.serveStaleOnError(ctx, lookups)
			return nil
		}
		if err := ctx.Err(); err != nil {
			return err
		}
		l := newLoad(c.store.shared, outer.loading())
		l.background = l.background || pending[0].policy.IsRefresh()
		var followed []*lookup[T]
		led := filter(pending, func(k *lookup[T]) bool {
			if k.alone {
				return true
			}
			if k.flight = c.flights.join(k.key, l); l.outer != nil {
				k.flight.nested.Store(true)
			}
			if k.flight.leader != l {
				followed = append(followed, k)
			}
			return k.flight.leader == l
		})
		// The call loads its own keys before it waits for the others, or two batches
		// could wait for each other.
		if err := m.lead(ctx, l, led); err != nil {
			return err
		}
		for _, k := range followed {
			if err := m.follow(ctx, k); err != nil {
				return err
			}
		}
	}
}

// limitWait returns a context that has a deadline. It is the same for all of the
// call's keys, so that their waits do not add up.
func (m *miss[T]) limitWait(ctx context.Context) (context.Context, context.CancelFunc) {
	if _, ok := ctx.Deadline(); ok {
		return ctx, func() {}
	}
	return context.WithDeadline(ctx, m.start.Add(maxWait))
}

// giveUp ends a wait under limitWait. It returns the error of ctx, or else fails
// the lookups.
func (m *miss[T]) giveUp(ctx context.Context, lookups ...*lookup[T]) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	for _, k := range lookups {
		k.done, k.answer = true, failed(keyError("get", k.key, errWaitedTooLong))
	}
	return nil
}

func failed(err error) answer { return answer{err: err, lineage: lineage{cacheability: unstorable}} }

// follow waits for k's flight and takes the outcome if the call may.
func (m *miss[T]) follow(ctx context.Context, k *lookup[T]) error {
	f := k.flight
	if k.flight = nil; k.unread {
		return m.finishFirstRead(ctx, k, nil) // the flight may be a refresh of an entry that can be served
	}
	if outer := m.outer.loading(); outer != nil {
		done, ok := outer.node.Await(&f.leader.node)
		if !ok {
			// Waiting would deadlock. Loading here walks the cycle within one
			// caller, which then comes upon its own key.
			k.alone = true
			return nil
		}
		defer done()
	}
	limited, cancel := m.limitWait(ctx)
	defer cancel()
	select {
	case <-f.finished:
	case <-limited.Done():
		select {
		case <-f.finished: // while the call was busy with its other keys
		default:
			return m.giveUp(ctx, k)
		}
	}
	switch o := f.outcome; {
	case o.cacheability == private:
		k.alone = true
	case m.began >= o.asOf: // it may be older than this call, which tries again
	case o.err != nil:
		k.done, k.answer = true, o.answer
	default:
		if value, err := m.decode(bytes.Clone(o.data), o.absent); err == nil {
			k.done, k.value, k.answer = true, value, o.answer
		} else {
			k.alone = true
		}
	}
	return nil
}

// lead waits until some of the lookups can be loaded, and loads those. However it
// ends, it leaves no flight open and no lease or slot held.
func (m *miss[T]) lead(ctx context.Context, l *load, lookups []*lookup[T]) error {
	defer m.abandon(ctx, lookups)
	defer m.slots.Release(&l.node)
	if len(lookups) == 1 && lookups[0].unread {
		if err := m.leaseFirst(ctx, lookups[0]); err != nil || lookups[0].done {
			return err
		}
	}
	for polls, start := 0, time.Now(); len(lookups) > 0; polls++ {
		if err := m.acquire(ctx, lookups); err != nil {
			return err
		}
		lookups = filter(lookups, func(k *lookup[T]) bool { return !k.done })
		overdue := polls > 0 && time.Since(start)/nestedWaitLeases > m.options.LeaseTTL
		ready := filter(lookups, func(k *lookup[T]) bool {
			return !k.blocked || k.holders > maxHolders || overdue && k.holdsUpLoader(l)
		})
		if len(ready) > 0 && m.slots.TryTake(&l.node) {
			// The followers of the other keys need not wait for this loader.
			m.abandon(ctx, without(lookups, ready))
			m.load(ctx, l, ready, m.src)
			return nil
		}
		if len(lookups) > 0 && !m.wait(ctx, l, ready, polls) {
			return m.giveUp(ctx, lookups...)
		}
	}
	return nil
}

// wait waits for a slot if some lookups are ready to load, and otherwise for the
// next poll of the leases. It reports false if the call's time ran out.
func (m *miss[T]) wait(ctx context.Context, l *load, ready []*lookup[T], polls int) bool {
	limited, cancel := m.limitWait(ctx)
	defer cancel()
	if len(ready) == 0 {
		m.slots.Release(&l.node)
		return leasePolls.Wait(limited, polls)
	}
	// The leases are given up first, so that a process with a free slot can load
	// the keys meanwhile, and no other process depends on this queue.
	m.release(ctx, ready)
	priority := waitgraph.Caller
	if l.background && l.outer == nil {
		priority = waitgraph.Background
		m.abandon(ctx, ready) // so that no caller follows it at the back of the queue
	} else if slices.ContainsFunc(ready, func(k *lookup[T]) bool { return k.holdsUpLoader(l) }) {
		priority = waitgraph.Nested
	}
	return m.slots.Take(limited, &l.node, priority) == nil
}

// holdsUpLoader reports whether some loader is waiting for k, whose flight l leads.
func (k *lookup[T]) holdsUpLoader(l *load) bool {
	return l.outer != nil || k.flight != nil && k.flight.nested.Load()
}

// without returns the lookups that are not in some, which is in the same order.
func without[T any](lookups, some []*lookup[T]) []*lookup[T] {
	return filter(lookups, func(k *lookup[T]) bool {
		if len(some) == 0 || some[0] != k {
			return true
		}
		some = some[1:]
		return false
	})
}

// leaseFirst asks for the lease of a key that has not been read. See missRate.
func (m *miss[T]) leaseFirst(ctx context.Context, k *lookup[T]) error {
	asked := m.beforeRead()
	leases, err := m.store.tryAcquireUnread(ctx, k.storeKey)
	if leases == nil {
		m.missRate.reset() // a store that is full or read-only may still have the entry
	} else {
		k.ticket = leases[0].Ticket
		m.takeServable(ctx, m.outer, k, &leases[0].Hit, asked)
	}
	if err != nil {
		return err
	}
	return m.finishFirstRead(ctx, k, leases)
}

// finishFirstRead does what find has left out for a key that it did not read. It
// reads the key now if leases is nil, and counts the hit or miss.
func (m *miss[T]) finishFirstRead(ctx context.Context, k *lookup[T], leases []Lease) error {
	if leases == nil {
		if err := m.read(ctx, m.outer, k); err != nil {
			return err
		}
	}
	if k.done {
		m.abandon(ctx, []*lookup[T]{k}) // a refresh needs the flight and the lease
	}
	if m.countRead(ctx, m.outer, k) {
		m.followUp(ctx, k, m.src)
	}
	return nil
}

// acquire asks once for the leases that the lookups lack. Afterwards each is done,
// as the store had its entry, or is blocked by another process, or can be loaded:
// with its lease, or because none can be had.
func (c *Cache[T]) acquire(ctx context.Context, lookups []*lookup[T]) error {
	wanted := filter(lookups, func(k *lookup[T]) bool {
		k.blocked = false
		return !k.alone && !k.leased() && c.store.mayLease(k.storeKey)
	})
	if len(wanted) == 0 {
		return nil
	}
	force := slices.ContainsFunc(wanted, func(k *lookup[T]) bool { return k.unreadable })
	asked, asOf := c.beforeRead(), c.flights.tick()
	leases, err := c.store.tryAcquire(ctx, storeKeys(wanted), force)
	for i := range leases {
		wanted[i].ticket = leases[i].Ticket
	}
	for i := range leases {
		k, lease := wanted[i], &leases[i]
		var data []byte
		if !lease.Hit.Expired {
			data = bytes.Clone(lease.Hit.Value) // the codec may keep the original
		}
		if c.takeFresh(ctx, k, &lease.Hit, asked); k.done {
			c.finishFlight(k, outcome{k.answer, data, asOf})
		} else if k.blocked = !k.leased(); k.blocked && lease.Holder != k.holder {
			k.holder = lease.Holder
			k.holders++
		}
	}
	// Force leases even the keys that are fresh.
	c.release(ctx, filter(wanted, func(k *lookup[T]) bool { return k.done }))
	return err
}

func (k *lookup[T]) leased() bool { return k.ticket != Ticket{} }

// finishFlight ends k's flight, if it leads one.
func (c *Cache[T]) finishFlight(k *lookup[T], o outcome) {
	if k.flight != nil {
		c.flights.finish(k.key, k.flight, o)
		k.flight = nil
	}
}

// abandon releases the leases, and makes the callers that wait for them try again.
func (c *Cache[T]) abandon(ctx context.Context, lookups []*lookup[T]) {
	c.release(ctx, lookups)
	for _, k := range lookups {
		c.finishFlight(k, outcome{})
	}
}

func (c *Cache[T]) release(ctx context.Context, lookups []*lookup[T]) {
	c.store.release(ctx, tickets(lookups))
	for _, k := range lookups {
		k.ticket = Ticket{}
	}
}

func tickets[T any](lookups []*lookup[T]) (held []Ticket) {
	for _, k := range lookups {
		if k.leased() {
			held = append(held, k.ticket)
		}
	}
	return held
}
