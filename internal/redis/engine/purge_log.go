package engine

import (
	"context"
	"slices"
	"time"

	"github.com/tagevict/tagevict/internal/redis/runner"
)

const (
	// PurgeLogLimit is the most purged tags and deleted keys that a shard's purge
	// log keeps; see scripts/lib/purge_log.lua.
	PurgeLogLimit = 100_000

	// purgeLogReach is how far back a busy log tries to reach, beyond the hold-off.
	purgeLogReach = 20 * time.Second
)

var purgeLogScript = runner.Load("store/purge_log.lua")

// PurgeLog describes a shard's purge log.
type PurgeLog struct {
	Size int

	// Reach is how far back the log goes. A fill is refused if its load and its
	// store's hold-off together are longer.
	Reach time.Duration

	// HoldOff is the longest that any store has had.
	HoldOff time.Duration
}

// NearLimit reports whether recent purges and deletes fill most of the log.
func (l PurgeLog) NearLimit() bool {
	return l.Size >= PurgeLogLimit*7/10 && l.Reach < 2*purgeLogReach+l.HoldOff
}

// FullestPurgeLog describes the largest of the shards' purge logs.
func (e *Engine) FullestPurgeLog(ctx context.Context) (fullest PurgeLog, err error) {
	var calls []runner.Call
	for _, index := range e.Status().Live {
		calls = append(calls, runner.Call{Script: purgeLogScript, Keys: e.scriptKeys(index), Args: []string{""}, Repeatable: true})
	}
	for _, reply := range e.run.DoAll(ctx, calls) {
		log, _, err := parsePurgeLog(reply, 0)
		if err != nil {
			return PurgeLog{}, err
		}
		if log.Size > fullest.Size {
			fullest = log
		}
	}
	return fullest, nil
}

// LastPurges returns when each tag was last purged, softly or not, by the clock
// of the server that holds key. The time is zero if the purge log does not have
// the tag: it keeps the latest thousand, and more only while they are recent.
func (e *Engine) LastPurges(ctx context.Context, key string, tags []string) ([]time.Time, error) {
	v, err := e.current()
	if err != nil {
		return nil, err
	}
	var times []time.Time
	for some := range slices.Chunk(storedTags(tags), namesPerStep) {
		var reply runner.Reply
		reply.Message, reply.Err = e.run.Do(ctx, runner.Call{Script: purgeLogScript, Keys: v.shardOf(key).keys, Args: append([]string{""}, some...), Repeatable: true})
		_, found, err := parsePurgeLog(reply, len(some))
		if err != nil {
			return nil, err
		}
		times = append(times, found...)
	}
	return times, nil
}

func parsePurgeLog(reply runner.Reply, tags int) (log PurgeLog, times []time.Time, err error) {
	if reply.Err != nil {
		return log, nil, reply.Err
	}
	numbers, err := reply.Message.AsIntSlice()
	if err != nil || len(numbers) != 3+tags {
		return log, nil, errReply
	}
	times = make([]time.Time, tags)
	for i, at := range numbers[3:] {
		if at > 0 {
			times[i] = time.UnixMicro(at)
		}
	}
	return PurgeLog{Size: int(numbers[0]), Reach: time.Duration(numbers[1]) * time.Microsecond, HoldOff: time.Duration(numbers[2]) * time.Microsecond}, times, nil
}
