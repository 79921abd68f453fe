package purge

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/tagevict/tagevict"
)

// Target is anything that can be purged by tag: a store, a cache, version
// counters, a manifest, a [Publisher], a [Purger], or your own client of a CDN.
type Target interface {
	// Purge invalidates whatever carries one of the tags, and returns how
	// many entries it removed, as far as it knows. It must honour ctx, and be
	// safe to repeat and to call concurrently. An error that matches
	// tagevict.ErrInvalid says that one of the tags will never be accepted;
	// any other error is worth another try.
	Purge(ctx context.Context, tags ...string) (int, error)
}

// TargetFunc makes a Target of a function.
type TargetFunc func(ctx context.Context, tags ...string) (int, error)

// Purge calls f.
func (f TargetFunc) Purge(ctx context.Context, tags ...string) (int, error) { return f(ctx, tags...) }

// SoftPurger is a Target that can also purge softly. Where a soft purge meets a
// Target that is none, or its window has ended on the way, it is a hard one.
type SoftPurger interface {
	Target

	// SoftPurge is Purge, except that the entries may be served for up to
	// window more while they are refreshed. A window of 0 is a hard purge.
	SoftPurge(ctx context.Context, window time.Duration, tags ...string) (int, error)
}

// Clearer is a Target that can also invalidate everything. That is the way out
// when the tags to purge are no longer known.
type Clearer interface {
	Target
	Clear(ctx context.Context) (int, error)
}

// Publisher is a Target that passes invalidations on as events.
type Publisher interface {
	Target
	Publish(ctx context.Context, events ...Event) error
}

// canClear looks inside a Purger, which has the method whatever its targets are.
func canClear(target Target) bool {
	if p, ok := target.(*Purger); ok {
		return slices.ContainsFunc(p.routes, func(r *route) bool { return r.canClear })
	}
	_, ok := target.(Clearer)
	return ok
}

// recovering calls call, and turns a panic in the user's code into an
// error. That code runs on our goroutines, where the user cannot recover it.
func recovering(call func() error) (err error) {
	defer func() {
		if value := recover(); value != nil {
			err = fmt.Errorf("panic: %v", value)
		}
	}()
	return call()
}

func invalid(format string, args ...any) error {
	return fmt.Errorf("%w: %s", tagevict.ErrInvalid, fmt.Sprintf(format, args...))
}
