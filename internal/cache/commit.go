package cache

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"time"

	"github.com/tagevict/tagevict/internal/limits"
	"github.com/tagevict/tagevict/internal/store"
)

// Commit ends the load of one key with a loader's result, which goes to the store and to
// the callers that wait. It returns err, or the reason why the value is invalid.
func (l *Load) Commit(value any, err error) error {
	k := l.items[0]
	if !l.ended.Load() {
		if k.absent = errors.Is(err, ErrNotFound); k.absent {
			err = nil
		} else {
			k.value = value
		}
		l.commit(err)
	}
	return k.err
}

// CommitMany is Commit for a batch. A key without a value is not found.
func (l *Load) CommitMany(valueOf func(key string) (value any, ok bool), err error) {
	for _, k := range l.items {
		value, ok := valueOf(k.key)
		k.value, k.absent = value, !ok
	}
	l.commit(err)
}

// commit answers the items, stores what may be stored and finishes their flights.
func (l *Load) commit(failure error) {
	if !l.end(failure) {
		return
	}
	c, ctx := &l.call, l.ctx
	defer c.abandon(ctx, l.items) // in case the codec panics

	// A loader whose context has ended may have been cut short, so nothing of it is shared.
	// A socket with the same deadline can fail before the context's timer fires.
	deadline, limited := ctx.Deadline()
	cutShort := ctx.Err() != nil || limited && time.Until(deadline) <= 0
	var entries []store.Entry
	for i, k := range l.items {
		entry := l.prepare(k, l.fillOf(i), failure)
		if k.data = entry.Value; cutShort {
			k.cacheability = max(k.cacheability, unstorable)
		}
		if k.cacheability == storable {
			entries = append(entries, entry)
		}
	}
	sent := c.flights.tick()
	if len(entries) > 0 && l.purpose != forAudit {
		l.write(filter(l.items, func(k *item) bool { return k.cacheability == storable }), entries)
	}
	c.release(ctx, l.items)

	for i, k := range l.items {
		// A value is current as of the loader's start, or as of its write if that is stored.
		o := outcome{answer: k.answer, data: k.data, asOf: l.started}
		switch {
		case cutShort:
			o = outcome{}
		case k.cacheability == storable:
			o.asOf = sent
		}
		l.fillOf(i).downgrade(k.cacheability)
		c.finish(k, k.value, k.answer)
		c.finishFlight(k, o)
	}
}

// end stops what runs beside the loader, and reports false if that was done before.
func (l *Load) end(failure error) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.ended.Swap(true) {
		return false
	}
	if l.timer.Stop(); l.unwatch != nil {
		l.unwatch()
	}
	l.slot.release()
	l.call.observer.loadEnded(l.ctx, l.start, failure)
	l.span.End(failure)
	return true
}

// prepare completes k's answer from its Fill, and returns the entry to store.
func (l *Load) prepare(k *item, fill *Fill, failure error) (entry store.Entry) {
	c, d := l.call.Cache, fill.state()
	if k.lineage, k.err = d.lineage, failure; failure == nil && k.cacheability != private {
		var fate cacheability
		if entry, fate, k.err = c.entry(l.ctx, k.storeKey, &k.value, k.absent, &d); k.err != nil {
			k.err = keyError("fill", k.key, k.err)
		}
		k.cacheability = max(k.cacheability, fate)
	}
	switch {
	case k.cacheability != storable:
	case k.err != nil:
		k.cacheability = unstorable
	case d.lacksTTL():
		k.cacheability = unstorable
		c.observer.notStored(l.ctx, d.needsTTL)
	case k.absent && !d.tagged && cmp.Or(d.ttl, c.options.NotFoundTTL) == 0:
		k.cacheability = unstorable // creating the item would purge nothing
	}
	entry.Ticket, entry.Fill = k.ticket, true
	return entry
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

// write offers the items' entries to the fence, which ends their leases.
func (l *Load) write(items []*item, entries []store.Entry) {
	c, ctx := l.call.Cache, l.ctx
	asked := c.beforeRead()
	verdicts, err := c.store.Write(ctx, entries)
	c.observer.storeFailed(ctx, err)
	if errors.Is(err, store.ErrUnavailable) {
		keys := takeLeases(items) // the caller is not to wait for a second timeout
		c.tasks.Go(func() { _ = c.store.Renew(c.tasks.Bound(ctx), keys, 0) })
	}
	for i, k := range items {
		if k.cacheability = unstorable; i >= len(verdicts) || verdicts[i] == store.Unknown {
			continue
		}
		k.leased = false
		c.flights.noteFill(k.key, verdicts[i] != store.Stored, asked.time.Sub(l.start))
		if verdicts[i] != store.Stored {
			c.observer.refused(ctx, verdicts[i])
			continue
		}
		k.cacheability, k.tags, k.expires = storable, entries[i].Tags, asked.expiry(entries[i].TTL)
		c.rememberLoaded(asked, k, entries[i].TTL)
	}
}

// Skip ends the load with nothing to share, so that each waiter loads for itself.
func (l *Load) Skip() {
	if l.ended.Load() || l.ctx.Err() != nil { // what is wrong may be due to this one caller's leaving
		l.Abandon()
		return
	}
	l.fill.Skip()
	l.commit(nil)
}

// Abandon ends the load with no result, so that one of the waiters takes over.
func (l *Load) Abandon() {
	if l.end(nil) {
		l.fill.downgrade(unstorable)
		l.call.outer.downgrade(l.fill.state().cacheability)
		l.call.abandon(l.ctx, l.items)
	}
}
