package cache

import (
	"cmp"
	"context"
	"sync/atomic"
)

// coldness rises while a cache has over four loads for each hit in the store. That is
// so after a restart, and when a memory tier takes nearly all hits.
type coldness struct{ level atomic.Int32 }

const coldLevel = 32

// note takes a hit or a load. It may lose an update to another caller's, which does no harm.
func (c *coldness) note(hit bool) {
	level := c.level.Load()
	if hit && level > 0 {
		c.level.Store(max(level-4, 0))
	} else if !hit && level < coldLevel+8 {
		c.level.Store(level + 1)
	}
}

// loadUnread saves a cold cache the round trip of a lookup, since a lease comes with one. It
// reports false, and leaves the key to the usual steps, unless that was a plain miss.
func (c *call) loadUnread(ctx context.Context, loader Loader) (done bool, err error) {
	simple := len(c.items) == 1 && c.outer == nil && !c.bypass && c.slots == nil && c.options.grace() == 0
	if !simple || c.cold.level.Load() < coldLevel || ctx.Err() != nil {
		return false, nil
	}
	k := c.items[0]
	if k.storeKey, err = c.storeKey("get", k.key); err != nil {
		return false, err
	}
	if !c.join(k) {
		if err = c.follow(ctx, c.items); err == nil && !k.done {
			// The flight was too old to take from, but may have filled the tier.
			k.value, k.absent, k.done = c.fromMemory(ctx, k.key, true)
			return k.done, nil
		}
		c.observer.countLookup(ctx, false)
		return true, cmp.Or(err, k.err)
	}
	if err = c.lease(ctx, c.items); err != nil || k.done || k.expired || k.holder != "" {
		if c.abandon(ctx, c.items); k.done {
			c.observer.countLookup(ctx, true)
			c.cold.note(true)
		} else if k.expired {
			c.cold.level.Store(0) // after a soft purge, no one is to wait for a flight
		}
		return k.done, err
	}
	c.observer.countLookup(ctx, false)
	c.cold.note(!k.leased) // a server that takes no lease may still answer reads
	c.begin(ctx, c.items, nil, forCaller).run(loader)
	return true, k.err
}
