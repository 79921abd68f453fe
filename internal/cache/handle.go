package cache

import (
	"cmp"
	"context"
	"fmt"
	"runtime/debug"
	"time"

	"github.com/tagevict/tagevict/internal/store"
)

// Policy replaces some of a cache's options for one call of Acquire.
type Policy struct {
	// MaxWait, unless it is 0, bounds the wait for others' loads and for a slot.
	MaxWait time.Duration

	// ServeStale is asked about an entry that expired overdue ago, or was purged softly,
	// unless the call is inside a loader. If it says yes, that is the answer, and the
	// caller sees to its refresh.
	ServeStale func(value any, softPurged bool, overdue time.Duration) bool
}

// Hit is a value that Acquire did not leave to its caller to load.
type Hit struct {
	Value any
	Stale bool

	// Unstored says that the store does not hold the value as a fresh one. It is stale,
	// or comes from another caller's load and was not stored.
	Unstored bool
}

// Acquire is GetOrLoad for a caller that runs its own loader. It returns a value, or
// else a Load, which the caller must end.
func (c *Cache) Acquire(ctx context.Context, key string, policy Policy) (hit Hit, load *Load, err error) {
	value, absent, ok := c.fromMemory(ctx, key, true)
	if hit.Value = value; !ok {
		ctx, span := c.observer.Start(ctx, "tagevict.cache.get_or_load")
		call := c.newCall(ctx, single(key))
		k := call.items[0]
		call.policy = policy
		if err = call.lookUp(ctx); err == nil {
			load, err = call.nextLoad(ctx)
		}
		err = cmp.Or(err, k.err)
		if call.end(span, err); err != nil || load != nil {
			return hit, load, err
		}
		hit, absent = Hit{k.value, k.stale, k.cacheability != storable}, k.absent
	}
	if absent {
		return hit, nil, ErrNotFound
	}
	return hit, nil, nil
}

// Peek returns the store's entry for key, even a stale one. ok is false if there is
// none with a value, or the store fails.
func (c *Cache) Peek(ctx context.Context, key string) (value any, entry store.Found, ok bool) {
	storeKey := c.options.Prefix + key
	found, err := c.store.Lookup(ctx, store.Query{Keys: []string{storeKey}, Details: true, Optional: true})
	if err != nil || !found[0].Hit || found[0].Absent {
		return value, entry, false
	}
	value, ok = c.decodeFound(ctx, storeKey, &found[0])
	return value, found[0], ok
}

// FollowUp returns the job that is due after a hit, or nil: the refresh of a stale one,
// unless that is under way or there is no room for it, or the audit of a fresh one.
func (c *Cache) FollowUp(ctx context.Context, key string, hit Hit) Job {
	switch {
	case hit.Stale:
		return c.refreshJob(ctx, []*item{{key: key, storeKey: c.options.Prefix + key}})
	case hit.Unstored:
		return nil
	}
	return c.audit(ctx, key, hit.Value, false)
}

// Job is background work for which a cache has made room. It must be called once. It has
// a minute, with the values of the context that it was made with, and Close cancels it.
type Job func(loader Loader) (done <-chan struct{})

func (j Job) start(loader Loader) {
	if j != nil {
		j(loader)
	}
}

// job returns a Job that runs task, and then free. A panic is reported as a fault of this
// kind, as there is no caller to take it.
func (c *Cache) job(ctx context.Context, kind event, free func(), task func(context.Context, Loader)) Job {
	return func(loader Loader) <-chan struct{} {
		done := make(chan struct{})
		started := c.tasks.Go(func() {
			ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), maxHold)
			defer close(done)
			defer free()
			defer cancel()
			defer context.AfterFunc(c.tasks.Context(), cancel)()
			defer func() {
				if cause := recover(); cause != nil {
					c.observer.fault(ctx, kind, fmt.Errorf("%w: %v\n%s", errLoaderPanicked, cause, debug.Stack()))
				}
			}()
			task(ctx, loader)
		})
		if !started {
			close(done)
		}
		return done
	}
}
