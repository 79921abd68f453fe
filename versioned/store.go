package versioned

import (
	"context"

	"github.com/redis/rueidis"

	"github.com/tagevict/tagevict/internal/redis/engine"
	"github.com/tagevict/tagevict/internal/store"
	"github.com/tagevict/tagevict/tagset"
)

// Options configures a [Store], as it does one of package tagset.
type Options = tagset.Options

// Store is a namespace of tagged entries that keeps no list of a tag's members.
// Each tag has a marker; an entry carries the stamps that its tags' markers had
// when it was written, and a read compares them. A purge drops the marker, so
// its cost ignores the tag's size. A Store is safe for concurrent use.
//
// It has the methods of a [tagset.Store], but for Keys. Purge and Clear count nothing
// and return 0, and SoftPurge is Purge.
type Store struct{ *store.Client }

// NewStore opens a store on Redis, as [tagset.New] does.
func NewStore(ctx context.Context, client rueidis.Client, options Options) (*Store, error) {
	e, err := engine.Open(ctx, client, engine.Config{Options: store.Options(options), Kind: engine.Lazy, Migrate: true})
	if err != nil {
		return nil, err
	}
	return &Store{e.Client()}, nil
}
