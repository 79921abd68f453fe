package cache

import (
	"cmp"
	"context"
	"reflect"
	"sync"
	"time"

	"github.com/tagevict/tagevict/internal/limits"
	"github.com/tagevict/tagevict/internal/store"
)

// cacheability says who may have a value. A value built from others has the worst
// of theirs.
type cacheability uint8

const (
	storable   cacheability = iota // it may be stored
	unstorable                     // it was refused, stale or unfenced: only callers that were waiting may have it
	private                        // only its loader's caller may have it
)

// lineage is what a value passes on to an entry that is built from it.
type lineage struct {
	tags         []string  // with key tags; they are only ever appended to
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

// Fill describes the entry that a loader is making. Its methods are safe from any
// goroutine, and do nothing on a nil Fill.
type Fill struct {
	load   *Load // nil outside a loader
	batch  *Fill // in a batch, the Fill that all keys share
	bypass bool  // reads under it keep out of the cache

	mu sync.Mutex
	description
	distinct int // how many tags there were when their repeats were last removed
}

// description is the content of a Fill.
type description struct {
	lineage
	ttl, grace time.Duration
	tagged     bool   // the loader itself has named a tag
	needsTTL   string // the reason given to RequireTTL
}

type fillKey struct{}

// FillFrom returns the Fill of the innermost loader, WithFill or Bypass that ctx comes from.
func FillFrom(ctx context.Context) *Fill {
	fill, ok := ctx.Value(fillKey{}).(*Fill)
	if !ok {
		fill, _ = ginValue(ctx, fillKey{}).(*Fill)
	}
	return fill
}

// ginValue looks in the context of a *gin.Context's request. By default gin does not, so
// a page would get no tags from the reads that its handler makes with the *gin.Context.
func ginValue(ctx context.Context, key any) any {
	const ginContextKey = "_gin-gonic/gin/contextkey"
	gin := ctx.Value(ginContextKey)
	if gin == nil {
		return nil
	}
	request := reflect.ValueOf(gin).Elem().FieldByName("Request")
	if request.IsNil() {
		return nil
	}
	return request.Interface().(interface{ Context() context.Context }).Context().Value(key)
}

// scope returns the Fill that a read under ctx contributes to, or nil, and whether
// that read is to bypass the cache.
func scope(ctx context.Context) (outer *Fill, bypass bool) {
	fill := FillFrom(ctx)
	if fill == nil {
		return nil, false
	}
	if fill.load != nil && fill.load.ended.Load() {
		return nil, fill.bypass
	}
	return fill, fill.bypass
}

// ActiveFill is FillFrom, but is nil once the loader has ended, and under Bypass.
func ActiveFill(ctx context.Context) *Fill {
	if fill, bypass := scope(ctx); !bypass {
		return fill
	}
	return nil
}

// Bypass returns a context whose reads run their loaders, and store nothing. Nor is
// an entry stored that is being built, as it may come to hold what they have read.
func Bypass(ctx context.Context) context.Context {
	fill := &Fill{bypass: true}
	fill.Skip()
	if outer, _ := scope(ctx); outer != nil {
		outer.Skip()
		fill.load = outer.load
	}
	return context.WithValue(ctx, fillKey{}, fill)
}

// WithFill returns a context whose reads act as they do in a loader.
func WithFill(ctx context.Context) (context.Context, *Fill) {
	fill, bypass := scope(ctx)
	if fill != nil {
		return ctx, fill
	}
	if fill = (&Fill{bypass: bypass}); bypass {
		fill.Skip()
	}
	return context.WithValue(ctx, fillKey{}, fill), fill
}

func (f *Fill) change(edit func()) {
	if f == nil {
		return
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	edit()
	if len(f.tags) > 2*f.distinct+64 {
		f.tags = limits.Distinct(f.tags)
		f.distinct = len(f.tags)
	}
}

// Tag adds tags to the entry.
func (f *Fill) Tag(tags ...string) {
	f.change(func() { f.tags, f.tagged = append(f.tags, tags...), f.tagged || len(tags) > 0 })
}

// SetTTL sets how long the entry is fresh.
func (f *Fill) SetTTL(ttl time.Duration) { f.change(func() { f.ttl = ttl }) }

// SetGrace sets how long the store keeps the entry after that, at the least.
func (f *Fill) SetGrace(grace time.Duration) { f.change(func() { f.grace = grace }) }

// Skip keeps the result from the store and from all other callers, along with any
// entry that is being built from it.
func (f *Fill) Skip() { f.downgrade(private) }

// Refuse is Skip for a reason that the user should hear of. It is logged once.
func (f *Fill) Refuse(reason string) {
	if f.Skip(); f != nil && f.load != nil {
		f.load.call.observer.notStored(context.Background(), reason)
	}
}

// RequireTTL keeps the entry from being stored unless its loader sets a positive TTL.
// If it does not, the reason is logged once.
func (f *Fill) RequireTTL(reason string) { f.change(func() { f.needsTTL = reason }) }

// HoldOff returns that of the store which the entry is for, or 0 outside a loader.
func (f *Fill) HoldOff() time.Duration {
	if f == nil || f.load == nil {
		return 0
	}
	return f.load.call.store.Options().HoldOff
}

// Tags returns the user's tags so far, sorted, with those of nested reads.
func (f *Fill) Tags() []string { return store.UserTags(f.AllTags()) }

// AllTags is Tags with the key tags.
func (f *Fill) AllTags() []string { return limits.Distinct(f.state().tags) }

// Cacheable reports whether the result will be offered to the store or, once the
// load has ended, whether it was stored.
func (f *Fill) Cacheable() bool {
	state := f.state()
	return f != nil && state.cacheability == storable && !state.lacksTTL()
}

func (d *description) lacksTTL() bool { return d.needsTTL != "" && d.ttl <= 0 }

// downgrade makes the entry's cacheability no better than c.
func (f *Fill) downgrade(c cacheability) {
	f.change(func() { f.cacheability = max(f.cacheability, c) })
}

// inherit notes that the entry is built from what was found, or not, under a key.
func (f *Fill) inherit(storeKey string, from lineage) {
	if f == nil || f.bypass { // a long transaction would gather tags for nothing
		return
	}
	f.change(func() {
		f.add(from)
		f.tags = append(f.tags, store.KeyTag(storeKey))
	})
}

// state returns the Fill's content, merged with its batch's.
func (f *Fill) state() (d description) {
	f.change(func() { d = f.description })
	if d.tags = d.tags[:len(d.tags):len(d.tags)]; f != nil && f.batch != nil {
		shared := f.batch.state()
		d.add(shared.lineage)
		d.ttl, d.needsTTL = cmp.Or(d.ttl, shared.ttl), cmp.Or(d.needsTTL, shared.needsTTL)
	}
	return d
}
