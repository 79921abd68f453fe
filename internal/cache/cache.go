// Package cache is the read-through cache behind package tagevict, which documents
// what users see of it, and behind httpcache.
//
// A read is in get.go. For the keys that it misses, miss.go decides who loads them,
// and hands that caller a [Load]. Refreshes and audits use a Load as well.
package cache

import (
	"cmp"
	"context"
	"fmt"
	"strings"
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

func (c *Cache) startMemory() (err error) {
	c.memory = tier.New(c.options.MemoryBytes)
	if c.options.DisableBus {
		c.memory.TrustForever()
	}
	c.unwatch, err = c.store.Watch(store.Watcher{Notify: c.notify, Trust: c.memory.Trust, Used: c.memory.Used, Local: c.options.DisableBus})
	if err != nil {
		c.memory.Close()
	}
	return err
}

// notify applies a notice to the tier. The tier holds keys without the prefix, so
// that a hit need not build a string.
func (c *Cache) notify(n store.Notice) {
	if n.All {
		c.memory.DropAll()
		return
	}
	for _, storeKey := range n.Keys {
		if key, ours := strings.CutPrefix(storeKey, c.options.Prefix); ours {
			c.memory.DropKey(key)
		}
		c.memory.DropTag(store.KeyTag(storeKey))
	}
	for _, tag := range n.Tags {
		c.memory.DropTag(tag)
	}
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

// remember offers the tier an entry that the store has taken. The copy is made from the
// bytes, so that it is what other processes see, and nothing that the writer may change.
func (c *Cache) remember(mark tier.Mark, key string, e *store.Entry) {
	if !mark.Valid() {
		return
	}
	kept, err := tier.Copy{Absent: e.Absent}, error(nil)
	if c.format.shared {
		kept.Value, err = c.format.decodeCopy(e.Value, e.Absent)
	} else {
		kept.Encoded = e.Value
	}
	if err == nil {
		c.memory.Put(mark, tier.Entry{Copy: kept, Key: key, Tags: e.Tags, Size: c.format.size + len(e.Value), TTL: e.TTL})
	}
}

func keyError(verb, key string, err error) error {
	return fmt.Errorf("%s %s: %w", verb, limits.Quote(key), err)
}
