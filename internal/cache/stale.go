package cache

import (
	"context"
	"slices"

	"github.com/tagevict/tagevict/internal/store"
)

// These bound a cache's refreshes, in the background and within their callers' calls. A
// stale read that finds no room leaves the refresh to a later one.
const (
	maxRefreshes       = 256
	maxCallerRefreshes = 4
)

// takeStale answers k with an expired entry, if the call may return that at once.
//
// An entry built from a stale value cannot be stored. So a loader waits for the new
// value of a soft-purged entry, which the outer entry's own refresh depends on, and
// the loader of a refresh takes no stale value at all.
func (c *call) takeStale(ctx context.Context, k *item, found *store.Found) {
	servable := c.outer == nil
	if c.policy.ServeStale == nil && !found.SoftPurged {
		servable = found.Overdue < c.options.StaleWhileRevalidate && !c.parent.inBackground()
	}
	if !servable {
		return
	}
	value, ok := c.decodeFound(ctx, k.storeKey, found)
	if ok && (c.policy.ServeStale == nil || !found.Absent && c.policy.ServeStale(value, found.SoftPurged, found.Overdue)) {
		c.finishStale(ctx, k, value, found)
	}
}

func (c *call) finishStale(ctx context.Context, k *item, value any, found *store.Found) {
	k.stale = true
	c.finish(k, value, answer{absent: found.Absent, lineage: lineage{tags: found.Tags, cacheability: unstorable}})
	c.observer.count(ctx, staleHit)
}

// followUp audits some of the call's fresh hits, and refreshes its stale ones with one
// call of the loader.
func (c *call) followUp(ctx context.Context, loader Loader) {
	var stale []*item
	for _, k := range c.items {
		if k.stale {
			stale = append(stale, k)
		} else if k.done {
			c.audit(ctx, k.key, k.value, k.absent).start(loader)
		}
	}
	if len(stale) == 0 {
		return
	}
	if c.options.BackgroundRefresh || c.options.StaleWhileRevalidate > 0 {
		c.refreshJob(ctx, stale).start(loader)
		return
	}
	// The loader may use things that end with the request, so it runs within the call.
	old, fresh := c.flights.beginRefresh(stale, maxCallerRefreshes)
	if len(old) == 0 {
		return
	}
	defer c.endRefresh(ctx, fresh)
	if slot, ok := c.slots.tryTake(); ok {
		c.runRefresh(ctx, fresh, slot, loader)
	}
	for i, k := range fresh {
		if k.done && k.err == nil {
			old[i].value, old[i].answer = k.value, k.answer
		}
	}
}

// refreshJob returns the job of refreshing those items that no one is loading, or nil.
func (c *Cache) refreshJob(ctx context.Context, stale []*item) Job {
	_, fresh := c.flights.beginRefresh(stale, maxRefreshes)
	if len(fresh) == 0 {
		return nil
	}
	return c.job(ctx, refreshFailed, func() { c.endRefresh(ctx, fresh) }, func(ctx context.Context, loader Loader) {
		if slot, ok := c.slots.takeLast(ctx); ok {
			c.runRefresh(ctx, fresh, slot, loader)
		}
	})
}

// runRefresh loads those of a refresh's items whose lease it gets without waiting. It is no
// part of a load that its caller is in.
func (c *Cache) runRefresh(ctx context.Context, items []*item, slot *slot, loader Loader) {
	call := call{Cache: c}
	defer func() { slot.release() }()
	if call.lease(ctx, items) != nil {
		return
	}
	c.abandon(ctx, filter(items, func(k *item) bool { return !k.leased }))
	if items = filter(items, func(k *item) bool { return k.leased }); len(items) == 0 {
		return
	}
	load := call.begin(ctx, items, slot, forRefresh)
	slot = nil // it is the load's
	load.run(loader)
	if i := slices.IndexFunc(items, func(k *item) bool { return k.err != nil }); i >= 0 && !c.tasks.Closed() {
		c.observer.fault(ctx, refreshFailed, keyError("refresh", items[i].storeKey, items[i].err))
	}
}

func (c *Cache) endRefresh(ctx context.Context, items []*item) {
	c.abandon(ctx, items)
	c.flights.refreshes.Add(-1)
}

// serveStaleOnError replaces errors with entries that are within the window of
// StaleOnError or of a soft purge. It reads them again, because a purge may have
// come during the load.
func (c *call) serveStaleOnError(ctx context.Context) {
	failed := filter(c.items, func(k *item) bool {
		return k.err != nil && (k.softPurged || k.expired && c.options.StaleOnError > 0)
	})
	if len(failed) == 0 {
		return
	}
	// Should this read fail too, the loader's error is the one to return.
	found, _ := c.store.Lookup(ctx, store.Query{Keys: storeKeys(failed), Details: true, Optional: true})
	for i := range found {
		k, f := failed[i], &found[i]
		if !f.Hit || f.Expired && !f.SoftPurged && f.Overdue >= c.options.StaleOnError {
			continue
		}
		if value, ok := c.decodeFound(ctx, k.storeKey, f); ok {
			c.observer.fault(ctx, staleOnError, keyError("load", k.storeKey, k.err))
			c.finishStale(ctx, k, value, f)
		}
	}
}
