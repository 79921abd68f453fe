package cache

import (
	"bytes"
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/tagevict/tagevict/internal/limits"
	"github.com/tagevict/tagevict/internal/store"
)

// Set stores a value. If it may not, it removes the key's older one.
func (c *Cache) Set(ctx context.Context, key string, value any, ttl time.Duration, tags ...string) (err error) {
	ctx, span := c.observer.Start(ctx, "tagevict.cache.set")
	defer func() { span.End(err) }()
	storeKey, err := c.storeKey("set", key)
	if err != nil {
		return err
	}
	entry, fate, err := c.entry(ctx, storeKey, &value, false, &description{lineage: lineage{tags: tags}, ttl: ttl})
	if err != nil {
		return keyError("set", key, err)
	}
	outer, bypass := scope(ctx)
	if bypass || fate != storable {
		return c.Delete(ctx, key)
	}
	entry.Shape |= bySet
	ticket, missed := c.misses.take(ctx, storeKey)
	if missed {
		outer.downgrade(unstorable) // a loader that uses this value gets none of its tags from the store
	}
	verdicts := []store.Verdict{store.LogLost} // after a Get that failed, there is no ticket
	if entry.Ticket = ticket; !missed || ticket.Moment.Epoch != "" {
		verdicts, err = c.store.Write(ctx, []store.Entry{entry})
	}
	if err == nil && verdicts[0] != store.Stored {
		c.observer.refused(ctx, verdicts[0])
		err = c.displace(ctx, &entry)
	}
	if err != nil && ctx.Err() != nil {
		_ = c.Delete(ctx, key) // which goes on, so that a client that hangs up leaves no older value
	}
	return err
}

// displace removes the older value of a refused entry's key, from the tiers and from the
// entries that were built from it too. That is needed if the value is news from a writer,
// and not what a reader found after its miss.
//
// A delete would refuse the next reader's Set, whose delete would refuse the next, and a busy
// key would never be cached again. So it writes a tombstone, and changes nothing if the key's
// latest write was a Set of the same entry, stored or refused, and no one is loading it.
func (c *Cache) displace(ctx context.Context, e *store.Entry) error {
	tombstone := tombstoneShape(e)
	if found, err := c.store.Lease(ctx, []string{e.Key}, c.options.LeaseTTL); err == nil && found[0].Leased {
		c.release(ctx, []*item{{storeKey: e.Key, claim: claim{leased: true}}})
		f := &found[0]
		same := f.Shape == e.Shape && bytes.Equal(f.Value, e.Value) && slices.Equal(limits.Distinct(f.Tags), e.Tags)
		if f.Fresh() && (same || f.Shape == tombstone) {
			return nil
		}
	}
	ttl := missMemory + c.store.Options().HoldOff // until the fence has stopped refusing on its account
	_, err := c.store.Write(ctx, []store.Entry{{Key: e.Key, Absent: true, Shape: tombstone, TTL: ttl}})
	return err
}

// tombstoneShape marks the entry that a refused Set leaves, which counts as a miss. It has
// no structure, and a checksum of what was refused in place of a name's.
func tombstoneShape(refused *store.Entry) uint64 {
	return bySet | uint64(checksum(fmt.Sprintf("%q%s", refused.Tags, refused.Value)))<<32
}

func isTombstone(shape uint64) bool { return shape&bySet != 0 && uint32(shape) == 0 }
