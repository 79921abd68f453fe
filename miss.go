package tagevict

import (
	"bytes"
	"context"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/tagevict/tagevict/internal/backoff"
)

const (
	// A leader asks again for a lease that another process holds after a pause
	// that grows from firstPoll to longPoll.
	firstPoll = 2 * time.Millisecond
	longPoll  = 50 * time.Millisecond

	// maxHolders is how many leases a caller waits out: one, and one more in
	// case the first holder dies. If they bring no value, fills are being
	// refused or declined, and the caller might never get its turn.
	maxHolders = 2

	// nestedPatience is how many lease periods a loader waits for another
	// process, which may be waiting for that loader in turn.
	nestedPatience = 2

	// maxWait is how long a call without a deadline waits for others' loads. A
	// loader may hang, or wait for this very call in a way that cannot be seen.
	// The call then fails: loading instead would stampede a slow source, or
	// walk the cycle again.
	maxWait = 5 * time.Minute
)

var errWaitedTooLong = fmt.Errorf("%w: another caller has been loading it for %v", context.DeadlineExceeded, maxWait)

// caller says where a call that missed comes from.
type caller struct {
	load   *load // the innermost load that waits for the call, or nil
	missed time.Time
}

// patience returns how much longer the call may wait for others.
func (from caller) patience(ctx context.Context) time.Duration {
	if _, ok := ctx.Deadline(); ok {
		return math.MaxInt64
	}
	return maxWait - time.Since(from.missed)
}

// resolve answers the lookups that the first read did not. An error of the loader
// is left in the lookups that it concerns.
func (c *Cache[T]) resolve(ctx context.Context, outer *Fill, lookups []*lookup[T], src source[T]) error {
	began, from := c.flights.now(), caller{missed: time.Now()}
	if outer != nil {
		from.load = outer.load
	}
	for {
		pending := filter(lookups, func(w *lookup[T]) bool { return !w.done })
		if len(pending) == 0 {
			c.serveStaleOnError(ctx, lookups)
			return nil
		}
		if err := ctx.Err(); err != nil {
			return err
		}
		var led, followed []*lookup[T]
		for _, w := range pending {
			leads := true
			if !w.alone {
				if w.flight, leads = c.flights.join(w.key); from.load != nil {
					w.flight.nested.Store(true)
				}
			}
			if leads {
				led = append(led, w)
			} else {
				followed = append(followed, w)
			}
		}
		// Leading comes first, or two batches could wait for each other.
		if err := c.lead(ctx, from, led, src); err != nil {
			return err
		}
		for _, w := range followed {
			if err := c.follow(ctx, from, w, began); err != nil {
				return err
			}
		}
	}
}

// follow waits for w's flight and takes the outcome if the call may.
func (c *Cache[T]) follow(ctx context.Context, from caller, w *lookup[T], began sequence) error {
	f := w.flight
	w.flight = nil
	if from.load != nil {
		done, ok := from.load.await(f)
		if !ok {
			// Waiting would deadlock. Loading here walks the cycle within one
			// caller, which then comes upon its own key.
			w.alone = true
			return nil
		}
		defer done()
	}
	select {
	case <-f.landed:
	case <-ctx.Done():
		return ctx.Err()
	case <-time.After(from.patience(ctx)):
		select {
		case <-f.landed: // while the call was busy with its other keys
		default:
			w.giveUp()
			return nil
		}
	}
	switch o := &f.outcome; {
	case o.cacheability == private:
		w.alone = true
	case began >= o.asOf:
	case o.err != nil:
		w.done, w.answer = true, o.answer
	default:
		value, err := c.decode(bytes.Clone(o.data), o.absent)
		if w.alone = err != nil; !w.alone {
			w.done, w.value, w.answer = true, value, o.answer
		}
	}
	return nil
}

// lead waits until some of the lookups can be loaded, and loads those. However it
// ends, it leaves no flight open and no lease held.
func (c *Cache[T]) lead(ctx context.Context, from caller, lookups []*lookup[T], src source[T]) error {
	defer c.abandon(ctx, lookups)
	start := time.Now()
	for pause := firstPoll; len(lookups) > 0; pause = min(2*pause, longPoll) {
		ready, held, err := c.acquire(ctx, lookups)
		if err != nil {
			return err
		}
		overdue := time.Since(start)/nestedPatience > c.options.LeaseTTL
		lookups = slices.DeleteFunc(held, func(w *lookup[T]) bool {
			switch {
			case w.holders > maxHolders, overdue && w.flight.nested.Load():
				ready = append(ready, w)
			case from.patience(ctx) <= 0:
				w.giveUp()
				c.land(w, outcome{})
			default:
				return false
			}
			return true
		})
		if len(ready) > 0 {
			c.abandon(ctx, lookups) // their followers need not wait for this loader
			c.load(ctx, from, ready, src)
			return nil
		}
		if len(lookups) > 0 && !backoff.Sleep(ctx, pause/2+rand.N(pause/2)) {
			return ctx.Err()
		}
	}
	return nil
}

// acquire asks once for the leases of lookups. It answers those that turn out to
// be in the store. Of the rest, ready can be loaded now, with a lease or because
// none can be had, and held are being loaded by another process.
func (c *Cache[T]) acquire(ctx context.Context, lookups []*lookup[T]) (ready, held []*lookup[T], err error) {
	asked := filter(lookups, func(w *lookup[T]) bool { return !w.alone && c.store.mayLease(w.storeKey) })
	force := slices.ContainsFunc(asked, func(w *lookup[T]) bool { return w.unreadable })
	mark, asOf := c.memory.Mark(), c.flights.tick()
	leases, err := c.store.tryAcquire(ctx, storeKeys(asked), force)
	if err != nil {
		return nil, nil, err
	}
	for i := range leases {
		asked[i].ticket = leases[i].Ticket
	}
	var answered []*lookup[T]
	waiting := map[*lookup[T]]bool{}
	for i := range leases {
		w, lease := asked[i], &leases[i]
		data := bytes.Clone(lease.Hit.Value)
		switch c.takeFresh(ctx, w, &lease.Hit, mark); {
		case w.done:
			c.land(w, outcome{w.answer, data, asOf})
			answered = append(answered, w)
		case w.ticket == Ticket{}:
			if lease.Holder != w.holder {
				w.holder = lease.Holder
				w.holders++
			}
			waiting[w] = true
			held = append(held, w)
		}
	}
	c.abandon(ctx, answered) // force leases even the keys that are fresh
	return filter(lookups, func(w *lookup[T]) bool { return !w.done && !waiting[w] }), held, nil
}

func (w *lookup[T]) giveUp() {
	w.done, w.answer = true, answer{err: keyError("get", w.key, errWaitedTooLong), cacheability: unstorable}
}

// land ends w's flight, if it leads one.
func (c *Cache[T]) land(w *lookup[T], o outcome) {
	if w.flight != nil {
		c.flights.land(w.key, w.flight, o)
		w.flight = nil
	}
}

// abandon gives up what the lookups still hold, and sends their followers round.
func (c *Cache[T]) abandon(ctx context.Context, lookups []*lookup[T]) {
	c.release(ctx, lookups)
	for _, w := range lookups {
		c.land(w, outcome{})
	}
}

func (c *Cache[T]) release(ctx context.Context, lookups []*lookup[T]) {
	c.store.release(ctx, tickets(lookups))
	for _, w := range lookups {
		w.ticket = Ticket{}
	}
}

func tickets[T any](lookups []*lookup[T]) (held []Ticket) {
	for _, w := range lookups {
		if w.ticket != (Ticket{}) {
			held = append(held, w.ticket)
		}
	}
	return held
}
