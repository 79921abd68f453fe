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
type call struct {
	*Cache
	items  []*item
	outer  *Fill // that of the loader which makes the call, or nil
	bypass bool
	policy Policy

	began   sequence
	timeout <-chan time.Time // see waitLimit
}

// item is the state of one key within one call.
type item struct {
	key, storeKey string
	ticket        store.Ticket // that of the latest read
	expired       bool         // the store has an entry that is no longer fresh
	softPurged    bool         // that entry is within the window of a soft purge

	done  bool
	stale bool // the answer is that entry
	value any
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

func (k *item) pending() bool { return !k.done }

// filter returns the items that keep accepts. It asks about each once, and copies
// them only if it must, so the result must not be changed.
func filter(items []*item, keep func(*item) bool) []*item {
	rejected := slices.IndexFunc(items, func(k *item) bool { return !keep(k) })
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

func storeKeys(items []*item) []string {
	keys := make([]string, len(items))
	for i, k := range items {
		keys[i] = k.storeKey
	}
	return keys
}

func (c *Cache) newCall(ctx context.Context, items []*item) call {
	outer, bypass := scope(ctx)
	return call{Cache: c, items: items, outer: outer, bypass: bypass, began: c.flights.now()}
}

// single returns a list of one item, in one allocation.
func single(key string) []*item {
	both := &struct {
		item item
		list [1]*item
	}{item: item{key: key}}
	both.list[0] = &both.item
	return both.list[:]
}

// Get returns the fresh value of key, from memory or the store. If it has none, it notes
// the moment for Set.
func (c *Cache) Get(ctx context.Context, key string) (value any, ok bool, err error) {
	if value, absent, ok := c.fromMemory(ctx, key); ok && !absent {
		return value, true, nil
	}
	ctx, span := c.observer.Start(ctx, "tagevict.cache.get")
	call := c.newCall(ctx, single(key))
	k := call.items[0]
	if err = call.get(ctx, k); err != nil {
		call.outer.restrict(unstorable)
	}
	span.End(err)
	return k.value, k.done && !k.absent, err
}

func (c *call) get(ctx context.Context, k *item) (err error) {
	if k.storeKey, err = c.storeKey("get", k.key); err != nil || c.bypass {
		return err
	}
	asked := c.beforeRead()
	found, err := c.store.Lookup(ctx, store.Query{Keys: []string{k.storeKey}, Details: c.needsDetails(asked), Tickets: true})
	if err == nil && found[0].Err != nil {
		err = keyError("get", k.key, found[0].Err)
	} else if err == nil {
		c.takeFresh(ctx, k, &found[0], asked)
		c.observer.countLookup(ctx, k.done)
	}
	if !k.done || k.absent {
		c.misses.add(store.Ticket{Key: k.storeKey, Moment: k.ticket.Moment})
		c.outer.inherit(k.storeKey, lineage{})
	}
	return err
}

// GetOrLoad returns the value of key, from memory, from the store or from loader.
func (c *Cache) GetOrLoad(ctx context.Context, key string, loader Loader) (any, error) {
	value, absent, ok := c.fromMemory(ctx, key)
	if !ok {
		items := single(key)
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

// GetOrLoadMany is GetOrLoad for several keys. It yields those that are found.
func (c *Cache) GetOrLoadMany(ctx context.Context, keys []string, loader Loader, yield func(key string, value any)) error {
	var items []*item
	seen := make(map[string]bool, len(keys))
	for _, key := range keys {
		if seen[key] {
			continue
		}
		seen[key] = true
		value, absent, ok := c.fromMemory(ctx, key)
		if !ok {
			items = append(items, &item{key: key})
			continue
		}
		if c.audit(ctx, key, value, absent).start(loader); !absent {
			yield(key, value)
		}
	}
	if err := c.getOrLoad(ctx, "tagevict.cache.get_or_load_many", items, loader); err != nil {
		return err
	}
	for _, k := range items {
		if !k.absent {
			yield(k.key, k.value)
		}
	}
	return nil
}

// getOrLoad answers the items from the store or from loader.
func (c *Cache) getOrLoad(ctx context.Context, spanName string, items []*item, loader Loader) (err error) {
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
func (c *Cache) fromMemory(ctx context.Context, key string) (value any, absent, ok bool) {
	if c.memory == nil {
		return value, false, false
	}
	if outer, bypass := scope(ctx); outer != nil || bypass {
		return value, false, false
	}
	now := c.memory.Now()
	kept := c.memory.GetAt(key, now)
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
	c.observer.counters[memoryHit].Add(ctx, 1)
	c.observer.tally.memoryHit(now)
	return value, kept.Absent, true
}

// lookUp answers the items that the store has, unless it is down.
func (c *call) lookUp(ctx context.Context) (err error) {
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
func (c *Cache) tolerate(ctx context.Context, err error) error {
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

func (c *Cache) beforeRead() readStart { return readStart{time.Now(), c.memory.Mark()} }

// needsDetails reports whether anything will use a hit's tags or TTL.
func (c *call) needsDetails(asked readStart) bool {
	return asked.mark.Valid() || c.outer != nil || c.options.grace() > 0
}

// takeFresh notes what the store has for k. If that is a fresh entry, it answers k
// and goes into the tier.
func (c *call) takeFresh(ctx context.Context, k *item, found *store.Found, asked readStart) {
	if found.Err != nil {
		c.observer.storeFailed(ctx, found.Err)
	}
	if k.ticket, k.expired, k.softPurged = found.Ticket, found.Expired, found.SoftPurged; !found.Fresh() {
		return
	}
	kept := tier.Copy{Absent: found.Absent}
	if asked.mark.Valid() && !c.format.shared {
		kept.Encoded = bytes.Clone(found.Value) // the codec may keep the original
	}
	value, ok := c.decodeFound(ctx, k.storeKey, found)
	if !ok {
		return
	}
	c.finish(k, value, answer{absent: found.Absent, lineage: lineage{tags: found.Tags, expires: expiry(asked.time, found.TTL)}})
	if c.format.shared {
		kept.Value = value
	}
	if asked.mark.Valid() {
		c.memory.Put(asked.mark, tier.Entry{Copy: kept, Key: k.key, Tags: found.Tags, Size: c.format.size + len(found.Value), TTL: found.TTL})
	}
}

// decodeFound reports an entry that the cache cannot use.
func (c *Cache) decodeFound(ctx context.Context, storeKey string, found *store.Found) (value any, ok bool) {
	if found.Shape == tombstone {
		return nil, false
	}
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
func (c *call) finish(k *item, value any, a answer) {
	k.done, k.value, k.answer = true, value, a
	c.outer.inherit(k.storeKey, a.lineage)
}
