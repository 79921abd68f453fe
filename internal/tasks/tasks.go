// Package tasks owns the goroutines of a cache or a store.
package tasks

import (
	"context"
	"sync"
	"sync/atomic"
	"time"
)

// Group is a set of goroutines that Close waits for.
type Group struct {
	ctx    context.Context
	cancel context.CancelFunc
	closed atomic.Bool

	mu sync.RWMutex // orders Go against Close
	wg sync.WaitGroup
}

// New returns an empty Group.
func New() *Group {
	g := &Group{}
	g.ctx, g.cancel = context.WithCancel(context.Background())
	return g
}

// Context ends when Close is called.
func (g *Group) Context() context.Context { return g.ctx }

// Closed reports whether Close was called.
func (g *Group) Closed() bool { return g.closed.Load() }

// Go runs task in the background, and reports false if the group is closed.
func (g *Group) Go(task func()) bool {
	g.mu.RLock()
	defer g.mu.RUnlock()
	if g.Closed() {
		return false
	}
	g.wg.Go(task)
	return true
}

// Close ends the group's context and waits for its goroutines.
func (g *Group) Close() { g.CloseWithin(0) }

// CloseWithin is Close, but first gives the goroutines some time to finish.
func (g *Group) CloseWithin(patience time.Duration) {
	g.mu.Lock()
	g.closed.Store(true)
	g.mu.Unlock()
	defer g.cancel()
	defer time.AfterFunc(patience, g.cancel).Stop()
	g.wg.Wait()
}

// Bound returns a context that has the values of ctx, and ends with the group's.
func (g *Group) Bound(ctx context.Context) context.Context { return WithValues(g.ctx, ctx) }

// WithValues returns a context that ends with ctx, and has the values of another.
func WithValues(ctx, values context.Context) context.Context { return withValues{ctx, values} }

type withValues struct {
	context.Context
	values context.Context
}

func (c withValues) Value(key any) any { return c.values.Value(key) }

// Detach makes a call that must not be cancelled. If ctx ends first, Detach
// returns at once, the call goes on, and its result is given to unclaimed, unless
// that is nil.
func Detach[R any](ctx context.Context, g *Group, call func(context.Context) (R, error), unclaimed func(context.Context, R)) (R, error) {
	if ctx.Done() == nil {
		return call(ctx)
	}
	type reply struct {
		result R
		err    error
	}
	detached := context.WithoutCancel(ctx)
	replies := make(chan reply) // unbuffered, so that exactly one side gets the result
	started := g.Go(func() {
		result, err := call(detached)
		select {
		case replies <- reply{result, err}:
		case <-ctx.Done():
			if unclaimed != nil {
				unclaimed(detached, result)
			}
		}
	})
	if !started {
		return call(detached)
	}
	select {
	case r := <-replies:
		return r.result, r.err
	case <-ctx.Done():
		var zero R
		return zero, ctx.Err()
	}
}
