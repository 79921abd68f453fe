// Package tagset is a cache on Redis whose entries are purged by tag.
//
// Each tag has a set of the keys that carry it. A write stores the entry and
// joins its sets in one atomic script, a read is one GET, and a purge deletes a
// tag's entries in steps of about a millisecond.
//
// Keys and tags are case-sensitive bytes and never patterns. A key has 1 to
// 4,096 bytes, a tag 1 to 1,024, and an entry at most 10,000 tags. Errors match
// those of package tagevict.
package tagset

import (
	"context"
	"time"

	"github.com/redis/rueidis"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/redis/engine"
)

// Store is a namespace of tagged entries. It is safe for concurrent use.
type Store struct {
	engine *engine.Engine
}

var (
	_ tagevict.Store    = (*Store)(nil)
	_ tagevict.Notifier = (*Store)(nil)
	_ tagevict.AuditLog = (*Store)(nil)
)

// New opens a store on Redis 7.0 or later, or Valkey. The caller keeps the
// client, and closes it after the store.
//
// The error matches [tagevict.ErrUnsupported] if the server lacks something that
// the store needs, and [tagevict.ErrFormat] if the namespace has other Shards.
func New(ctx context.Context, client rueidis.Client, options Options) (*Store, error) {
	e, err := engine.Open(ctx, client, options.config())
	if err != nil {
		return nil, err
	}
	return &Store{e}, nil
}

// Close stops the store's background work and waits for it.
func (s *Store) Close() error { return s.engine.Close() }

// Get returns a key's value. A miss is ok == false and no error.
func (s *Store) Get(ctx context.Context, key string) (value []byte, ok bool, err error) {
	return s.engine.Get(ctx, key)
}

// GetMany returns the values of those keys that are not misses.
func (s *Store) GetMany(ctx context.Context, keys ...string) (map[string][]byte, error) {
	return s.engine.GetMany(ctx, keys...)
}

// Set stores a value and replaces the key's tags. A ttl of 0 is the store's
// default; see also [tagevict.NoExpiry].
//
// Set is not fenced: if the value was read before a purge and is stored after
// it, it stays. Use [Store.SetFenced] or a [tagevict.Cache] for values read
// from a database.
func (s *Store) Set(ctx context.Context, key string, value []byte, ttl time.Duration, tags ...string) error {
	return s.engine.Set(ctx, key, value, ttl, tags...)
}

// SetMany stores entries in order, many to a round trip. If one is invalid, none
// is stored; after any other error, some may be. One whose ticket the fence
// refuses is passed over.
func (s *Store) SetMany(ctx context.Context, entries []tagevict.Entry) error {
	return s.engine.SetMany(ctx, entries)
}

// Ticket marks the time before a key's value is read from its source, for
// [Store.SetFenced]. It is good for one write within ten minutes.
func (s *Store) Ticket(ctx context.Context, key string) (tagevict.Ticket, error) {
	return s.engine.Ticket(ctx, key)
}

// SetFenced is Set for the ticket's key, unless the value may be outdated: since
// the ticket was taken, one of the tags was purged, the key set or deleted, or
// the store cleared. A refusal is stored == false and no error.
func (s *Store) SetFenced(ctx context.Context, ticket tagevict.Ticket, value []byte, ttl time.Duration, tags ...string) (stored bool, err error) {
	return s.engine.SetFenced(ctx, ticket, value, ttl, tags...)
}

// Expire gives a key's entry a new TTL, counted from now, and reports whether
// there was one.
func (s *Store) Expire(ctx context.Context, key string, ttl time.Duration) (found bool, err error) {
	return s.engine.Expire(ctx, key, ttl)
}

// Delete removes the keys' entries. A missing one is no error.
func (s *Store) Delete(ctx context.Context, keys ...string) error {
	return s.engine.Delete(ctx, keys...)
}

// Purge removes the entries that carry any of the tags, and returns how many it
// removed. Once it returns nil, no read gets an entry that was written under
// them before it began. If it cannot finish, its error matches
// [tagevict.ErrIncomplete], and repeating it is safe.
func (s *Store) Purge(ctx context.Context, tags ...string) (int, error) {
	return s.engine.Purge(ctx, tags...)
}

// PurgeWithProgress is Purge, and calls progress after each step with the number
// of entries removed so far.
func (s *Store) PurgeWithProgress(ctx context.Context, progress func(removed int), tags ...string) (int, error) {
	return s.engine.PurgeWithProgress(ctx, progress, tags...)
}

// SoftPurge is Purge, except that a [tagevict.Cache] may serve the entries for up
// to window more while it refreshes them. Get misses them at once. A second
// soft purge never extends the window, and Purge ends it. It returns how many
// entries it marked or removed. window is at most 30 days, and 0 purges hard.
func (s *Store) SoftPurge(ctx context.Context, window time.Duration, tags ...string) (int, error) {
	return s.engine.SoftPurge(ctx, window, tags...)
}

// Clear removes every entry of the namespace, and returns how many. It scans the
// server's keyspace, in bounded steps.
func (s *Store) Clear(ctx context.Context) (int, error) { return s.engine.Clear(ctx) }

// Read implements [tagevict.Store].
func (s *Store) Read(ctx context.Context, req tagevict.ReadRequest) (tagevict.ReadResult, error) {
	return s.engine.Read(ctx, req)
}

// Lease implements [tagevict.Store].
func (s *Store) Lease(ctx context.Context, req tagevict.LeaseRequest) (tagevict.LeaseResult, error) {
	return s.engine.Lease(ctx, req)
}

// Write implements [tagevict.Store].
func (s *Store) Write(ctx context.Context, req tagevict.WriteRequest) (tagevict.WriteResult, error) {
	return s.engine.Write(ctx, req)
}

// Invalidate implements [tagevict.Store].
func (s *Store) Invalidate(ctx context.Context, req tagevict.InvalidateRequest) (tagevict.InvalidateResult, error) {
	return s.engine.Invalidate(ctx, req)
}

// Watch implements [tagevict.Notifier].
func (s *Store) Watch(req tagevict.WatchRequest) (stop func(), err error) { return s.engine.Watch(req) }

// RecordAudit implements [tagevict.AuditLog].
func (s *Store) RecordAudit(ctx context.Context, report tagevict.AuditReport) error {
	return s.engine.RecordAudit(ctx, report)
}
