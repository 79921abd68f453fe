package cache

import (
	"cmp"
	"context"
	"fmt"
	"time"
)

// maxWait is how long a call without a deadline waits for others' loads. It
// then fails, since loading instead would stampede a slow source.
const maxWait = 5 * time.Minute

var errWaitedTooLong = fmt.Errorf("%w: waited too long for other callers' loads", context.DeadlineExceeded)

// claim is how far a call has got in claiming the load of a key: first its flight,
// against the process's other callers, and then its lease, against other processes.
type claim struct {
	leads, follows *flight
	gaveUpOn       *flight // one that took too long
	alone          bool    // the key's value is not to be shared, so it waits for no one

	leased        bool
	ignoresHolder bool   // it does not wait for another's lease
	holder        string // the lease that keeps it waiting, or ""
	holders       int    // how many it has waited for
}

// nextLoad waits until some of the keys are this call's to load. It returns nil once
// all are answered.
func (c *call) nextLoad(ctx context.Context) (load *Load, err error) {
	for load == nil && err == nil {
		pending := filter(c.items, (*item).pending)
		if len(pending) == 0 {
			return nil, nil
		}
		if err := ctx.Err(); err != nil {
			return nil, err
		}
		// The call loads its own keys before it waits for the others, or two batches
		// could wait for each other.
		if own := filter(pending, c.join); len(own) > 0 {
			load, err = c.lead(ctx, own)
		} else {
			err = c.follow(ctx, pending)
		}
	}
	return load, err
}

// join puts k in a flight, and reports whether it is for this call to get.
func (c *call) join(k *item) bool {
	if k.follows != nil || k.alone || c.bypass {
		return k.follows == nil
	}
	f, leads := c.flights.join(k.key, func(f *flight) bool {
		// A leader that is not loading yet may be queued for a slot: behind all callers if it
		// is a refresh, or for the very one that this call is in.
		blocked := c.slots != nil && !f.running.Load() && (f.refresh || c.parent.holdsSlot())
		return f != k.gaveUpOn && !blocked
	})
	if leads {
		k.leads = f
	} else {
		k.follows = f
	}
	return leads
}

// lead waits until some of the items can be loaded, or the store has them all.
func (c *call) lead(ctx context.Context, items []*item) (load *Load, err error) {
	var slot *slot
	defer func() {
		if load == nil {
			c.abandon(ctx, items)
			slot.release()
		}
	}()
	var deadlocked <-chan time.Time
	for polls := 0; ; polls++ {
		// The slot comes first, so that no other process waits for a lease that is in a queue.
		if slot, err = c.takeSlot(ctx); err != nil {
			return nil, err
		}
		if err := c.lease(ctx, items); err != nil {
			return nil, err
		}
		if items = filter(items, (*item).pending); len(items) == 0 {
			return nil, nil
		}
		if ready := filter(items, (*item).mayLoad); len(ready) > 0 {
			// The followers of the other keys need not wait for this loader.
			c.abandon(ctx, filter(items, func(k *item) bool { return !k.mayLoad() }))
			c.cold.note(false)
			return c.begin(ctx, ready, slot, forCaller), nil
		}
		slot.release()
		if slot = nil; polls == 0 {
			deadlocked = c.deadlockTimer()
		}
		if err := c.awaitHolder(ctx, items, polls, deadlocked); err != nil {
			return nil, err
		}
	}
}

// follow waits for the items' flights, and takes those outcomes that the call may.
func (c *call) follow(ctx context.Context, items []*item) error {
	deadlocked := c.deadlockTimer()
	for _, k := range items {
		f := k.follows
		k.follows = nil
		finished, err := c.wait(ctx, f.finished, deadlocked)
		if err != nil {
			return err
		}
		if !finished {
			k.gaveUpOn, k.ignoresHolder = f, true
			return nil
		}
		switch o := f.outcome; {
		case o.cacheability == private:
			k.alone = true
		case c.began >= o.asOf: // it may be older than this call, which tries again
		case o.err != nil:
			k.done, k.answer = true, o.answer
		default:
			if value, err := c.format.decodeCopy(o.data, o.absent); err == nil {
				c.finish(k, value, o.answer)
			} else {
				k.alone = true
			}
		}
	}
	return nil
}

// deadlockTimer ends a loader's wait for another load, which may be waiting for that loader
// in turn. Loading the key itself walks such a cycle within one caller, which then comes
// upon its own key. Outside a loader the channel is nil.
func (c *call) deadlockTimer() <-chan time.Time {
	if c.parent == nil {
		return nil
	}
	return time.After(2 * min(c.options.LeaseTTL, maxHold))
}

// waitTimeout ends the waiting of a call that has no deadline. It is the same for all of
// the call's keys, so that their waits do not add up.
func (c *call) waitTimeout(ctx context.Context) <-chan time.Time {
	if _, ok := ctx.Deadline(); c.timeout == nil && (!ok || c.policy.MaxWait > 0) {
		c.timeout = time.After(cmp.Or(c.policy.MaxWait, maxWait))
	}
	return c.timeout
}

// wait reports whether the event came before the timer fired. Its error ends the call.
func (c *call) wait(ctx context.Context, event <-chan struct{}, timer <-chan time.Time) (bool, error) {
	select {
	case <-event: // while the call was busy with its other keys
		return true, nil
	default:
	}
	select {
	case <-event:
		return true, nil
	case <-timer:
		return false, nil
	case <-c.waitTimeout(ctx):
		return false, errWaitedTooLong
	case <-ctx.Done():
		return false, ctx.Err()
	}
}

// abandon releases the items' leases, and makes their followers try again.
func (c *Cache) abandon(ctx context.Context, items []*item) {
	c.release(ctx, items)
	for _, k := range items {
		c.finishFlight(k, outcome{})
	}
}

// finishFlight ends k's flight, if it leads one.
func (c *Cache) finishFlight(k *item, o outcome) {
	if k.leads != nil {
		c.flights.finish(k.key, k.leads, o)
		k.leads = nil
	}
}
