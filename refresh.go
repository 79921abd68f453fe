package tagevict

import (
	"context"
	"fmt"
	"runtime/debug"
	"time"

	"github.com/tagevict/tagevict/internal/cache/waitgraph"
)

const (
	// maxRefreshes bounds a cache's refreshes, running or waiting for a slot. A
	// stale read that finds no room leaves the refresh to a later one.
	maxRefreshes = 256

	// backgroundTimeout ends a refresh or an audit, which has no caller's
	// deadline.
	backgroundTimeout = time.Minute
)

// servesStale reports whether a call may return an expired hit at once, and leave
// its refresh to the background.
//
// An entry built from a stale value cannot be stored. So a loader waits for the
// new value of a soft-purged entry, which the outer entry's own refresh depends on,
// and a loader that no one waits for takes no stale value at all.
func (c *Cache[T]) servesStale(outer *Fill, hit *Hit) bool {
	if hit.SoftPurged {
		return outer == nil
	}
	return hit.Overdue < c.options.StaleWhileRevalidate && !outer.loading().inBackground()
}

// inBackground runs task with the values of ctx, and reports false if the cache is
// closed. A panic is reported as a fault of this kind, as there is no caller to
// take it.
func (c *Cache[T]) inBackground(ctx context.Context, kind fault, task func(context.Context)) bool {
	return c.tasks.Go(func() {
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), backgroundTimeout)
		defer cancel()
		defer context.AfterFunc(c.tasks.Context(), cancel)()
		defer func() {
			if cause := recover(); cause != nil {
				c.observer.report(ctx, kind, fmt.Errorf("%w: %v\n%s", errLoaderPanicked, cause, debug.Stack()))
			}
		}()
		task(ctx)
	})
}

// refresh reloads, in the background, those of the keys that nobody is loading.
func (c *Cache[T]) refresh(ctx context.Context, lookups []*lookup[T], src source[T]) {
	select {
	case c.refreshes <- struct{}{}:
	default:
		return
	}
	claimed := filter(lookups, func(k *lookup[T]) bool { return c.flights.claimRefresh(k.key) })
	if len(claimed) == 0 || !c.inBackground(ctx, refreshFailed, func(ctx context.Context) {
		defer func() { <-c.refreshes }()
		c.reload(ctx, claimed, src)
	}) {
		<-c.refreshes
	}
}

func (c *Cache[T]) reload(ctx context.Context, claimed []*lookup[T], src source[T]) {
	// The refresh is no part of a load that its caller is in. It gets its slot
	// before its flights, so that no caller follows it at the back of the queue.
	l := newLoad(c.store.shared, nil)
	l.background = true
	err := c.slots.Take(ctx, &l.node, waitgraph.Background)
	defer c.slots.Release(&l.node)
	led := filter(claimed, func(k *lookup[T]) bool {
		defer c.flights.unclaimRefresh(k.key)
		if err == nil {
			k.flight = c.flights.join(k.key, l)
		}
		return err == nil && k.flight.leader == l
	})
	defer c.abandon(ctx, led)
	if c.acquire(ctx, led) != nil {
		return
	}
	// Without a lease the value could not be stored, and nobody is asking.
	leased := filter(led, (*lookup[T]).leased)
	if c.abandon(ctx, without(led, leased)); len(leased) == 0 {
		return
	}
	c.load(ctx, l, leased, src)
	for _, k := range leased {
		if k.err != nil && !c.tasks.Closed() {
			c.observer.report(ctx, refreshFailed, keyError("refresh", k.storeKey, k.err))
			return
		}
	}
}

// serveStaleOnError replaces errors with entries that are within the window of
// StaleOnError or of a soft purge. It reads them again, because a purge may have
// come during the load.
func (c *Cache[T]) serveStaleOnError(ctx context.Context, lookups []*lookup[T]) {
	failed := filter(lookups, func(k *lookup[T]) bool {
		servable := k.softPurged || k.expired && c.options.StaleOnError > 0
		return k.err != nil && servable && k.policy == nil && c.store.mayRead(k.storeKey)
	})
	if len(failed) == 0 {
		return
	}
	// Should this read fail too, the loader's error is the one to return.
	asked := c.beforeRead()
	hits, _ := c.store.tryRead(ctx, ReadRequest{Keys: storeKeys(failed), WithTags: true, WithTTL: true})
	for i := range hits {
		k, hit, cause := failed[i], &hits[i], failed[i].err
		if !hit.Found || hit.Expired && !hit.SoftPurged && hit.Overdue >= c.options.StaleOnError {
			continue
		}
		if value, ok := c.decodeHit(ctx, k, hit); ok {
			c.take(ctx, k, value, hit, asked)
			c.observer.report(ctx, servedStale, keyError("load", k.storeKey, cause))
		}
	}
}
