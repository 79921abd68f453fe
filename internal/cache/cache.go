// Package cache is the read-through cache behind package tagevict, which documents
// what users see of it, and behind httpcache.
//
// One miss goes through these files, each from top to bottom:
//  1. get.go looks in memory and in the store.
//  2. miss.go picks the one caller in the process that goes on, by a flight.
//  3. lease.go picks the one process in the fleet that loads.
//  4. load.go gives that caller a [Load], which keeps the lease alive while the loader runs.
//  5. commit.go offers the value to the store's fence, and hands it to those who waited.
//
// Refreshes (stale.go), audits (audit.go) and httpcache (handle.go) use a Load as well.
package cache

import (
	"cmp"
	"context"
	"fmt"
	"sync"

	"github.com/tagevict/tagevict/internal/cache/tier"
	"github.com/tagevict/tagevict/internal/limits"
	"github.com/tagevict/tagevict/internal/store"
	"github.com/tagevict/tagevict/internal/tasks"
)

// Cache is a read-through cache of values of its Format's type. It is safe for concurrent
// use. It has no type parameter, so that a program compiles it once and not for each type.
type Cache struct {
	options  Options
	format   format
	store    store.Backend
	memory   *tier.Tier // nil without MemoryBytes
	slots    slots      // nil without MaxLoads
	auditor  *auditor   // nil without AuditRate
	observer *observer
	tasks    *tasks.Group

	flights flights
	misses  recentMisses
	cold    coldness

	unwatch   func()
	closeOnce sync.Once
}

// New returns a cache over a store.
func New(s store.Store, format Format, options Options) (*Cache, error) {
	if s == nil {
		return nil, fmt.Errorf("new cache: %w: the store must not be nil", store.ErrInvalid)
	}
	if err := options.complete(); err != nil {
		return nil, fmt.Errorf("new cache: %w", err)
	}
	c := &Cache{
		options:  options,
		format:   newFormat(format, &options),
		store:    s.Backend(),
		slots:    newSlots(options.MaxLoads),
		auditor:  newAuditor(options.AuditRate),
		observer: newObserver(&options, s.Backend(), format.Type.String()),
		tasks:    tasks.New(),
		flights:  newFlights(),
	}
	if options.MemoryBytes > 0 {
		if err := c.startMemory(); err != nil {
			return nil, fmt.Errorf("new cache: memory tier: %w", err)
		}
	}
	c.observer.startReports(c.tasks)
	return c, nil
}

// String names the store's namespace.
func (c *Cache) String() string { return "namespace " + c.store.Options().Namespace }

// Close cancels refreshes and audits, waits for them and frees the memory tier.
func (c *Cache) Close() error {
	c.closeOnce.Do(func() {
		c.tasks.Close()
		c.observer.sendReport()
		if c.memory != nil {
			c.unwatch()
			c.memory.Close()
		}
	})
	return nil
}

// storeKey checks a call for key, and returns the key's name in the store.
func (c *Cache) storeKey(verb, key string) (string, error) {
	err := limits.Length("key", key, limits.MaxKey-len(c.options.Prefix))
	if c.tasks.Closed() {
		err = cmp.Or(err, store.ErrClosed)
	}
	if err != nil {
		return "", keyError(verb, key, err)
	}
	return c.options.Prefix + key, nil
}

// Delete removes keys, and the entries that were built from them.
func (c *Cache) Delete(ctx context.Context, keys ...string) (err error) {
	change := store.Change{Keys: make([]string, len(keys))}
	for i, key := range keys {
		if change.Keys[i], err = c.storeKey("delete", key); err != nil {
			return err
		}
	}
	_, err = c.Invalidate(ctx, "tagevict.cache.delete", change)
	return err
}

// Invalidate makes a change to the whole store, in a span of the given name.
func (c *Cache) Invalidate(ctx context.Context, spanName string, change store.Change) (int, error) {
	if c.tasks.Closed() {
		return 0, fmt.Errorf("invalidate: %w", store.ErrClosed)
	}
	ctx, span := c.observer.Start(ctx, spanName)
	removed, err := c.store.Invalidate(ctx, change)
	span.End(err)
	return removed, err
}

func keyError(verb, key string, err error) error {
	return fmt.Errorf("%s %s: %w", verb, limits.Quote(key), err)
}
