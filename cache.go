// Package tagevict is a typed read-through cache whose entries are purged by
// tag.
//
// A [Cache] looks in memory, then in a [Store], then calls a loader. The loader
// names the entry's tags through its [Fill]. A value whose load began before a
// purge of one of those tags is never stored after it, and however many callers
// in however many processes miss a key at once, one of them loads it.
//
// The packages tagset and versioned provide stores on Redis.
package tagevict

import (
	"context"
	"fmt"
	"reflect"
	"time"

	"github.com/tagevict/tagevict/internal/cache"
	"github.com/tagevict/tagevict/internal/store"
	"github.com/tagevict/tagevict/internal/telemetry"
)

// ErrNotFound is how a loader says that its source has no such item. GetOrLoad
// returns it as this very error. If the loader has named a tag or a TTL, that
// answer is cached like a value.
var ErrNotFound = cache.ErrNotFound

// Cache is a read-through cache of values of type T. It is safe for concurrent
// use.
type Cache[T any] struct{ inner *cache.Cache }

// Codec turns a cache's values into bytes and back. It must be safe for
// concurrent use.
type Codec[T any] interface {
	// Encode returns bytes that nothing will change afterwards.
	Encode(value T) ([]byte, error)

	// Decode may keep data. If it fails, the entry counts as a miss.
	Decode(data []byte) (T, error)
}

// New returns a cache over store. Close it before the store.
//
// It keeps []byte and string values as they are, and any other type as JSON. A value
// that JSON would not bring back as it was is not stored, and the log names the
// field. An entry that was written as a type with other fields is a miss.
func New[T any](store Store, options Options) (*Cache[T], error) {
	return newCache[T](store, cache.Format{}, options)
}

// NewWithCodec is [New] with another encoding, which is trusted to bring values back.
func NewWithCodec[T any](store Store, codec Codec[T], options Options) (*Cache[T], error) {
	if codec == nil {
		return nil, fmt.Errorf("new cache: %w: the codec must not be nil", ErrInvalid)
	}
	structure := cache.StructureOf(codec, reflect.TypeFor[T]())
	return newCache[T](store, cache.Format{Codec: untypedCodec[T]{codec}, Structure: structure}, options)
}

func newCache[T any](store Store, format cache.Format, options Options) (*Cache[T], error) {
	format.Type = reflect.TypeFor[T]()
	inner, err := cache.New(store, format, cache.Options(options))
	if err != nil {
		return nil, err
	}
	return &Cache[T]{inner}, nil
}

// String names the namespace of the cache's store.
func (c *Cache[T]) String() string { return c.inner.String() }

// Close cancels refreshes and audits, waits for them and frees the memory tier.
// Later calls fail with [ErrClosed]. The store stays open.
func (c *Cache[T]) Close() error { return c.inner.Close() }

// GetOrLoad returns the value of key, from memory, from the store or from load.
// It answers from load when the store is down.
//
// load runs within the call, unless BackgroundRefresh, StaleWhileRevalidate or
// AuditRate is set. It must hand the context that it is given to any cached read that
// it makes, so that this entry goes when that one does. A read of its own key, and a
// tag, TTL or value that is beyond the limits, are errors that match [ErrInvalid].
//
// Of all callers that miss a key at once, one loads it. If its context ends first, or
// it takes over a minute, another takes over. The others wait until their deadlines, or
// for five minutes if they have none, and then fail with [context.DeadlineExceeded].
func (c *Cache[T]) GetOrLoad(ctx context.Context, key string, load func(ctx context.Context, fill *Fill) (T, error)) (T, error) {
	value, err := c.inner.GetOrLoad(ctx, key, loader[T](load))
	return typed[T](value), err
}

// GetOrLoadMany is GetOrLoad for several keys, with one read of the store and
// one call of load for all that it misses. load is called again only for keys
// that another caller was loading and did not deliver, and for stale and audited ones.
//
// load gets the missing keys in the order given, without repeats, and a Fill
// for each. A key that it leaves out is not found, and is left out of the
// result. That answer is cached only with a TTL, or a tag on the key's own Fill.
// An error fails the whole call.
func (c *Cache[T]) GetOrLoadMany(
	ctx context.Context, keys []string,
	load func(ctx context.Context, missing []string, fills map[string]*Fill) (map[string]T, error),
) (map[string]T, error) {
	values := make(map[string]T, len(keys))
	err := c.inner.GetOrLoadMany(ctx, keys, batchLoader[T](load), func(key string, value any) { values[key] = typed[T](value) })
	if err != nil {
		return nil, err
	}
	return values, nil
}

// Get returns the fresh value of key, from memory or the store. ok is false for
// a miss, for a soft-purged entry and for a cached [ErrNotFound].
func (c *Cache[T]) Get(ctx context.Context, key string) (value T, ok bool, err error) {
	found, ok, err := c.inner.Get(ctx, key)
	return typed[T](found), ok, err
}

// Set stores a value, removes the entries that were built from the key, and refuses
// any fill of it that is under way. A ttl of 0 is the cache's default.
//
// If this cache's Get has just missed the key, and the key or one of the tags has changed
// since, the value may be outdated. Set then returns nil and only removes any other value,
// as it does after a Get that failed. Without such a miss it cannot know when the value
// was read: prefer GetOrLoad.
func (c *Cache[T]) Set(ctx context.Context, key string, value T, ttl time.Duration, tags ...string) error {
	return c.inner.Set(ctx, key, value, ttl, tags...)
}

// Delete removes keys and the entries that were built from them, and refuses any fill
// of them that is under way. If ctx ends first, it goes on.
func (c *Cache[T]) Delete(ctx context.Context, keys ...string) error {
	return c.inner.Delete(ctx, keys...)
}

// Purge removes every entry of the store that carries one of the tags, whatever
// cache wrote it, and returns their number if the store knows it. If ctx ends first,
// it goes on. After an error entries may remain, and the call is safe to repeat.
func (c *Cache[T]) Purge(ctx context.Context, tags ...string) (int, error) {
	return c.SoftPurge(ctx, 0, tags...)
}

// SoftPurge is Purge, except that GetOrLoad serves the entries for up to window
// more, while one caller in the fleet refreshes each. Get and reads inside a loader
// take them for misses. A store that cannot purge softly removes them at once, and
// so does a window of 0.
func (c *Cache[T]) SoftPurge(ctx context.Context, window time.Duration, tags ...string) (int, error) {
	return c.inner.Invalidate(ctx, "tagevict.cache.purge", store.Change{Tags: tags, Soft: window})
}

// Bypass returns a context that keeps caches out of a database transaction. Under it
// GetOrLoad runs its loader, Get misses and Set only deletes, so nothing is stored. Called
// inside a loader, it also has the effect of [Fill.Skip].
func Bypass(ctx context.Context) context.Context { return cache.Bypass(ctx) }

// WithReason returns a context whose purges, deletes, clears and bumps are
// recorded in the history with this reason.
func WithReason(ctx context.Context, text string) context.Context {
	return telemetry.WithReason(ctx, text)
}
