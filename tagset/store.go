// Package tagset is a cache on Redis whose entries are purged by tag.
//
// Each tag has a set of the keys that carry it. A write stores the entry and
// joins its sets in one atomic script, a read is one MGET, and a purge deletes a
// tag's entries in steps of about a millisecond.
//
// Keys and tags are case-sensitive bytes and never patterns. A key has 1 to
// 4,096 bytes, a tag 1 to 1,024, and an entry at most 10,000 tags. Errors match
// those of package tagevict.
package tagset

import (
	"context"
	"fmt"
	"iter"

	"github.com/redis/rueidis"

	"github.com/tagevict/tagevict/internal/limits"
	"github.com/tagevict/tagevict/internal/redis/engine"
	"github.com/tagevict/tagevict/internal/store"
)

// Store is a namespace of tagged entries. It is safe for concurrent use. Most programs
// hand it to tagevict.New. It also has these methods, as every store does:
//
//	Get(ctx, key) (value []byte, ok bool, err error)
//	GetMany(ctx, keys...) (map[string][]byte, error)
//	Set(ctx, key, value, ttl, tags...) error
//	SetMany(ctx, []tagevict.Entry) error
//	Ticket(ctx, key) (tagevict.Ticket, error)
//	SetFenced(ctx, ticket, value, ttl, tags...) (stored bool, err error)
//	Delete(ctx, keys...) error
//	Purge(ctx, tags...) (removed int, err error)
//	SoftPurge(ctx, window, tags...) (removed int, err error)
//	Clear(ctx) (removed int, err error)
//	Close() error
type Store struct {
	*store.Client
	engine *engine.Engine
}

// New opens a store on Redis 7.0 or later, or Valkey, and migrates a namespace that an
// earlier format has. The caller keeps the client, and closes it after the store.
//
// The error matches tagevict.ErrUnsupported if the server is a replica or lacks something
// that the store needs, and tagevict.ErrDenied if the Redis user lacks a right.
func New(ctx context.Context, client rueidis.Client, options Options) (*Store, error) {
	e, err := engine.Open(ctx, client, engine.Config{Options: store.Options(options), Kind: engine.TagSets, Migrate: true})
	if err != nil {
		return nil, err
	}
	return &Store{e.Client(), e}, nil
}

// Keys lists the keys that a purge of the tag would remove, in no order and in
// constant memory. An error ends the list. Like SCAN, it may repeat a key if the
// store changes meanwhile.
func (s *Store) Keys(ctx context.Context, tag string) iter.Seq2[string, error] {
	return func(yield func(string, error) bool) {
		if _, err := s.engine.Check(ctx); err != nil {
			yield("", fmt.Errorf("list the keys of tag %s: %w", limits.Quote(tag), err))
			return
		}
		s.engine.Index().Keys(ctx, tag)(yield)
	}
}
