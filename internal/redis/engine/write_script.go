package engine

import (
	"context"
	"errors"
	"slices"
	"strconv"

	"github.com/redis/rueidis"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/redis/runner"
)

// writeBatch is the writes that one script makes on one shard.
type writeBatch struct {
	shard  *shard
	writes []*write
	staged []string // the names of its staged entries
}

func (e *Engine) writeAll(ctx context.Context, status *Status, writes []*write) (err error) {
	rounds := e.split(status.Shards, len(writes), writeCapacity, func(i int) (string, int) { return writes[i].key, writes[i].weight() })
	for _, round := range rounds {
		batches, ends := make([]writeBatch, len(round)), make([]int, len(round))
		var calls []runner.Call
		for i, p := range round {
			batches[i] = writeBatch{shard: p.shard, writes: pick(make([]*write, 0, len(p.indexes)), writes, p)}
			calls = e.appendWriteCalls(calls, &batches[i])
			ends[i] = len(calls)
		}
		replies := e.run.DoAll(ctx, calls)
		added := make([]int64, len(round))
		for i := range batches {
			var failure error
			if added[i], failure = e.finishWrites(ctx, &batches[i], replies[:ends[i]]); err == nil {
				err = failure
			}
		}
		for i, b := range batches {
			e.sweepAfter(ctx, b.shard, b.writes, added[i])
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// sendMerged writes the entries of callers who were waiting at the same time.
func (e *Engine) sendMerged(ctx context.Context, s *shard, writes []*write) []error {
	err := e.sendWrites(ctx, s, writes)
	errs := slices.Repeat([]error{err}, len(writes))
	if len(writes) > 1 && failedInScript(err) {
		for i := range writes {
			errs[i] = e.sendWrites(ctx, s, writes[i:i+1])
		}
	}
	return errs
}

// failedInScript reports an error that the runner has no name for. It comes from
// inside a script and may concern one key only, as when a tag's key has the wrong
// type.
func failedInScript(err error) bool {
	_, unnamed := err.(*rueidis.RedisError) //nolint:errorlint // a wrapped one has a name
	return unnamed
}

func (e *Engine) sendWrites(ctx context.Context, s *shard, writes []*write) error {
	b := writeBatch{shard: s, writes: writes}
	added, err := e.finishWrites(ctx, &b, e.run.DoAll(ctx, e.appendWriteCalls(nil, &b)))
	e.sweepAfter(ctx, s, writes, added)
	return err
}

// appendWriteCalls appends a SET for each large entry of the batch, and its script.
func (e *Engine) appendWriteCalls(calls []runner.Call, b *writeBatch) []runner.Call {
	for _, w := range b.writes {
		if w.large() {
			call := e.stageCall(b.shard, w)
			calls, b.staged = append(calls, call), append(b.staged, call.Keys[0])
		}
	}
	args := e.noticeArgs(b)
	if script, args := e.kind.quickScript(args, b, e.config.HoldOff > 0); script != nil {
		return append(calls, runner.Call{Script: script, Keys: b.shard.keys, Args: args})
	}
	return append(calls, e.writeCall(args, b))
}

// noticeArgs returns the arguments that every write script starts with, and room for
// the others.
func (e *Engine) noticeArgs(b *writeBatch) []string {
	keys, size := make([]string, len(b.writes)), 10
	for i, w := range b.writes {
		keys[i], size = w.key, size+5+2*len(w.tags)
	}
	return append(make([]string, 0, size), e.channel, e.bus.Encode(tagevict.Notice{Keys: keys}))
}

// writeCall returns the call of write.lua, which takes any mix of writes. Large entries
// are passed as arguments if none is staged.
func (e *Engine) writeCall(args []string, b *writeBatch) runner.Call {
	args = append(args, strconv.FormatInt(e.config.HoldOff.Microseconds(), 10))
	staged := b.staged
	for _, w := range b.writes {
		if w.large() && len(staged) > 0 {
			args, staged = append(args, w.key, w.data[:w.tagsEnd], w.millis, w.ticket, staged[0]), staged[1:]
		} else {
			args = append(args, w.key, w.data[:len(w.data)-w.padding], w.millis, w.ticket, "")
		}
	}
	return runner.Call{Script: e.kind.writeScript(), Keys: b.shard.keys, Args: args}
}

// sendWriteCall sends the batch again with writeCall, after a script that wrote nothing.
func (e *Engine) sendWriteCall(ctx context.Context, b *writeBatch) runner.Reply {
	msg, err := e.run.Do(ctx, e.writeCall(e.noticeArgs(b), b))
	return runner.Reply{Message: msg, Err: err}
}

// finishWrites settles a batch: it sends it again if its script asks for that, marks
// the writes that were stored, and tells the watchers. The replies to the batch's
// calls are the last of replies. It returns the number of new memberships.
func (e *Engine) finishWrites(ctx context.Context, b *writeBatch, replies []runner.Reply) (added int64, err error) {
	sets, reply := replies[len(replies)-1-len(b.staged):len(replies)-1], replies[len(replies)-1]
	if reply.Err == nil && reply.Message.IsInt64() {
		if n, _ := reply.Message.AsInt64(); n < 0 { // fill.lua cannot judge each entry
			reply = e.sendWriteCall(ctx, b)
		}
	}
	if len(b.staged) > 0 && (reply.Err != nil || reply.Message.IsNil()) {
		reply = e.recoverStaged(ctx, b, sets, reply)
	}
	if err = reply.Err; err == nil {
		added, err = e.takeVerdicts(ctx, b.writes, &reply.Message)
	}
	if err != nil || e.bus.Watched() {
		var keys []string
		for i, w := range b.writes {
			if w.stored || err != nil {
				keys = append(keys, w.key)
			}
			if len(keys) > 0 && (i+1 == len(b.writes) || b.writes[i+1].source != w.source) {
				e.bus.Changed(tagevict.Notice{Keys: keys, Source: w.source}, err)
				keys = nil
			}
		}
	}
	if errors.Is(err, tagevict.ErrFull) {
		e.releaseUnfilled(ctx, b)
		e.sweepIfFull(ctx, b.shard, err)
	}
	return added, err
}

// takeVerdicts reads a write script's reply: a bare number if all were stored, or as
// scripts/lib/admit.lua gives it. It returns the number of new memberships.
func (e *Engine) takeVerdicts(ctx context.Context, writes []*write, msg *rueidis.RedisMessage) (added int64, err error) {
	var verdicts []byte
	if !msg.IsInt64() {
		items, err := msg.ToArray()
		if err != nil || len(items) != 2 || len(bytesOf(&items[0])) != len(writes) {
			return 0, errReply
		}
		verdicts, msg = bytesOf(&items[0]), &items[1]
	}
	for i, w := range writes {
		if w.stored = verdicts == nil || verdicts[i] == '1'; !w.stored {
			e.entries.refused[verdicts[i]].Add(ctx, 1)
		}
	}
	return msg.AsInt64()
}

// releaseUnfilled gives up the leases of writes that a full server refused, so that
// no one waits for them.
func (e *Engine) releaseUnfilled(ctx context.Context, b *writeBatch) {
	var tickets []tagevict.Ticket
	for _, w := range b.writes {
		if w.ticket != "" {
			tickets = append(tickets, tagevict.Ticket{Key: w.key, Token: w.ticket})
		}
	}
	if len(tickets) > 0 {
		_, _ = e.run.Do(ctx, renewCall(b.shard, tickets, 0)) // else they lapse
	}
}
