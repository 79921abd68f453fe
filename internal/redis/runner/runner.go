// Package runner sends commands and scripts to Redis. It bounds each step in
// time, sends a call again where that is safe, keeps reads on primaries, and
// turns failures into package store's errors.
package runner

import (
	"context"
	"errors"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"github.com/redis/rueidis"

	"github.com/tagevict/tagevict/internal/backoff"
	"github.com/tagevict/tagevict/internal/store"
)

// Call is one script or plain command. All its keys must share a slot.
type Call struct {
	Script  *Script // the script to run, or nil
	Command string  // the command's name in capitals, if there is no script
	Keys    []string
	Args    []string

	// Repeatable allows sending the call again after a broken connection,
	// when it may have run already or may yet run. A call that stores a value
	// is not repeatable: the first copy could arrive after a later purge.
	Repeatable bool
}

// Reply is the outcome of a call. A nil reply is a Message, not an error.
type Reply struct {
	Message rueidis.RedisMessage
	Err     error
	Resent  bool // it may have run twice, or after later calls of its pipeline
}

// Runner sends calls through a client that it does not own.
type Runner struct {
	client  rueidis.Client
	timeout time.Duration
	shared  atomic.Pointer[sharedDeadline]

	answering atomic.Bool // the latest call succeeded
}

// New returns a Runner whose steps last at most timeout, or store.DefaultTimeout if
// that is 0.
func New(client rueidis.Client, timeout time.Duration) *Runner {
	if timeout == 0 {
		timeout = store.DefaultTimeout
	}
	return &Runner{client: client, timeout: timeout}
}

// Client returns the client, for what a Call cannot express.
func (r *Runner) Client() rueidis.Client { return r.client }

// Timeout returns the bound on one step.
func (r *Runner) Timeout() time.Duration { return r.timeout }

// Cluster reports whether the client talks to a Cluster.
func (r *Runner) Cluster() bool { return r.client.Mode() == rueidis.ClientModeCluster }

// Do runs one call as one step.
func (r *Runner) Do(ctx context.Context, call Call) (rueidis.RedisMessage, error) {
	reply := r.do(ctx, &call)
	return reply.Message, reply.Err
}

func (r *Runner) do(ctx context.Context, call *Call) Reply {
	step, cancel := r.Step(ctx)
	defer cancel()
	var try attempt
	for resent := false; ; resent = true {
		msg, err := message(r.client.Do(step, r.build(call, try.withSource)))
		r.note(err)
		if err == nil {
			return Reply{Message: msg, Resent: resent}
		}
		pause, again := try.failed(step, r, call, err)
		if !again || !backoff.Sleep(step, pause) {
			return Reply{Message: msg, Err: r.Explain(ctx, try.cause(err)), Resent: resent}
		}
	}
}

// DoAll runs calls as one step, pipelined, and returns a reply for each. A call
// that is sent again may overtake the others, and has Reply.Resent.
func (r *Runner) DoAll(ctx context.Context, calls []Call) []Reply {
	if len(calls) == 1 {
		return []Reply{r.do(ctx, &calls[0])}
	}
	return r.doAll(ctx, calls, r.pipeline)
}

// sender sends commands once and returns a reply with a raw error for each.
type sender func(ctx context.Context, commands []rueidis.Completed) []Reply

func (r *Runner) doAll(ctx context.Context, calls []Call, send sender) []Reply {
	step, cancel := r.Step(ctx)
	defer cancel()
	replies := make([]Reply, len(calls))
	tries := make([]attempt, len(calls))
	pending := make([]int, len(calls))
	for i := range pending {
		pending[i] = i
	}
	for resent := false; len(pending) > 0; resent = true {
		commands := make([]rueidis.Completed, len(pending))
		for j, i := range pending {
			commands[j] = r.build(&calls[i], tries[i].withSource)
		}
		var retry []int
		var longest time.Duration
		for j, reply := range send(step, commands) {
			i := pending[j]
			r.note(reply.Err)
			if reply.Err != nil {
				if pause, again := tries[i].failed(step, r, &calls[i], reply.Err); again {
					retry, longest = append(retry, i), max(longest, pause)
				}
				reply.Err = tries[i].cause(reply.Err)
			}
			reply.Resent = resent
			replies[i] = reply
		}
		if pending = retry; len(pending) > 0 && !backoff.Sleep(step, longest) {
			break
		}
	}
	for i := range replies {
		replies[i].Err = r.Explain(ctx, replies[i].Err)
	}
	return replies
}

func (r *Runner) pipeline(ctx context.Context, commands []rueidis.Completed) []Reply {
	replies := make([]Reply, len(commands))
	results := r.client.DoMulti(ctx, commands...)
	if !errors.Is(results[0].Error(), rueidis.ErrNoSlot) {
		for i, result := range results {
			replies[i].Message, replies[i].Err = message(result)
		}
		return replies
	}
	// One slot without a node fails the whole pipeline before it is sent. The
	// other slots can still be served.
	var wg sync.WaitGroup
	for i, command := range commands {
		wg.Go(func() { replies[i].Message, replies[i].Err = message(r.client.Do(ctx, command)) })
	}
	wg.Wait()
	return replies
}

// build never marks a command as read-only. That keeps it from replicas, and
// from rueidis's own retries, which last as long as the context does.
func (r *Runner) build(call *Call, withSource bool) rueidis.Completed {
	b := r.client.B()
	switch {
	case call.Script == nil:
		return b.Arbitrary(call.Command).Keys(call.Keys...).Args(call.Args...).Build()
	case withSource:
		return b.Arbitrary("EVAL", call.Script.source, strconv.Itoa(len(call.Keys))).Keys(call.Keys...).Args(call.Args...).Build()
	}
	return b.Arbitrary("EVALSHA", call.Script.sha, strconv.Itoa(len(call.Keys))).Keys(call.Keys...).Args(call.Args...).Build()
}

// note writes only on a change, since all callers share the flag.
func (r *Runner) note(err error) {
	if answering := err == nil; r.answering.Load() != answering {
		r.answering.Store(answering)
	}
}

// message returns an empty message beside an error, so that no one takes the text of an
// error reply for a value.
func message(result rueidis.RedisResult) (rueidis.RedisMessage, error) {
	msg, err := result.ToMessage()
	if err != nil && !rueidis.IsRedisNil(err) {
		return rueidis.RedisMessage{}, err
	}
	return msg, nil
}
