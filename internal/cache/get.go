package cache

import (
	"bytes"
	"context"
	"errors"
	"fmt"

	"github.com/tagevict/tagevict/internal/store"
)

// ErrNotFound is tagevict.ErrNotFound.
var ErrNotFound = errors.New("not found")

var (
	errOwnKey = fmt.Errorf("%w: a loader asks for its own key, directly or through other loaders (give each cache its own Prefix)", store.ErrInvalid)
	errShape  = errors.New("it was written by a cache of another type or name")
)

// GetOrLoad returns the value of key, from memory, from the store or from loader.
func (c *Cache) GetOrLoad(ctx context.Context, key string, loader Loader) (any, error) {
	value, absent, ok := c.fromMemory(ctx, key, true)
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
		value, absent, ok := c.fromMemory(ctx, key, true)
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

// getOrLoad is the whole of a read that the tier did not answer.
func (c *Cache) getOrLoad(ctx context.Context, spanName string, items []*item, loader Loader) (err error) {
	ctx, span := c.observer.Start(ctx, spanName)
	span.Count("tagevict.keys", len(items))
	call := c.newCall(ctx, items)
	defer func() { call.end(span, err) }()

	if done, err := call.loadUnread(ctx, loader); done || err != nil {
		return err
	}

	// Take what the store has, and see to the refreshes and audits of that.
	if err := call.lookUp(ctx); err != nil {
		return err
	}
	call.followUp(ctx, loader)

	// Wait for the keys that others are loading, and load the rest.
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

// lookUp answers the items that the store has, unless it is down.
func (c *call) lookUp(ctx context.Context) (err error) {
	for _, k := range c.items {
		if k.storeKey, err = c.storeKey("get", k.key); err != nil {
			return err
		}
		if c.parent.includes(c.store, k.storeKey) {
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
		if k.done || k.expired {
			c.cold.note(true)
		}
	}
	return nil
}

// needsDetails reports whether anything will use a hit's tags or TTL.
func (c *call) needsDetails(asked readStart) bool {
	return asked.mark.Valid() || c.outer != nil || c.options.grace() > 0
}

// takeFresh notes what the store has for k. If that is a fresh entry, it answers k
// and goes into the tier.
func (c *call) takeFresh(ctx context.Context, k *item, found *store.Found, asked readStart) {
	c.observer.storeFailed(ctx, found.Err)
	if k.ticket, k.expired, k.softPurged = found.Ticket, found.Expired, found.SoftPurged; !found.Fresh() {
		return
	}
	// The tier's readers and the flight's followers decode copies of their own.
	if k.data = found.Value; c.format.keepsData && (k.leads != nil || asked.mark.Valid() && !c.format.shared) {
		k.data = bytes.Clone(k.data)
	}
	if value, ok := c.decodeFound(ctx, k.storeKey, found); ok {
		c.finish(k, value, answer{absent: found.Absent, lineage: lineage{tags: found.Tags, expires: asked.expiry(found.TTL)}})
		c.remember(asked, k, value, found.TTL)
	}
}

// decodeFound reports an entry that the cache cannot use.
func (c *Cache) decodeFound(ctx context.Context, storeKey string, found *store.Found) (value any, ok bool) {
	if isTombstone(found.Shape) {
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

// Get returns the fresh value of key, from memory or the store. If it has none, it notes
// the moment for Set.
func (c *Cache) Get(ctx context.Context, key string) (value any, ok bool, err error) {
	if value, _, ok := c.fromMemory(ctx, key, false); ok {
		return value, true, nil
	}
	ctx, span := c.observer.Start(ctx, "tagevict.cache.get")
	call := c.newCall(ctx, single(key))
	k := call.items[0]
	err = call.get(ctx, k)
	call.end(span, err)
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
		c.misses.add(ctx, k.storeKey, k.ticket.Moment)
		c.outer.inherit(k.storeKey, lineage{})
	}
	return err
}
