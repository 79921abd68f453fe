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
	if entry.Ticket = c.misses.take(storeKey); entry.Ticket.Key == "" || entry.Ticket.Moment.Epoch != "" {
		verdicts, err := c.store.Write(ctx, []store.Entry{entry})
		if err != nil {
			outer.restrict(unstorable)
			return err
		}
		if verdicts[0] == store.Stored {
			return nil
		}
		c.observer.refused(ctx, verdicts[0])
	}
	outer.restrict(unstorable) // a loader that uses this value gets none of its tags from the store
	return c.displace(ctx, &entry)
}

// displace removes the older value of a refused entry's key, from the tiers and from the
// entries that were built from it too. That is needed if the value is news from a writer,
// and not what a reader found after its miss.
//
// A delete would refuse the next reader's Set, whose delete would refuse the next, and a busy
// key would never be cached again. So it writes a tombstone, and changes nothing if the
// key's latest write was a tombstone or a Set of the same entry, and no one is loading it.
func (c *Cache) displace(ctx context.Context, e *store.Entry) error {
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
	// A miss is remembered for missMemory, and for at least maxMisses other keys' misses.
	missMemory = time.Minute
	maxMisses  = 1 << 14

	// missRenewal is the age at which a key's misses give way to a new one. Otherwise
	// one Get that no Set followed would keep a busy key out of the cache for good.
	missRenewal = 10 * time.Second
)

var missSeed = maphash.MakeSeed()

// recentMisses fences Set with the ticket of an earlier Get. It cannot tell which miss a
// Set belongs to, so it gives out the oldest ticket until each has had its Set.
type recentMisses struct {
	mu         sync.Mutex
	new, older map[uint64]*misses // by a hash of the key
}

type misses struct {
	first store.Moment
	at    time.Time
	open  int
}

func (r *recentMisses) find(id uint64) *misses {
	if m := cmp.Or(r.new[id], r.older[id]); m != nil && m.open > 0 && time.Since(m.at) < missMemory {
		return m
	}
	return nil
}

func (r *recentMisses) add(ticket store.Ticket) {
	id := maphash.String(missSeed, ticket.Key)
	r.mu.Lock()
	defer r.mu.Unlock()
	m := r.find(id)
	if m == nil || time.Since(m.at) >= missRenewal {
		m = &misses{first: ticket.Moment, at: time.Now()}
	}
	if r.new == nil || len(r.new) == maxMisses {
		r.new, r.older = map[uint64]*misses{}, r.new
	}
	r.new[id] = m
	m.open++
}

// take returns the ticket for a Set of storeKey. It is zero if there was no miss, and has no
// Moment if the Get failed.
func (r *recentMisses) take(storeKey string) store.Ticket {
	r.mu.Lock()
	defer r.mu.Unlock()
	m := r.find(maphash.String(missSeed, storeKey))
	if m == nil {
		return store.Ticket{}
	}
	m.open--
	return store.Ticket{Key: storeKey, Moment: m.first}
}
