package cache

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/tagevict/tagevict/internal/cache/tier"
	"github.com/tagevict/tagevict/internal/store"
)

// ErrNotFound is tagevict.ErrNotFound.
var ErrNotFound = errors.New("not found")

var (
	errOwnKey = fmt.Errorf("%w: a loader asks for its own key, directly or through other loaders", store.ErrInvalid)
	errShape  = errors.New("it was written by a cache of another type or name")
)

// call is one read of some keys.
type call[T any] struct {
	*Cache[T]
	items  []*item[T]
	outer  *Fill // that of the loader which makes the call, or nil
	bypass bool
	policy Policy[T]

	began   sequence
	timeout <-chan time.Time // see waitLimit
}

// item is the state of one key within one call.
type item[T any] struct {
	key, storeKey string
	ticket        store.Ticket // that of the latest read
	expired       bool         // the store has an entry that is no longer fresh
	softPurged    bool         // that entry is within the window of a soft purge

	done  bool
	stale bool // the answer is that entry
	value T
	data  []byte // a loaded value, encoded
	answer

	claim
}

// answer is what is known of a key besides its value.
type answer struct {
	absent bool
	err    error
	lineage
}

func failed(err error) answer { return answer{err: err, lineage: lineage{cacheability: unstorable}} }

func (k *item[T]) pending() bool { return !k.done }

// filter returns the items that keep accepts. It asks about each once, and copies
// them only if it must, so the result must not be changed.
func filter[T any](items []*item[T], keep func(*item[T]) bool) []*item[T] {
	rejected := slices.IndexFunc(items, func(k *item[T]) bool { return !keep(k) })
	if rejected < 0 {
		return items
	}
	kept := slices.Clip(items[:rejected])
	for _, k := range items[rejected+1:] {
		if keep(k) {
			kept = append(kept, k)
		}
	}
	return kept
}

func storeKeys[T any](items []*item[T]) []string {
	keys := make([]string, len(items))
	for i, k := range items {
		keys[i] = k.storeKey
	}
	return keys
}

func (c *Cache[T]) newCall(ctx context.Context, items []*item[T]) call[T] {
	outer, bypass := scope(ctx)
	return call[T]{Cache: c, items: items, outer: outer, bypass: bypass, began: c.flights.now()}
}

// single returns a list of one item, in one allocation.
func single[T any](key string) []*item[T] {
	both := &struct {
		item item[T]
		list [1]*item[T]
	}{item: item[T]{key: key}}
	both.list[0] = &both.item
	return both.list[:]
}

// Get returns the fresh value of key, from memory or the store.
func (c *Cache[T]) Get(ctx context.Context, key string) (value T, ok bool, err error) {
	if value, absent, ok := c.fromMemory(ctx, key); ok {
		return value, !absent, nil
	}
	ctx, span := c.observer.Start(ctx, "tagevict.cache.get")
	call := c.newCall(ctx, single[T](key))
	k := call.items[0]
	if err = call.get(ctx, k); err != nil {
		call.outer.restrict(unstorable)
	}
	span.End(err)
	return k.value, k.done && !k.absent, err
}

func (c *call[T]) get(ctx context.Context, k *item[T]) (err error) {
	if k.storeKey, err = c.storeKey("get", k.key); err != nil || c.bypass {
		return err
	}
	asked := c.beforeRead()
	found, err := c.store.Lookup(ctx, store.Query{Keys: []string{k.storeKey}, Details: c.needsDetails(asked), Tickets: true})
	if err != nil {
		return err
	}
	if found[0].Err != nil {
		return keyError("get", k.key, found[0].Err)
	}
	c.takeFresh(ctx, k, &found[0], asked)
	if c.observer.countLookup(ctx, k.done); !k.done {
		c.misses.add(k.ticket)
		c.outer.inherit(k.storeKey, lineage{})
	}
	return nil
}

// GetOrLoad returns the value of key, from memory, from the store or from loader.
func (c *Cache[T]) GetOrLoad(ctx context.Context, key string, loader Loader[T]) (T, error) {
	value, absent, ok := c.fromMemory(ctx, key)
	if !ok {
		items := single[T](key)
		if err := c.getOrLoad(ctx, "tagevict.cache.get_or_load", items, loader); err != nil {
			return value, err
		}
		value, absent = items[0].value, items[0].absent
	} else if c.auditor != nil {
		c.audit(ctx, key, value, absent).start(loader)
	}
	if absent {
		return value, ErrNotFound
	}
	return value, nil
}

// GetOrLoadMany is GetOrLoad for several keys. It leaves out those that are not found.
func (c *Cache[T]) GetOrLoadMany(ctx context.Context, keys []string, loader Loader[T]) (map[string]T, error) {
	var items []*item[T]
	values, seen := make(map[string]T, len(keys)), make(map[string]bool, len(keys))
	for _, key := range keys {
		if seen[key] {
			continue
		}
		seen[key] = true
		value, absent, ok := c.fromMemory(ctx, key)
		if !ok {
			items = append(items, &item[T]{key: key})
			continue
		}
		if c.audit(ctx, key, value, absent).start(loader); !absent {
			values[key] = value
		}
	}
	if err := c.getOrLoad(ctx, "tagevict.cache.get_or_load_many", items, loader); err != nil {
		return nil, err
	}
	for _, k := range items {
		if !k.absent {
			values[k.key] = k.value
		}
	}
	return values, nil
}

// getOrLoad answers the items from the store or from loader.
func (c *Cache[T]) getOrLoad(ctx context.Context, spanName string, items []*item[T], loader Loader[T]) (err error) {
	ctx, span := c.observer.Start(ctx, spanName)
	span.Count("tagevict.keys", len(items))
	call := c.newCall(ctx, items)
	defer func() {
		if span.End(err); err != nil {
			call.outer.restrict(unstorable)
		}
	}()

	if err := call.lookUp(ctx); err != nil {
		return err
	}
	call.followUp(ctx, loader)
	for {
		load, err := call.nextLoad(ctx)
		if err != nil {
			return err
		}
		if load == nil {
			break
		}
		load.run(loader)
	}
	call.serveStaleOnError(ctx)
	for _, k := range items {
		if k.err != nil {
			return k.err
		}
	}
	return nil
}

// fromMemory looks in the tier. A read inside a loader does not: a copy that a purge
// has yet to reach would be built into an entry that the fence accepts.
func (c *Cache[T]) fromMemory(ctx context.Context, key string) (value T, absent, ok bool) {
	if c.memory == nil {
		return value, false, false
	}
	if outer, bypass := scope(ctx); outer != nil || bypass {
		return value, false, false
	}
	kept := c.memory.Get(key)
	if kept == nil {
		return value, false, false
	}
	if value = kept.Value; !c.format.shared {
		own, err := c.format.decodeCopy(kept.Encoded, kept.Absent)
		if err != nil {
			return value, false, false
		}
		value = own
	}
	c.observer.count(ctx, memoryHit)
	return value, kept.Absent, true
}

// lookUp answers the items that the store has, unless it is down.
func (c *call[T]) lookUp(ctx context.Context) (err error) {
	for _, k := range c.items {
		if k.storeKey, err = c.storeKey("get", k.key); err != nil {
			return err
		}
		if c.outer.loading().includes(c.store, k.storeKey) {
			return keyError("get", k.key, errOwnKey)
		}
	}
	if c.bypass || len(c.items) == 0 {
		return nil
	}
	asked := c.beforeRead()
	found, err := c.store.Lookup(ctx, store.Query{Keys: storeKeys(c.items), Details: c.needsDetails(asked), Optional: true})
	if err = c.tolerate(ctx, err); err != nil {
		return err
	}
	for i, k := range c.items {
		if i < len(found) {
			if c.takeFresh(ctx, k, &found[i], asked); k.expired {
				c.takeStale(ctx, k, &found[i])
			}
		}
		c.observer.countLookup(ctx, k.done)
	}
	return nil
}

// tolerate returns the error of a call to the store if it is the caller's doing, and
// otherwise reports it.
func (c *Cache[T]) tolerate(ctx context.Context, err error) error {
	switch {
	case err == nil, errors.Is(err, store.ErrInvalid), errors.Is(err, store.ErrClosed):
		return err
	case ctx.Err() != nil:
		return ctx.Err()
	}
	c.observer.storeFailed(ctx, err)
	return nil
}

// readStart is the moment just before the store is asked. A hit's TTL counts from
// then, and a later notice keeps the hit out of the tier.
type readStart struct {
	time time.Time
	mark tier.Mark
}

func (c *Cache[T]) beforeRead() readStart { return readStart{time.Now(), c.memory.Mark()} }

// needsDetails reports whether anything will use a hit's tags or TTL.
func (c *call[T]) needsDetails(asked readStart) bool {
	return asked.mark.Valid() || c.outer != nil || c.options.grace() > 0
}

// takeFresh notes what the store has for k. If that is a fresh entry, it answers k
// and goes into the tier.
func (c *call[T]) takeFresh(ctx context.Context, k *item[T], found *store.Found, asked readStart) {
	if found.Err != nil {
		c.observer.storeFailed(ctx, found.Err)
	}
	if k.ticket, k.expired, k.softPurged = found.Ticket, found.Expired, found.SoftPurged; !found.Fresh() {
		return
	}
	data := found.Value
	if asked.mark.Valid() && c.format.keepsData {
		data = bytes.Clone(data)
	}
	if value, ok := c.decodeFound(ctx, k.storeKey, found); ok {
		c.finish(k, value, answer{absent: found.Absent, lineage: lineage{tags: found.Tags, expires: expiry(asked.time, found.TTL)}})
		c.remember(asked.mark, k.key, &store.Entry{Value: data, Absent: found.Absent, Tags: found.Tags, TTL: found.TTL})
	}
}

// decodeFound reports an entry that the cache cannot use.
func (c *Cache[T]) decodeFound(ctx context.Context, storeKey string, found *store.Found) (value T, ok bool) {
	if !c.format.accepts(found.Shape) {
		c.observer.fault(ctx, otherShape, keyError("decode", storeKey, errShape))
		return value, false
	}
	value, err := c.format.decode(found.Value, found.Absent)
	if err != nil {
		c.observer.fault(ctx, undecodable, keyError("decode", storeKey, err))
	}
	return value, err == nil
}

// finish answers k, and tells the entry that is being built from it.
func (c *call[T]) finish(k *item[T], value T, a answer) {
	k.done, k.value, k.answer = true, value, a
	c.outer.inherit(k.storeKey, a.lineage)
}
