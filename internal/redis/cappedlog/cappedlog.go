// Package cappedlog keeps a log in one Redis key, ordered by time and bounded in
// bytes. It is a sorted set rather than a stream, so it needs no right that the
// stores do not need anyway.
package cappedlog

import (
	"context"
	"strconv"
	"time"

	"github.com/tagevict/tagevict/internal/redis/runner"
)

const (
	// Retention is how long a log outlives its last item.
	Retention = 30 * 24 * time.Hour

	itemsPerRead = 64
)

var appendScript = runner.Load("cappedlog/append.lua")

// Log names a log and its bound.
type Log struct {
	Key string

	// Bytes, unless it is 0, becomes the bound for all the log's writers.
	// DefaultBytes is the bound of a log for which nobody has set one.
	Bytes, DefaultBytes int

	// Channel, unless it is empty, gets each item as a message.
	Channel string
}

// Append returns the call that adds an item and drops the oldest ones to make
// room. An item that is in the log already is not added again.
func (l Log) Append(item string, at time.Time) runner.Call {
	return runner.Call{Script: appendScript, Keys: []string{l.Key}, Repeatable: true, Args: []string{
		item, score(at), strconv.Itoa(l.Bytes), strconv.Itoa(l.DefaultBytes),
		strconv.FormatInt(Retention.Milliseconds(), 10), l.Channel,
	}}
}

// Read visits the items from a time on, oldest first, in bounded steps.
func (l Log) Read(ctx context.Context, run *runner.Runner, since time.Time, visit func(item string)) error {
	// Each step starts at the last score seen, not at a rank, because items
	// may be dropped meanwhile.
	from, seen := score(since), 0
	for {
		msg, err := run.Do(ctx, runner.Call{Command: "ZRANGEBYSCORE", Keys: []string{l.Key}, Repeatable: true,
			Args: []string{from, "+inf", "WITHSCORES", "LIMIT", strconv.Itoa(seen), strconv.Itoa(itemsPerRead)}})
		if err != nil {
			return err
		}
		items, err := msg.AsZScores()
		if err != nil {
			return err
		}
		for _, item := range items {
			visit(item.Member)
			if at := strconv.FormatInt(int64(item.Score), 10); at != from {
				from, seen = at, 0
			}
			seen++
		}
		if len(items) < itemsPerRead {
			return nil
		}
	}
}

// score is never negative, as those of the log's own members are.
func score(at time.Time) string { return strconv.FormatInt(max(at.UnixMicro(), 0), 10) }
