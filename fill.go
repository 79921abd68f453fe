package tagevict

import (
	"cmp"
	"context"
	"slices"
	"sync"
	"time"

	"github.com/tagevict/tagevict/internal/limits"
)

// cacheability says who may have a value. A value built from others has the worst
// of theirs.
type cacheability uint8

const (
	storable   cacheability = iota // it may be stored
	unstorable                     // it was refused, stale or unfenced: only callers that were waiting may have it
	private                        // its loader called Skip: only that loader's caller may have it
)

// lineage is what a value passes on to an entry that is built from it.
type lineage struct {
	tags         []string
	expires      time.Time // zero for never
	cacheability cacheability
}

// add merges other into l. The tags may then repeat.
func (l *lineage) add(other lineage) {
	l.tags = append(l.tags, other.tags...)
	l.cacheability = max(l.cacheability, other.cacheability)
	if l.expires.IsZero() || !other.expires.IsZero() && other.expires.Before(l.expires) {
		l.expires = other.expires
	}
}

// expiry returns when a TTL that was reported after start ends at the earliest.
func expiry(start time.Time, ttl time.Duration) time.Time {
	if ttl <= 0 {
		return time.Time{}
	}
	return start.Add(ttl)
}

// Fill is how a loader describes the entry that it is making. Its methods are
// safe from any goroutine. They have no effect on the entry once the loader has
// returned, and do nothing on a nil Fill.
type Fill struct {
	batch *Fill // in GetOrLoadMany, the Fill that all keys share
	load  *load // set on the Fill in a loader's context

	mu       sync.Mutex
	lineage  lineage
	distinct int // how many tags there were when their repeats were last removed
	ttl      time.Duration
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
// skip the memory tier and soft-purged entries, and add their tags to the Fill. It
// is for content that is kept elsewhere, as in a CDN. If ctx has a Fill in use, it
// returns that one.
func WithFill(ctx context.Context) (context.Context, *Fill) {
	if fill := activeFill(ctx); fill != nil {
		return ctx, fill
	}
	fill := &Fill{}
	return context.WithValue(ctx, fillKey{}, fill), fill
}

// activeFill returns the Fill that a read under ctx contributes to, or nil.
func activeFill(ctx context.Context) *Fill {
	if fill := FillFrom(ctx); fill != nil && (fill.load == nil || fill.load.node.Active()) {
		return fill
	}
	return nil
}

// loading returns the load whose context has f, or nil.
func (f *Fill) loading() *load {
	if f == nil {
		return nil
	}
	return f.load
}

// Tag adds tags to the entry. The fence covers them whenever they are named.
func (f *Fill) Tag(tags ...string) { f.inherit(lineage{tags: tags}) }

// SetTTL sets how long the entry is fresh, or [NoExpiry]. With 0, or without a
// call, that is the cache's default, cut short to when the first of the entries
// that the loader has read expires.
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
func (f *Fill) Skip() { f.restrict(private) }

// Tags returns the tags so far, sorted, with those of nested reads.
func (f *Fill) Tags() []string {
	merged, _ := f.state()
	return limits.Distinct(merged.tags)
}

// Cacheable reports whether the result will be offered to the store, whose
// fence may still refuse it. It is false after Skip, after a nested read that
// failed or whose value was stale or not stored, and when the load has no
// lease, as when the store is down or the caller's context has ended. Once the
// call that ran the loader has returned, it reports whether the result was stored.
func (f *Fill) Cacheable() bool { return f != nil && f.cacheability() == storable }

func (f *Fill) cacheability() cacheability {
	if f == nil {
		return storable
	}
	shared := f.batch.cacheability()
	f.mu.Lock()
	defer f.mu.Unlock()
	return max(shared, f.lineage.cacheability)
}

// restrict makes the entry's cacheability no better than c.
func (f *Fill) restrict(c cacheability) { f.inherit(lineage{cacheability: c}) }

// inherit notes that the entry is built from a value of this lineage.
func (f *Fill) inherit(from lineage) {
	if f == nil {
		return
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	f.lineage.add(from)
	if tags := f.lineage.tags; len(tags) > 2*f.distinct+64 {
		slices.Sort(tags)
		f.lineage.tags = slices.Compact(tags)
		f.distinct = len(f.lineage.tags)
	}
}

// described reports whether this very Fill was given a tag or a TTL.
func (f *Fill) described() bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	return len(f.lineage.tags) > 0 || f.ttl != 0
}

// state returns a copy of the Fill's content, merged with its batch's.
func (f *Fill) state() (merged lineage, ttl time.Duration) {
	if f == nil {
		return merged, 0
	}
	merged, ttl = f.batch.state()
	f.mu.Lock()
	defer f.mu.Unlock()
	merged.add(f.lineage)
	return merged, cmp.Or(f.ttl, ttl)
}
