package cache

import (
	"context"
	"strings"
	"time"

	"github.com/tagevict/tagevict/internal/cache/tier"
	"github.com/tagevict/tagevict/internal/store"
)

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

// fromMemory looks in the tier. A read inside a loader does not: a copy that a purge
// has yet to reach would be built into an entry that the fence accepts.
func (c *Cache) fromMemory(ctx context.Context, key string, takeAbsent bool) (value any, absent, ok bool) {
	if c.memory == nil {
		return nil, false, false
	}
	if outer, bypass := scope(ctx); outer != nil || bypass {
		return nil, false, false
	}
	now := c.memory.Now()
	kept := c.memory.GetAt(key, now)
	if kept == nil || kept.Absent && !takeAbsent {
		return nil, false, false
	}
	if value = kept.Value; !c.format.shared {
		var err error
		if value, err = c.format.decodeCopy(kept.Encoded, kept.Absent); err != nil {
			return nil, false, false
		}
	}
	c.observer.counters[memoryHit].Add(ctx, 1)
	c.observer.tally.memoryHit(now)
	return value, kept.Absent, true
}

// remember offers the tier the entry that the store has for k. Callers share value if they
// may, and otherwise decode k.data.
func (c *Cache) remember(asked readStart, k *item, value any, ttl time.Duration) {
	if !asked.mark.Valid() {
		return
	}
	kept := tier.Copy{Value: value, Absent: k.absent}
	if !c.format.shared {
		kept.Value, kept.Encoded = nil, k.data
	}
	c.memory.Put(asked.mark, tier.Entry{Copy: kept, Key: k.key, Tags: k.tags, Size: c.format.size + len(k.data), TTL: ttl})
}

// rememberLoaded is remember for a loader's value. The shared one is made from the bytes, so
// that it is what other processes see, and nothing that the loader may change.
func (c *Cache) rememberLoaded(asked readStart, k *item, ttl time.Duration) {
	var value any
	var err error
	switch {
	case !asked.mark.Valid() || !c.format.shared:
	case c.format.Codec == Codec(bytesCodec{}):
		value = k.data // Encode has copied it
	default:
		value, err = c.format.decodeCopy(k.data, k.absent)
	}
	if err == nil {
		c.remember(asked, k, value, ttl)
	}
}
