package cache

import (
	"cmp"
	"context"
	"time"

	"github.com/tagevict/tagevict/internal/backoff"
	"github.com/tagevict/tagevict/internal/tasks"
)

// maxHolders is how many leases a caller waits out: one, and one more in
// case the first holder dies. If they bring no value, fills are being
// refused or declined, and the caller might never get its turn.
const maxHolders = 2

// leasePolls spaces out the requests for a lease that another process holds.
var leasePolls = backoff.Policy{First: 2 * time.Millisecond, Max: 50 * time.Millisecond}

// lease asks once for the items' leases. Afterwards each is done, as the store had its
// entry, or has a lease, or knows its holder, or can get none.
func (c *call) lease(ctx context.Context, items []*item) error {
	if c.bypass {
		return nil
	}
	keys, asked, asOf := storeKeys(items), c.beforeRead(), c.flights.tick()
	found, err := c.store.Lease(ctx, keys, c.options.LeaseTTL)
	lost := ctx.Err() != nil // a lease may have been given, and its reply not awaited
	for i, k := range items {
		if i >= len(found) || found[i].Err != nil {
			k.leased, k.holder = lost, ""
		} else if k.leased = found[i].Leased; k.leased {
			k.holder = ""
		} else if found[i].Holder != k.holder {
			k.holder = found[i].Holder
			k.holders++
		}
	}
	if err = cmp.Or(ctx.Err(), c.tolerate(ctx, err)); err != nil {
		return err
	}
	for i := range found {
		k := items[i]
		if c.takeFresh(ctx, k, &found[i], asked); k.done {
			c.finishFlight(k, outcome{answer: k.answer, data: k.data, asOf: asOf})
		}
	}
	c.release(ctx, filter(items, func(k *item) bool { return k.done }))
	return nil
}

// mayLoad reports whether k has its lease, or is to load without one.
func (k *item) mayLoad() bool {
	return k.holder == "" || k.alone || k.ignoresHolder || k.holders > maxHolders
}

// awaitHolder waits until it is time to ask again for leases that others hold.
func (c *call) awaitHolder(ctx context.Context, items []*item, polls int, deadlocked <-chan time.Time) error {
	if loadTime, followed, hot := c.flights.hot(items[0].key, items[0].leads); hot {
		items[0].ignoresHolder = true
		_, err := c.wait(ctx, followed, time.After(maxHolders*loadTime)) // by then a value would have come
		return err
	}
	_, err := c.wait(ctx, nil, time.After(leasePolls.Pause(polls)))
	select {
	case <-deadlocked:
		for _, k := range items {
			k.ignoresHolder = true
		}
	default:
	}
	return err
}

// release ends the items' leases, even if ctx has ended. One that it fails to end lapses.
func (c *Cache) release(ctx context.Context, items []*item) {
	if keys := takeLeases(items); len(keys) > 0 {
		_, _ = tasks.Detach(ctx, c.tasks, func(ctx context.Context) (struct{}, error) {
			return struct{}{}, c.store.Renew(ctx, keys, 0)
		}, nil)
	}
}

// takeLeases returns the keys of the items' leases, which are then the caller's to end.
func takeLeases(items []*item) (keys []string) {
	for _, k := range items {
		if k.leased {
			keys, k.leased = append(keys, k.storeKey), false
		}
	}
	return keys
}
