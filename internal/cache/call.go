package cache

import (
	"context"
	"errors"
	"slices"
	"time"
	"unsafe"

	"github.com/tagevict/tagevict/internal/cache/tier"
	"github.com/tagevict/tagevict/internal/limits"
	"github.com/tagevict/tagevict/internal/store"
	"github.com/tagevict/tagevict/internal/telemetry"
)

// call is one read of some keys.
type call struct {
	*Cache
	items  []*item
	outer  *Fill // that of the loader which makes the call, or nil
	parent *Load // that loader's load, or nil
	bypass bool
	policy Policy

	began   sequence
	timeout <-chan time.Time // see waitTimeout
}

// item is the state of one key within one call.
type item struct {
	key, storeKey string
	ticket        store.Ticket // that of the lease request, or of Get
	expired       bool         // the store has an entry that is no longer fresh
	softPurged    bool         // that entry is within the window of a soft purge

	done  bool
	stale bool // the answer is that entry
	value any
	data  []byte // the value, encoded
	answer

	claim
}

// answer is what is known of a key besides its value.
type answer struct {
	absent bool
	err    error
	lineage
}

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

// storeKeys returns the items' names in the store, which must not be changed.
func storeKeys(items []*item) []string {
	if len(items) == 1 {
		return unsafe.Slice(&items[0].storeKey, 1) // a miss asks three times
	}
	keys := make([]string, len(items))
	for i, k := range items {
		keys[i] = k.storeKey
	}
	return keys
}

func (c *Cache) newCall(ctx context.Context, items []*item) call {
	call := call{Cache: c, items: items, began: c.flights.now()}
	if call.outer, call.bypass = scope(ctx); call.outer != nil {
		call.parent = call.outer.load
	}
	return call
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

// readStart is the moment just before the store is asked. An entry's TTL counts from
// then, and a later notice keeps the entry out of the tier.
type readStart struct {
	time time.Time
	mark tier.Mark
}

func (c *Cache) beforeRead() readStart { return readStart{time.Now(), c.memory.Mark()} }

// expiry returns when a TTL that the store has reported or taken ends at the earliest.
func (s readStart) expiry(ttl time.Duration) time.Time {
	if ttl == limits.NoExpiry {
		return time.Time{}
	}
	return s.time.Add(ttl)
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

// finish answers k, and tells the entry that is being built from it.
func (c *call) finish(k *item, value any, a answer) {
	k.done, k.value, k.answer = true, value, a
	c.outer.inherit(k.storeKey, a.lineage)
}

// end keeps an entry that is being built from a failed read out of the store.
func (c *call) end(span telemetry.Span, err error) {
	if span.End(err); err != nil {
		c.outer.downgrade(unstorable)
	}
}
