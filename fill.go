package tagevict

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/tagevict/tagevict/internal/limits"
)

// cacheability says how far a value may spread. A value built from others has the
// worst of their standings.
type cacheability uint8

const (
	storable   cacheability = iota // it may be stored
	unstorable                     // it was refused, stale or unfenced: only callers that were waiting may have it
	private                        // its loader declined: only that loader's caller may have it
)

// Fill is how a loader describes the entry that it is making. Its methods are
// safe from any goroutine. They have no effect on the entry once the loader has
// returned, and do nothing on a nil Fill.
type Fill struct {
	batch *Fill // in GetOrLoadMany, the Fill that all keys share
	load  *load // set on the Fill in a loader's context

	mu           sync.Mutex
	tags         map[string]struct{}
	ttl          time.Duration
	cacheability cacheability
}

// load is one call of a loader.
type load struct {
	outer    *load // the load that it is nested in, or nil
	store    any   // tells stores apart
	keys     map[string]struct{}
	returned atomic.Bool
	waits    map[*flight]int // guarded by waitGraph
}

type fillKey struct{}

// FillFrom returns the Fill of the innermost loader or [WithFill] that ctx comes
// from, or nil. In a loader of GetOrLoadMany, what is done to that Fill applies
// to every key.
func FillFrom(ctx context.Context) *Fill {
	fill, _ := ctx.Value(fillKey{}).(*Fill)
	return fill
}

// WithFill returns a context whose cached reads act as they do in a loader: they
// skip the memory tier, and add their tags to the Fill. It is for content that
// is kept elsewhere, as in a CDN. If ctx has a Fill in use, it returns that one.
func WithFill(ctx context.Context) (context.Context, *Fill) {
	if fill := activeFill(ctx); fill != nil {
		return ctx, fill
	}
	fill := &Fill{}
	return context.WithValue(ctx, fillKey{}, fill), fill
}

// activeFill returns the Fill that a read under ctx contributes to, or nil.
func activeFill(ctx context.Context) *Fill {
	if fill := FillFrom(ctx); fill != nil && (fill.load == nil || !fill.load.returned.Load()) {
		return fill
	}
	return nil
}

// Tag adds tags to the entry. The fence covers them whenever they are named.
func (f *Fill) Tag(tags ...string) { f.dependOn(tags, storable) }

// SetTTL sets how long the entry is fresh: 0 for the cache's default, or
// [NoExpiry].
func (f *Fill) SetTTL(ttl time.Duration) {
	if f == nil {
		return
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	f.ttl = ttl
}

// Skip declines to cache. The result goes to the loader's own caller and to no
// other, and the same holds for any entry that is being built from it.
func (f *Fill) Skip() { f.dependOn(nil, private) }

// Tags returns the tags so far, sorted, with those of nested reads.
func (f *Fill) Tags() []string {
	tags, _, _ := f.state()
	return limits.Distinct(tags)
}

// Cacheable reports whether the result will be offered to the store, whose
// fence may still refuse it. It is false after Skip, after a nested read that
// failed or whose value was stale or not stored, and when the load has no
// lease, as when the store is down. Once the call that ran the loader has
// returned, it reports whether the result was stored.
func (f *Fill) Cacheable() bool { return f != nil && f.currentCacheability() == storable }

func (f *Fill) currentCacheability() cacheability {
	if f == nil {
		return storable
	}
	shared := f.batch.currentCacheability()
	f.mu.Lock()
	defer f.mu.Unlock()
	return max(shared, f.cacheability)
}

// dependOn notes that the entry depends on a value of these tags and cacheability.
func (f *Fill) dependOn(tags []string, s cacheability) {
	if f == nil {
		return
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	f.cacheability = max(f.cacheability, s)
	if f.tags == nil && len(tags) > 0 {
		f.tags = make(map[string]struct{}, len(tags))
	}
	for _, tag := range tags {
		f.tags[tag] = struct{}{}
	}
}

// described reports whether this very Fill was given a tag or a TTL.
func (f *Fill) described() bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	return len(f.tags) > 0 || f.ttl != 0
}

// state merges the Fill with its batch's. The tags may repeat.
func (f *Fill) state() (tags []string, ttl time.Duration, s cacheability) {
	if f == nil {
		return nil, 0, storable
	}
	tags, ttl, s = f.batch.state()
	f.mu.Lock()
	defer f.mu.Unlock()
	return slices.AppendSeq(tags, maps.Keys(f.tags)), cmp.Or(f.ttl, ttl), max(s, f.cacheability)
}
