package tagevict

import (
	"context"
	"time"

	"github.com/tagevict/tagevict/internal/cache"
)

// Fill is how a loader describes the entry that it is making. Its methods are
// safe from any goroutine. They have no effect on the entry once the loader has
// returned, and do nothing on a nil Fill.
type Fill cache.Fill

// FillFrom returns the Fill of the innermost loader, [WithFill] or [Bypass] that ctx
// comes from, or nil. In a loader of GetOrLoadMany, what is done to that Fill applies
// to every key.
func FillFrom(ctx context.Context) *Fill { return (*Fill)(cache.FillFrom(ctx)) }

// WithFill returns a context whose cached reads act as they do in a loader: they
// skip the memory tier and soft-purged entries, and add their tags to the Fill. It
// is for content that is kept elsewhere, as in a CDN. If ctx has a Fill in use, it
// returns that one.
func WithFill(ctx context.Context) (context.Context, *Fill) {
	ctx, fill := cache.WithFill(ctx)
	return ctx, (*Fill)(fill)
}

// Tag adds tags to the entry. The fence covers them whenever they are named.
func (f *Fill) Tag(tags ...string) { (*cache.Fill)(f).Tag(tags...) }

// SetTTL sets how long the entry is fresh, or [NoExpiry]. With 0, or without a
// call, that is the cache's default, cut short to when the first of the entries
// that the loader has read expires.
func (f *Fill) SetTTL(ttl time.Duration) { (*cache.Fill)(f).SetTTL(ttl) }

// Skip declines to cache. The result goes to the loader's own caller and to no
// other, and the same holds for any entry that is being built from it.
func (f *Fill) Skip() { (*cache.Fill)(f).Skip() }

// Tags returns the tags so far, sorted, with those of nested reads.
func (f *Fill) Tags() []string { return (*cache.Fill)(f).Tags() }

// Cacheable reports whether the result will be offered to the store, whose
// fence may still refuse it. It is false after Skip, after a nested read that
// failed or whose value was stale or not stored, when the store is down, and when
// the caller's context has ended. Once the call that ran the loader has returned, it
// reports whether the result was stored.
func (f *Fill) Cacheable() bool { return (*cache.Fill)(f).Cacheable() }
