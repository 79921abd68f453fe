package tagevict

import (
	"context"
	"sync"
	"sync/atomic"
	"time"
)

// tasks owns a cache's goroutines.
type tasks struct {
	ctx    context.Context // ends at close
	cancel context.CancelFunc
	closed atomic.Bool

	mu sync.RWMutex // orders start against close
	wg sync.WaitGroup
}

func newTasks() *tasks {
	t := &tasks{}
	t.ctx, t.cancel = context.WithCancel(context.Background())
	return t
}

// start runs task in the background, unless the cache is closed.
func (t *tasks) start(task func()) bool {
	t.mu.RLock()
	defer t.mu.RUnlock()
	if t.closed.Load() {
		return false
	}
	t.wg.Go(task)
	return true
}

func (t *tasks) close() {
	t.mu.Lock()
	t.closed.Store(true)
	t.mu.Unlock()
	t.cancel()
	t.wg.Wait()
}

// outlast makes a call that must not be cut short. If ctx ends first, outlast
// returns at once, and the result goes to orphan, unless that is nil.
func outlast[R any](ctx context.Context, t *tasks, call func(context.Context) (R, error), orphan func(context.Context, R)) (R, error) {
	if ctx.Done() == nil {
		return call(ctx)
	}
	type reply struct {
		result R
		err    error
	}
	detached := context.WithoutCancel(ctx)
	replies := make(chan reply) // unbuffered, so that exactly one side gets the result
	started := t.start(func() {
		result, err := call(detached)
		select {
		case replies <- reply{result, err}:
		case <-ctx.Done():
			if orphan != nil {
				orphan(detached, result)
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

// ended is ctx.Err, but also knows of a deadline whose timer has yet to fire. A
// socket with the same deadline may have failed already.
func ended(ctx context.Context) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	if deadline, ok := ctx.Deadline(); ok && time.Until(deadline) <= 0 {
		return context.DeadlineExceeded
	}
	return nil
}

// sleep reports whether it slept for all of d.
func sleep(ctx context.Context, d time.Duration) bool {
	select {
	case <-time.After(d):
		return true
	case <-ctx.Done():
		return false
	}
}
