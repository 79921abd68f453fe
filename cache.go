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
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"reflect"
	"strings"
	"sync"
	"time"

	"github.com/tagevict/tagevict/internal/cache/jsonshape"
	"github.com/tagevict/tagevict/internal/cache/tier"
	"github.com/tagevict/tagevict/internal/cache/waitgraph"
	"github.com/tagevict/tagevict/internal/limits"
	"github.com/tagevict/tagevict/internal/tasks"
	"github.com/tagevict/tagevict/internal/telemetry"
)

// ErrNotFound is how a loader says that its source has no such item. That
// answer is cached like a value, under the Fill's tags, and GetOrLoad returns
// it as this very error.
var ErrNotFound = errors.New("not found")

// Cache is a read-through cache of values of type T. It is safe for concurrent
// use.
type Cache[T any] struct {
	options  Options
	name     string // Options.Name, or else that of T
	codec    Codec[T]
	shape    jsonshape.Shape // 0 unless the codec is the default one for JSON
	store    *guardedStore
	memory   *tier.Tier[T]    // nil without MemoryBytes
	slots    *waitgraph.Slots // nil without MaxLoads
	auditor  *auditor         // nil without AuditRate
	observer *observer
	tasks    *tasks.Group

	refreshes chan struct{} // has an element for each refresh
	unwatch   func()
	closeOnce sync.Once

	flights  flights
	missRate missRate
}

// New returns a cache over store. Close it before the store.
//
// It keeps []byte and string values as they are, and any other type as JSON. It
// logs a warning if JSON cannot bring a part of T back as it was. An entry that
// was written when T had other fields is a miss.
func New[T any](store Store, options Options) (*Cache[T], error) {
	codec, shape, lossy := defaultCodec[T]()
	c, err := newCache(store, codec, shape, options)
	if err == nil && len(lossy) > 0 {
		c.observer.logger.Warn("tagevict: JSON cannot bring this type back as it was, so a hit will differ from a load", "problems", strings.Join(lossy, "; "))
	}
	return c, err
}

// NewWithCodec is [New] with another encoding of the values. It is up to the codec
// to refuse those of another version of T.
func NewWithCodec[T any](store Store, codec Codec[T], options Options) (*Cache[T], error) {
	return newCache(store, codec, 0, options)
}

func newCache[T any](store Store, codec Codec[T], shape jsonshape.Shape, options Options) (*Cache[T], error) {
	if store == nil || codec == nil {
		return nil, fmt.Errorf("new cache: %w: the store and the codec must not be nil", ErrInvalid)
	}
	if err := options.complete(); err != nil {
		return nil, fmt.Errorf("new cache: %w", err)
	}
	valueType := reflect.TypeFor[T]().String()
	c := &Cache[T]{
		options:   options,
		name:      cmp.Or(options.Name, valueType),
		codec:     codec,
		shape:     shape,
		slots:     waitgraph.NewSlots(options.MaxLoads),
		observer:  newObserver(&options, valueType),
		tasks:     tasks.New(),
		refreshes: make(chan struct{}, maxRefreshes),
		flights:   flights{byKey: map[string]*flight{}, refreshes: map[string]struct{}{}},
	}
	var dropTier func()
	if options.MemoryBytes > 0 {
		if err := c.startMemory(store); err != nil {
			return nil, fmt.Errorf("new cache: memory tier: %w", err)
		}
		dropTier = c.memory.DropAll
	}
	c.store = newGuardedStore(store, options.LeaseTTL, c.observer, c.tasks, dropTier)
	if options.AuditRate > 0 {
		c.auditor = newAuditor(options.AuditRate, store, c.name, c.observer)
		c.tasks.Go(func() { c.auditor.sendReports(c.tasks.Context()) })
	}
	return c, nil
}

func (c *Cache[T]) startMemory(store Store) (err error) {
	notifier, ok := store.(Notifier)
	if !ok {
		return fmt.Errorf("%w: a %T does not report its changes", ErrInvalid, store)
	}
	c.memory = tier.New[T](c.options.MemoryBytes)
	if c.options.DisableBus {
		c.memory.TrustForever()
	}
	c.unwatch, err = notifier.Watch(WatchRequest{Notify: c.notify, Trust: c.memory.Trust, Used: c.memory.Used, Local: c.options.DisableBus})
	if err != nil {
		c.memory.Close()
	}
	return err
}

// notify applies a notice to the tier. The tier holds keys without the prefix, so
// that a hit need not build a string.
func (c *Cache[T]) notify(n Notice) {
	if n.All {
		c.memory.DropAll()
		return
	}
	for _, storeKey := range n.Keys {
		if key, ours := strings.CutPrefix(storeKey, c.options.Prefix); ours {
			c.memory.DropKey(key, n.Source)
		}
	}
	for _, tag := range n.Tags {
		c.memory.DropTag(tag)
	}
}

// Close cancels refreshes and audits, waits for them and frees the memory tier.
// Later calls fail with [ErrClosed]. The store stays open.
func (c *Cache[T]) Close() error {
	c.closeOnce.Do(func() {
		c.tasks.Close()
		c.store.leave()
		if c.auditor != nil {
			c.auditor.send()
		}
		if c.memory != nil {
			c.unwatch()
			c.memory.Close()
		}
	})
	return nil
}

// storeKey checks a call for key, and returns the key's name in the store.
func (c *Cache[T]) storeKey(key string) (string, error) {
	if c.tasks.Closed() {
		return "", ErrClosed
	}
	if err := limits.Length("key", key, limits.MaxKey-len(c.options.Prefix)); err != nil {
		return "", err
	}
	return c.options.Prefix + key, nil
}

// Set stores a value, and refuses any fill of the key that is under way. A ttl
// of 0 is the cache's default. Set itself is not fenced, as it cannot know when
// its value was read: prefer GetOrLoad.
func (c *Cache[T]) Set(ctx context.Context, key string, value T, ttl time.Duration, tags ...string) (err error) {
	ctx, span := c.observer.Start(ctx, "tagevict.cache.set")
	defer func() { span.End(err) }()
	storeKey, err := c.storeKey(key)
	if err != nil {
		return keyError("set", key, err)
	}
	entry, err := c.entry(storeKey, value, false, ttl, tags)
	if err != nil {
		return keyError("set", key, err)
	}
	mark := c.memory.MarkWrite()
	result, err := c.store.Write(ctx, WriteRequest{Entries: []Entry{entry}, Source: mark.Source})
	if err != nil {
		return err
	}
	c.keepWritten(mark, key, &entry, result.Writes[0])
	return nil
}

// Delete removes keys, and refuses any fill of them that is under way.
func (c *Cache[T]) Delete(ctx context.Context, keys ...string) error {
	storeKeys := make([]string, len(keys))
	for i, key := range keys {
		var err error
		if storeKeys[i], err = c.storeKey(key); err != nil {
			return keyError("delete", key, err)
		}
	}
	_, err := c.invalidate(ctx, "tagevict.cache.delete", InvalidateRequest{Keys: storeKeys})
	return err
}

// Purge removes every entry of the store that carries one of the tags, whatever
// cache wrote it, and returns their number if the store knows it. After an
// error entries may remain, and the call is safe to repeat.
func (c *Cache[T]) Purge(ctx context.Context, tags ...string) (int, error) {
	return c.invalidate(ctx, "tagevict.cache.purge", InvalidateRequest{Tags: tags})
}

// SoftPurge is Purge, except that GetOrLoad serves the entries for up to window
// more, while one caller in the fleet refreshes each in the background. Get and
// reads inside a loader take them for misses. A store that cannot purge softly
// removes them at once, and so does a window of 0.
func (c *Cache[T]) SoftPurge(ctx context.Context, window time.Duration, tags ...string) (int, error) {
	if err := limits.NotNegative("window", window); err != nil {
		return 0, fmt.Errorf("soft purge: %w", err)
	}
	return c.invalidate(ctx, "tagevict.cache.purge", InvalidateRequest{Tags: tags, Soft: window})
}

// WithReason returns a context whose purges, deletes, clears and bumps are
// recorded in the history with this reason.
func WithReason(ctx context.Context, text string) context.Context {
	return telemetry.WithReason(ctx, text)
}

// invalidate asks the store even when it seems down: only the store can say
// that the entries are gone.
func (c *Cache[T]) invalidate(ctx context.Context, spanName string, req InvalidateRequest) (int, error) {
	if c.tasks.Closed() {
		return 0, fmt.Errorf("invalidate: %w", ErrClosed)
	}
	ctx, span := c.observer.Start(ctx, spanName)
	result, err := c.store.Invalidate(ctx, req)
	span.End(err)
	return result.Removed, err
}

// entry checks what a loader or Set gave, and encodes the value.
func (c *Cache[T]) entry(storeKey string, value T, absent bool, ttl time.Duration, tags []string) (Entry, error) {
	e, err := c.options.entry(storeKey, absent, ttl, tags)
	if err != nil || absent {
		return e, err
	}
	if e.Value, err = c.codec.Encode(value); err != nil {
		return Entry{}, fmt.Errorf("%w: encode value: %w", ErrInvalid, err)
	}
	e.Shape = uint64(c.shape)
	return e, nil
}

// decode returns the zero value for an absent item.
func (c *Cache[T]) decode(data []byte, absent bool) (value T, err error) {
	if absent {
		return value, nil
	}
	return c.codec.Decode(data)
}

// keepWritten puts a stored entry into the tier. It decodes a copy, so that the
// tier has what other processes see and nothing that the writer may change.
func (c *Cache[T]) keepWritten(mark tier.Mark, key string, e *Entry, w Write) {
	if !mark.Valid() || !w.Stored {
		return
	}
	if value, err := c.decode(bytes.Clone(e.Value), e.Absent); err == nil {
		kept := tier.Copy[T]{Value: value, Absent: e.Absent}
		c.memory.Put(mark, tier.Entry[T]{Copy: kept, Key: key, Tags: e.Tags, Size: len(e.Value), TTL: w.TTL})
	}
}

func keyError(verb, key string, err error) error {
	return fmt.Errorf("%s %s: %w", verb, limits.Quote(key), err)
}
