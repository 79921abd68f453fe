package listen

import (
	"context"
	"strconv"
	"time"

	"github.com/redis/rueidis"

	"github.com/tagevict/tagevict/internal/limits"
	"github.com/tagevict/tagevict/internal/redis/runner"
)

const (
	// EventField is the field of a stream entry that holds the event.
	EventField = "event"

	// AnchorField marks an entry that is no event; see scripts/events/consume.lua.
	AnchorField = "anchor"
)

// Stream returns up to count entries after the ID after. If there are none, it
// waits for one for as long as patience.
func Stream(ctx context.Context, r *runner.Runner, key, after string, count int, patience time.Duration) ([]rueidis.XRangeEntry, error) {
	// Given a deadline, rueidis would not notice a cancellation before it.
	step, cancel := context.WithCancelCause(context.WithoutCancel(ctx))
	defer cancel(nil)
	defer context.AfterFunc(ctx, func() { cancel(nil) })()
	defer time.AfterFunc(patience+r.Timeout(), func() { cancel(context.DeadlineExceeded) }).Stop()

	block := strconv.FormatInt(limits.Millis(max(patience, 1)), 10) // 0 would be for ever
	command := r.Client().B().Arbitrary("XREAD", "COUNT", strconv.Itoa(count), "BLOCK", block, "STREAMS").Keys(key).Args(after).Blocking()
	streams, err := r.Client().Do(step, command).AsXRead()
	switch {
	case err == nil || rueidis.IsRedisNil(err):
		return streams[key], nil
	case step.Err() != nil:
		err = context.Cause(step)
	}
	return nil, r.Explain(ctx, err)
}

// End returns the ID after which a stream's future entries come.
func End(ctx context.Context, r *runner.Runner, key string) (string, error) {
	reply, err := r.Do(ctx, runner.Call{Command: "XREVRANGE", Keys: []string{key}, Args: []string{"+", "-", "COUNT", "1"}, Repeatable: true})
	if err != nil {
		return "", err
	}
	entries, err := reply.AsXRange()
	if err != nil || len(entries) == 0 {
		return "0-0", err
	}
	return entries[0].ID, nil
}
