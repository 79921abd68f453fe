package tagevict

import (
	"context"
	"fmt"
	"runtime/debug"
	"time"
)

const (
	// maxRefreshes bounds a cache's background loaders. A stale read that finds
	// no room leaves the refresh to a later one.
	maxRefreshes = 256

	// refreshTimeout ends a background loader, which has no caller's deadline
	// and would otherwise keep its lease for ever.
	refreshTimeout = time.Minute
)

// within reports whether hit is an entry that expired less than window ago.
func within(hit *Hit, window time.Duration) bool { return hit.Expired && hit.Overdue < window }

// refresh reloads, in the background, those of lookups that nobody is loading.
func (c *Cache[T]) refresh(ctx context.Context, lookups []*lookup[T], src source[T]) {
	select {
	case c.refreshSlots <- struct{}{}:
	default:
		return
	}
	lookups = filter(lookups, func(w *lookup[T]) (leads bool) {
		w.flight, leads = c.flights.join(w.key)
		return leads
	})
	// The refresh keeps the caller's values, but is no part of a load that the
	// caller is in.
	ctx = context.WithValue(context.WithoutCancel(ctx), fillKey{}, (*Fill)(nil))
	finish := func() {
		c.abandon(ctx, lookups)
		<-c.refreshSlots
	}
	if len(lookups) == 0 || !c.tasks.Go(func() { defer finish(); c.reload(ctx, lookups, src) }) {
		finish()
	}
}

func (c *Cache[T]) reload(ctx context.Context, lookups []*lookup[T], src source[T]) {
	ctx, cancel := context.WithTimeout(ctx, refreshTimeout)
	defer cancel()
	defer context.AfterFunc(c.tasks.Context(), cancel)()
	defer func() {
		// There is no caller to panic in.
		if cause := recover(); cause != nil {
			c.observer.report(ctx, refreshFailed, fmt.Errorf("%w: %v\n%s", errLoaderPanicked, cause, debug.Stack()))
		}
	}()
	if _, _, err := c.acquire(ctx, lookups); err != nil {
		return
	}
	// Without a lease the value could not be stored, and nobody is asking.
	c.abandon(ctx, filter(lookups, func(w *lookup[T]) bool { return w.ticket == Ticket{} }))
	leased := filter(lookups, func(w *lookup[T]) bool { return w.ticket != Ticket{} })
	if len(leased) == 0 {
		return
	}
	c.load(ctx, caller{}, leased, src)
	for _, w := range leased {
		if w.err != nil && !c.tasks.Closed() {
			c.observer.report(ctx, refreshFailed, keyError("refresh", w.storeKey, w.err))
			return
		}
	}
}

// serveStaleOnError replaces errors with entries within the stale-on-error window. It
// reads them again, because a purge may have come during the load.
func (c *Cache[T]) serveStaleOnError(ctx context.Context, lookups []*lookup[T]) {
	if c.options.StaleOnError == 0 {
		return
	}
	failed := filter(lookups, func(w *lookup[T]) bool { return w.err != nil && w.expired && c.store.reads.Allows(w.storeKey) })
	if len(failed) == 0 {
		return
	}
	// Should this read fail too, the loader's error is the one to return.
	hits, _ := c.store.tryRead(ctx, ReadRequest{Keys: storeKeys(failed), WithTags: true, WithTTL: true})
	for i := range hits {
		w, hit, cause := failed[i], &hits[i], failed[i].err
		if (hit.Found && !hit.Expired || within(hit, c.options.StaleOnError)) && c.take(ctx, w, hit) {
			c.observer.report(ctx, servedStale, keyError("load", w.storeKey, cause))
		}
	}
}
