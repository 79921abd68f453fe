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
func (c *Cache[T]) Set(ctx context.Context, key string, value T, ttl time.Duration, tags ...string) (err error) {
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
	if _, bypass := scope(ctx); !bypass && fate == storable {
		mark := c.memory.MarkWrite()
		entry.Ticket, entry.Writer = c.misses.take(storeKey), mark.Source
		verdicts, err := c.store.Write(ctx, []store.Entry{entry})
		if err != nil {
			return err
		}
		if verdicts[0] == store.Stored {
			c.remember(mark, key, &entry)
			return nil
		}
		// Of callers that miss together, all but the first are refused.
		if c.observer.refused(ctx, verdicts[0]); c.holds(ctx, &entry) {
			return nil
		}
	}
	_, err = c.store.Invalidate(ctx, store.Change{Keys: []string{storeKey}})
	return err
}

// holds reports whether the store has this very entry.
func (c *Cache[T]) holds(ctx context.Context, e *store.Entry) bool {
	found, err := c.store.Lookup(ctx, store.Query{Keys: []string{e.Key}, Details: true})
	if err != nil {
		return false
	}
	f := &found[0]
	return f.Fresh() && !f.Absent && f.Shape == e.Shape && bytes.Equal(f.Value, e.Value) && slices.Equal(limits.Distinct(f.Tags), e.Tags)
}

// entry checks what a loader or Set gave, applies the options and encodes the value. Its
// second result says whether that can be stored.
func (c *Cache[T]) entry(ctx context.Context, storeKey string, value *T, absent bool, d *description) (e store.Entry, _ cacheability, err error) {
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

func (c *Cache[T]) ttl(absent bool, d *description) (time.Duration, error) {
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
