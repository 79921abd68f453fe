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
	if !bypass && fate == storable {
		entry.Ticket = c.misses.take(storeKey)
		verdicts, err := c.store.Write(ctx, []store.Entry{entry})
		if err == nil && verdicts[0] == store.Stored {
			return nil
		}
		// A loader that uses this value gets none of its tags from the store.
		if outer.restrict(unstorable); err != nil {
			return err
		}
		if c.observer.refused(ctx, verdicts[0]); !c.mayHoldOther(ctx, &entry) {
			return nil
		}
	}
	_, err = c.store.Invalidate(ctx, store.Change{Keys: []string{storeKey}})
	return err
}

// mayHoldOther reports whether the store has another entry under e's key, or one is being
// loaded. A needless delete would refuse the next Set, whose delete would refuse the next.
func (c *Cache) mayHoldOther(ctx context.Context, e *store.Entry) bool {
	found, err := c.store.Lease(ctx, []string{e.Key}, c.options.LeaseTTL)
	if err != nil || !found[0].Leased {
		return true
	}
	c.release(ctx, []*item{{storeKey: e.Key, claim: claim{leased: true}}})
	f := &found[0]
	same := f.Fresh() && !f.Absent && f.Shape == e.Shape && bytes.Equal(f.Value, e.Value) && slices.Equal(limits.Distinct(f.Tags), e.Tags)
	return f.Hit && !same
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

// take returns the ticket for a Set of storeKey, which is zero if there was no miss.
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
