package cache

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"hash/maphash"
	"math/rand/v2"
	"slices"
	"sync"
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
		outer.restrict(unstorable) // a loader that uses this value gets none of its tags from the store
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
	tombstone := bySet | uint64(checksum(fmt.Sprintf("%q%s", e.Tags, e.Value)))<<32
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

// entry checks what a loader or Set gave, applies the options and encodes the value. Its
// second result says whether that can be stored.
func (c *Cache) entry(ctx context.Context, storeKey string, value *any, absent bool, d *description) (e store.Entry, _ cacheability, err error) {
	e = store.Entry{Key: storeKey, Absent: absent, Shape: c.format.shape}
	if e.TTL, err = c.ttl(absent, d); err != nil {
		return e, unstorable, err
	}
	if e.TTL != limits.NoExpiry {
		e.Grace = max(d.grace, c.options.grace())
	}
	if !absent {
		if e.Value, err = c.format.Codec.Encode(*value); err != nil {
			return e, unstorable, fmt.Errorf("%w: encode value: %w", store.ErrInvalid, err)
		}
		if lost := c.format.loss(value, e.Value); lost != "" {
			c.observer.notStored(ctx, "JSON would not bring back "+lost)
			return e, private, nil
		}
	}
	if e.Tags, err = store.EntryTags(d.tags); errors.Is(err, store.ErrTooManySources) {
		c.observer.notStored(ctx, "it is built from too many cached entries")
		return e, unstorable, nil
	}
	return e, storable, cmp.Or(err, limits.Value(len(e.Value), c.store.Options().MaxValueBytes))
}

func (c *Cache) ttl(absent bool, d *description) (time.Duration, error) {
	fallback := cmp.Or(c.options.TTL, c.store.Options().DefaultTTL)
	if absent {
		fallback = cmp.Or(c.options.NotFoundTTL, fallback)
	}
	ttl, err := limits.TTL(d.ttl, fallback)
	if ttl != limits.NoExpiry {
		ttl -= time.Duration(float64(ttl) * c.options.Jitter * rand.Float64())
	}
	if d.ttl == 0 && !d.expires.IsZero() {
		// The entry expires with the first of those that it was built from.
		ttl = limits.CapTTL(ttl, max(time.Until(d.expires).Truncate(time.Millisecond), time.Millisecond))
	}
	return ttl, err
}

const (
	// A miss is remembered for missMemory, and for at least maxMissedKeys other keys' misses.
	missMemory    = time.Minute
	maxMissedKeys = 1 << 14
	maxKeyMisses  = 32

	// missRenewal is the age at which a miss gives way to a new one. Otherwise one
	// Get that no Set followed would keep a busy key out of the cache for a minute.
	missRenewal = 10 * time.Second
)

var missSeed = maphash.MakeSeed()

// recentMisses fences Set with the ticket of an earlier Get. It cannot be sure which miss a
// Set belongs to, so it gives out the oldest ticket until each has had its Set. Only one with
// the same context counts for that: a writer's must not leave a reader's without a fence.
type recentMisses struct {
	mu         sync.Mutex
	new, older map[uint64][]openMiss // by a hash of the key, oldest first
}

type openMiss struct {
	moment store.Moment
	at     time.Time
	done   <-chan struct{} // that of its context
}

// edit changes the misses of storeKey that are younger than maxAge.
func (r *recentMisses) edit(storeKey string, maxAge time.Duration, change func([]openMiss) []openMiss) {
	id := maphash.String(missSeed, storeKey)
	r.mu.Lock()
	defer r.mu.Unlock()
	open := append(r.new[id], r.older[id]...) // one is empty
	delete(r.new, id)
	delete(r.older, id)
	if open = change(slices.DeleteFunc(open, func(m openMiss) bool { return time.Since(m.at) >= maxAge })); len(open) == 0 {
		return
	}
	if r.new == nil || len(r.new) == maxMissedKeys {
		r.new, r.older = map[uint64][]openMiss{}, r.new
	}
	r.new[id] = open
}

func (r *recentMisses) add(ctx context.Context, storeKey string, moment store.Moment) {
	r.edit(storeKey, missRenewal, func(open []openMiss) []openMiss {
		if len(open) < maxKeyMisses {
			return append(open, openMiss{moment, time.Now(), ctx.Done()})
		}
		// The last one stands for the rest too, so no Set ends it.
		open[len(open)-1].at, open[len(open)-1].done = time.Now(), make(chan struct{})
		return open
	})
}

// take returns the ticket for a Set of storeKey, which has no Moment if the Get failed.
func (r *recentMisses) take(ctx context.Context, storeKey string) (ticket store.Ticket, missed bool) {
	r.edit(storeKey, missMemory, func(open []openMiss) []openMiss {
		for i, m := range slices.Backward(open) {
			if ticket, missed = (store.Ticket{Key: storeKey, Moment: open[0].moment}), true; m.done == ctx.Done() {
				return slices.Delete(open, i, i+1)
			}
		}
		return open
	})
	return ticket, missed
}
