package tagevict

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/tagevict/tagevict/internal/cache/jsonshape"
	"github.com/tagevict/tagevict/internal/cache/percall"
	"github.com/tagevict/tagevict/internal/cache/tier"
)

var (
	errOwnKey = fmt.Errorf("%w: a loader asks for its own key, directly or through other loaders", ErrInvalid)
	errShape  = errors.New("the entry was written by a program in which the type has other fields")
)

// lookup is the state of one key within one call.
type lookup[T any] struct {
	key, storeKey string
	policy        *percall.Policy[T] // replaces the cache's stale options, unless it is nil
	audited       bool               // it is loaded only to be compared with a hit

	done  bool // the answer is final
	value T
	answer

	// What the store holds.
	unread     bool // it has not been asked yet; see missRate
	expired    bool // an entry that is no longer fresh
	softPurged bool // such an entry, within the window of a soft purge
	refresh    bool // such an entry, which is the answer and is due for a refresh
	unreadable bool // an entry that does not decode

	// How far a miss has got.
	alone   bool    // it must be loaded without a flight or a lease
	flight  *flight // the flight that this call leads or follows
	ticket  Ticket  // the lease that this call holds
	fill    *Fill
	blocked bool   // another process holds the lease
	holder  string // the last lease that this call has waited for
	holders int    // how many it has waited for
}

// answer is what is known of a key besides its value.
type answer struct {
	absent bool
	err    error
	lineage
}

// filter returns the lookups that keep accepts. It asks about each once, and
// copies them only if it must, so the result must not be changed.
func filter[T any](lookups []*lookup[T], keep func(*lookup[T]) bool) []*lookup[T] {
	rejected := slices.IndexFunc(lookups, func(k *lookup[T]) bool { return !keep(k) })
	if rejected < 0 {
		return lookups
	}
	kept := slices.Clip(lookups[:rejected])
	for _, k := range lookups[rejected+1:] {
		if keep(k) {
			kept = append(kept, k)
		}
	}
	return kept
}

func storeKeys[T any](lookups []*lookup[T]) []string {
	keys := make([]string, len(lookups))
	for i, k := range lookups {
		keys[i] = k.storeKey
	}
	return keys
}

// Get returns the fresh value of key, from memory or the store. ok is false for
// a miss, for a soft-purged entry and for a cached [ErrNotFound]. Inside a loader,
// a hit passes its tags and its expiry on to the entry being made.
func (c *Cache[T]) Get(ctx context.Context, key string) (value T, ok bool, err error) {
	outer := activeFill(ctx)
	if kept := c.fromMemory(ctx, outer, key); kept != nil {
		return kept.Value, !kept.Absent, nil
	}
	ctx, span := c.observer.Start(ctx, "tagevict.cache.get")
	k := lookup[T]{key: key}
	if err = c.get(ctx, outer, &k); err != nil {
		k.cacheability = unstorable
	}
	span.End(err)
	outer.inherit(k.lineage)
	return k.value, k.done && !k.absent, err
}

func (c *Cache[T]) get(ctx context.Context, outer *Fill, k *lookup[T]) (err error) {
	if k.storeKey, err = c.storeKey(k.key); err != nil {
		return keyError("get", k.key, err)
	}
	asked := c.beforeRead()
	result, err := c.store.Read(ctx, c.readRequest(outer, asked, k.storeKey))
	if err != nil {
		return err
	}
	c.takeFresh(ctx, k, &result.Hits[0], asked)
	c.observer.countLookup(ctx, k.done)
	return nil
}

// GetOrLoad returns the value of key, from memory, from the store or from load.
// It answers from load when the store is down.
//
// load runs on the caller's goroutine, except to refresh a stale entry or to audit
// a hit, which may be after GetOrLoad has returned. It must hand the context that
// it is given to any cached read that it makes, so that this entry gets the tags
// and the expiry of that read. A read of its own key, and a tag, TTL or value that
// cannot be stored, are errors that match [ErrInvalid].
//
// Of all callers that miss a key at once, one loads it. If its context ends
// first, another takes over, even if its loader never returns. The others wait
// until their deadlines, or for five minutes if they have none, and then fail with
// [context.DeadlineExceeded].
func (c *Cache[T]) GetOrLoad(ctx context.Context, key string, load func(ctx context.Context, fill *Fill) (T, error)) (T, error) {
	outer := activeFill(ctx)
	if kept := c.fromMemory(ctx, outer, key); kept != nil {
		if c.auditor.samples() {
			c.audit(ctx, key, kept, single(load))
		}
		return orNotFound(kept.Value, kept.Absent)
	}
	return c.getOrLoad(ctx, outer, key, load)
}

func (c *Cache[T]) getOrLoad(ctx context.Context, outer *Fill, key string, load func(context.Context, *Fill) (T, error)) (T, error) {
	ctx, span := c.observer.Start(ctx, "tagevict.cache.get_or_load")
	k := lookup[T]{key: key}
	// If load panics and an outer loader recovers, the outer value is not stored.
	k.cacheability = unstorable
	defer func() {
		outer.inherit(k.lineage)
		span.End(k.err)
	}()
	if err := c.find(ctx, outer, &k, load); err != nil {
		k.err, k.cacheability = err, max(k.cacheability, unstorable)
	}
	if k.err != nil {
		var zero T
		return zero, k.err
	}
	if k.policy != nil && k.cacheability != storable {
		k.policy.Unstored()
	}
	return orNotFound(k.value, k.absent)
}

// find answers k from the store or from load.
func (c *Cache[T]) find(ctx context.Context, outer *Fill, k *lookup[T], load func(context.Context, *Fill) (T, error)) error {
	if err := c.checkKey(outer, k); err != nil {
		return err
	}
	switch k.policy = percall.From[T](ctx); {
	case k.policy.IsRefresh(): // its caller has just read the entry
	case c.missRate.high() && c.store.healthy():
		k.unread = true
	default:
		if err := c.read(ctx, outer, k); err != nil {
			return err
		}
		if c.countRead(ctx, outer, k) {
			c.followUp(ctx, k, single(load))
		}
		if k.done {
			return nil
		}
	}
	// resolve keeps pointers to its lookups. It gets a copy, so that k stays on the
	// stack for a hit.
	missed := &struct {
		lookup[T]
		list [1]*lookup[T]
	}{lookup: *k}
	missed.list[0] = &missed.lookup
	err := c.resolve(ctx, outer, missed.list[:], single(load))
	*k = missed.lookup
	return err
}

// GetOrLoadMany is GetOrLoad for several keys, with one read of the store and
// one call of load for all that it misses. load is called again only for keys
// that another caller was loading and did not deliver, and in the background
// for stale and audited ones.
//
// load gets the missing keys in the order given, without repeats, and a Fill
// for each. A key that it leaves out is not found, and is left out of the
// result. That answer is cached only if the key's own Fill got a tag or a TTL.
// An error fails the whole call.
func (c *Cache[T]) GetOrLoadMany(
	ctx context.Context, keys []string,
	load func(ctx context.Context, missing []string, fills map[string]*Fill) (map[string]T, error),
) (values map[string]T, err error) {
	outer, src := activeFill(ctx), source[T]{many: load}
	ctx, span := c.observer.Start(ctx, "tagevict.cache.get_or_load_many")
	span.Count("tagevict.keys", len(keys))
	var lookups []*lookup[T]
	defer func() {
		for _, k := range lookups {
			outer.inherit(k.lineage)
		}
		if values == nil {
			outer.restrict(unstorable)
		}
		span.End(err)
	}()

	found, seen := make(map[string]T, len(keys)), make(map[string]bool, len(keys))
	for _, key := range keys {
		if seen[key] {
			continue
		}
		seen[key] = true
		kept := c.fromMemory(ctx, outer, key)
		if kept == nil {
			lookups = append(lookups, &lookup[T]{key: key})
			continue
		}
		if !kept.Absent {
			found[key] = kept.Value
		}
		if c.auditor.samples() {
			c.audit(ctx, key, kept, src)
		}
	}
	if err := c.findMany(ctx, outer, lookups, src); err != nil {
		return nil, err
	}
	for _, k := range lookups {
		if k.err != nil {
			return nil, k.err
		}
		if !k.absent {
			found[k.key] = k.value
		}
	}
	return found, nil
}

// findMany answers the lookups from the store or from src.
func (c *Cache[T]) findMany(ctx context.Context, outer *Fill, lookups []*lookup[T], src source[T]) error {
	for _, k := range lookups {
		if err := c.checkKey(outer, k); err != nil {
			return err
		}
	}
	if readable := filter(lookups, func(k *lookup[T]) bool { return c.store.mayRead(k.storeKey) }); len(readable) > 0 {
		asked := c.beforeRead()
		hits, err := c.store.tryRead(ctx, c.readRequest(outer, asked, storeKeys(readable)...))
		if err != nil {
			return err
		}
		for i := range hits {
			c.takeServable(ctx, outer, readable[i], &hits[i], asked)
		}
	}
	var stale []*lookup[T] // refreshed with one call of the loader
	for _, k := range lookups {
		switch {
		case !c.countRead(ctx, outer, k):
		case k.refresh:
			stale = append(stale, &lookup[T]{key: k.key, storeKey: k.storeKey})
		default:
			c.followUp(ctx, k, src)
		}
	}
	if len(stale) > 0 {
		c.refresh(ctx, stale, src)
	}
	return c.resolve(ctx, outer, lookups, src)
}

func single[T any](load func(context.Context, *Fill) (T, error)) source[T] {
	return source[T]{one: load}
}

func orNotFound[T any](value T, absent bool) (T, error) {
	if absent {
		var zero T
		return zero, ErrNotFound
	}
	return value, nil
}

// fromMemory looks in the tier. A read inside a loader does not: a copy that lags
// behind a purge would be built into an entry that the fence accepts.
func (c *Cache[T]) fromMemory(ctx context.Context, outer *Fill, key string) *tier.Copy[T] {
	if c.memory == nil || outer != nil || c.tasks.Closed() {
		return nil
	}
	kept := c.memory.Get(key)
	if kept != nil {
		c.observer.memoryHits.Add(ctx, 1)
	}
	return kept
}

// checkKey checks a key that the call may have to load, and sets its storeKey.
func (c *Cache[T]) checkKey(outer *Fill, k *lookup[T]) (err error) {
	if k.storeKey, err = c.storeKey(k.key); err != nil {
		return keyError("get", k.key, err)
	}
	if outer.loading().includes(c.store.shared, k.storeKey) {
		return keyError("get", k.key, errOwnKey)
	}
	return nil
}

// readStart is the moment just before the store is asked. A hit's TTL counts from
// then, and a later notice keeps the hit out of the tier.
type readStart struct {
	time time.Time
	mark tier.Mark
}

func (c *Cache[T]) beforeRead() readStart { return readStart{time.Now(), c.memory.Mark()} }

// readRequest asks for no more than is needed, so that a plain hit is one GET.
func (c *Cache[T]) readRequest(outer *Fill, asked readStart, storeKeys ...string) ReadRequest {
	reused := asked.mark.Valid() || outer != nil // by the tier or by an outer entry
	return ReadRequest{Keys: storeKeys, WithTags: reused, WithTTL: reused || c.options.grace() > 0}
}

// read looks k up, unless the store is down.
func (c *Cache[T]) read(ctx context.Context, outer *Fill, k *lookup[T]) error {
	if !c.store.mayRead(k.storeKey) {
		return nil
	}
	asked := c.beforeRead()
	hits, err := c.store.tryRead(ctx, c.readRequest(outer, asked, k.storeKey))
	if err == nil && hits != nil {
		c.takeServable(ctx, outer, k, &hits[0], asked)
	}
	return err
}

// countRead counts the first read of k, and reports whether it calls for followUp.
func (c *Cache[T]) countRead(ctx context.Context, outer *Fill, k *lookup[T]) bool {
	k.unread = false
	if c.observer.countLookup(ctx, k.done); !k.done {
		return false
	}
	c.missRate.hit()
	if k.expired {
		return k.refresh
	}
	return c.auditor.samples() && !outer.loading().inAudit()
}

// followUp starts the refresh of a stale hit, or the audit of a fresh one.
func (c *Cache[T]) followUp(ctx context.Context, k *lookup[T], src source[T]) {
	if k.refresh {
		c.refresh(ctx, []*lookup[T]{{key: k.key, storeKey: k.storeKey}}, src)
	} else {
		c.audit(ctx, k.key, &tier.Copy[T]{Value: k.value, Absent: k.absent}, src)
	}
}

// takeFresh answers k from a hit that has not expired, and copies that to the tier.
func (c *Cache[T]) takeFresh(ctx context.Context, k *lookup[T], hit *Hit, asked readStart) {
	if k.expired, k.softPurged = hit.Expired, hit.SoftPurged; !hit.Found || hit.Expired {
		return
	}
	if value, ok := c.decodeHit(ctx, k, hit); ok {
		c.take(ctx, k, value, hit, asked)
		if asked.mark.Valid() {
			kept := tier.Copy[T]{Value: value, Absent: hit.Absent}
			c.memory.Put(asked.mark, tier.Entry[T]{Copy: kept, Key: k.key, Tags: hit.Tags, Size: len(hit.Value), TTL: hit.TTL})
		}
	}
}

// takeServable also takes an entry that may be served while it is refreshed.
func (c *Cache[T]) takeServable(ctx context.Context, outer *Fill, k *lookup[T], hit *Hit, asked readStart) {
	c.takeFresh(ctx, k, hit, asked)
	switch {
	case !hit.Expired:
	case k.policy == nil && c.servesStale(outer, hit):
		if value, ok := c.decodeHit(ctx, k, hit); ok {
			c.take(ctx, k, value, hit, asked)
			k.refresh = true
		}
	case k.policy != nil && outer == nil && !hit.Absent:
		if value, ok := c.decodeHit(ctx, k, hit); ok && k.policy.ServeStale(value, hit.SoftPurged, hit.Overdue) {
			c.take(ctx, k, value, hit, asked)
		}
	}
}

// decodeHit reports a value that the cache cannot use, once for each lookup.
func (c *Cache[T]) decodeHit(ctx context.Context, k *lookup[T], hit *Hit) (value T, ok bool) {
	kind, err := shapeChanged, errShape
	if hit.Absent || !c.shape.Conflicts(jsonshape.Shape(hit.Shape)) {
		if value, err = c.decode(hit.Value, hit.Absent); err == nil {
			return value, true
		}
		kind = undecodable
	}
	if !k.unreadable {
		c.observer.report(ctx, kind, keyError("decode", k.storeKey, err))
	}
	k.unreadable = true
	return value, false
}

// take answers k with the value of hit.
func (c *Cache[T]) take(ctx context.Context, k *lookup[T], value T, hit *Hit, asked readStart) {
	k.done, k.value = true, value
	k.answer = answer{absent: hit.Absent, lineage: lineage{tags: hit.Tags, expires: expiry(asked.time, hit.TTL)}}
	if hit.Expired {
		k.cacheability = unstorable
		c.observer.staleHits.Add(ctx, 1)
	}
}
