package runner

import (
	"context"
	"time"

	"github.com/tagevict/tagevict/internal/tasks"
)

// sharedDeadline bounds the steps that start before staleAt.
type sharedDeadline struct {
	context.Context
	staleAt time.Time
	_       context.CancelFunc // never called: nothing counts its users, and its timer ends it
}

// hiddenDeadline is a context that ends at its deadline without reporting one.
// Given a deadline, an idle rueidis connection waits on its socket until then
// and does not notice a cancellation. Given none, a new connection's handshake
// waits for the dialer's timeout instead. So the deadline is hidden only while
// the server has been answering.
type hiddenDeadline struct{ context.Context }

func (hiddenDeadline) Deadline() (time.Time, bool) { return time.Time{}, false }

// Step returns a context that ends with ctx or after the step's timeout.
//
// A timer for each call would cost a good part of a pipelined GET, so callers
// whose context never ends share one. Theirs lasts up to a sixteenth longer.
func (r *Runner) Step(ctx context.Context) (context.Context, context.CancelFunc) {
	if ctx.Done() != nil {
		if deadline, ok := ctx.Deadline(); ok && time.Until(deadline) <= r.timeout {
			return ctx, func() {}
		}
		bounded, cancel := context.WithTimeout(ctx, r.timeout)
		if r.answering.Load() {
			return hiddenDeadline{bounded}, cancel
		}
		return bounded, cancel
	}
	shared := r.shared.Load()
	if shared == nil || time.Until(shared.staleAt) < 0 {
		staleAt := time.Now().Add(r.timeout / 16)
		bounded, cancel := context.WithDeadline(context.Background(), staleAt.Add(r.timeout))
		shared = &sharedDeadline{bounded, staleAt, cancel}
		r.shared.Store(shared)
	}
	if ctx == context.Background() {
		return shared.Context, func() {}
	}
	return tasks.WithValues(shared.Context, ctx), func() {}
}
