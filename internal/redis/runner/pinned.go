package runner

import (
	"context"
	"errors"
	"slices"

	"github.com/redis/rueidis"

	"github.com/tagevict/tagevict/internal/backoff"
)

// DoOn sends repeatable calls in one pipeline on a dedicated connection, which
// neither reconnects nor follows a redirection. So they run in order, on the server
// that the connection has always led to. It returns the first error as rueidis
// gives it, for Retry or Explain.
func (r *Runner) DoOn(step context.Context, conn rueidis.DedicatedClient, calls ...Call) ([]rueidis.RedisMessage, error) {
	replies, err := r.doOn(step, conn, calls, false)
	if reply, ok := rueidis.IsRedisErr(err); ok && reply.IsNoScript() {
		replies, err = r.doOn(step, conn, calls, true)
	}
	r.note(err)
	return replies, err
}

func (r *Runner) doOn(step context.Context, conn rueidis.DedicatedClient, calls []Call, withSource bool) (replies []rueidis.RedisMessage, err error) {
	replies = make([]rueidis.RedisMessage, len(calls))
	if len(calls) == 1 {
		replies[0], err = message(conn.Do(step, r.build(&calls[0], withSource)))
		return replies, err
	}
	commands := make([]rueidis.Completed, len(calls))
	for i := range calls {
		commands[i] = r.build(&calls[i], withSource)
	}
	for i, result := range slices.Backward(conn.DoMulti(step, commands...)) {
		var failure error
		if replies[i], failure = message(result); failure != nil {
			err = failure
		}
	}
	return replies, err
}

// Final marks an error that Retry is to return as it is.
func Final(err error) error {
	if err == nil {
		return nil
	}
	return final{err}
}

type final struct{ error }

// Retry runs try as one step. It runs it again after the errors of rueidis for which
// Do would send a repeatable call again.
func (r *Runner) Retry(ctx context.Context, try func(step context.Context) error) error {
	step, cancel := r.Step(ctx)
	defer cancel()
	var tries attempt
	for {
		err := try(step)
		if err == nil {
			return nil
		}
		if f, ok := errors.AsType[final](err); ok {
			if errors.Is(f.error, context.DeadlineExceeded) {
				return r.Explain(ctx, f.error) // to a call within the step, that was the caller's deadline
			}
			return f.error
		}
		if pause, again := tries.failed(step, r, &Call{Repeatable: true}, err); !again || !backoff.Sleep(step, pause) {
			return r.Explain(ctx, tries.cause(err))
		}
	}
}

// Pin returns a dedicated connection for DoOn, which its caller must close.
func (r *Runner) Pin(step context.Context) (rueidis.DedicatedClient, error) {
	conn, _, err := dedicate(step, r.client)
	return conn, err
}
