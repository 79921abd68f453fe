package engine

import (
	"cmp"
	"context"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/redis/rueidis"

	"github.com/tagevict/tagevict/internal/limits"
	"github.com/tagevict/tagevict/internal/redis/entry"
	"github.com/tagevict/tagevict/internal/redis/epoch"
	"github.com/tagevict/tagevict/internal/redis/keyname"
	"github.com/tagevict/tagevict/internal/redis/runner"
	"github.com/tagevict/tagevict/internal/store"
)

const (
	// writeCapacity bounds a script at 125 entries with three tags, or half a
	// mebibyte of arguments.
	writeCapacity = 500

	// Waiting callers send smaller scripts, so that the server has the next
	// one at hand when it ends the last.
	mergedWriteCapacity = 128

	// largeValue is the size from which a value is staged: sent with a plain SET, for the
	// script to rename. Lua copies and hashes every byte of its arguments.
	largeValue = 4096
)

var writeScript = runner.Load("store/write.lua")

// buffers holds the memory of staged entries that have been written. Allocating it
// anew would cost the client more than the rest of the write.
var buffers = sync.Pool{New: func() any { return new([]byte) }}

// write is an entry that is ready to send. It shares no memory with the caller.
type write struct {
	key    string
	data   []byte
	staged *[]byte // data's memory, if it is staged
	millis string  // "" for no expiry
	tags   []string
	weight int

	ticket        store.Moment // zero for no fence
	fill, derived bool

	replication *runner.Replication // of the whole call; nil if it waits for no replica
	verdict     *store.Verdict      // in the caller's result; only the caller sets it
}

// written is the outcome of one caller's part of a script.
type written struct {
	verdicts   []store.Verdict
	receipt    string
	hasDerived bool // the shard may have entries that were built from the keys
	err        error
}

// Write implements store.Backend.
func (e *Engine) Write(ctx context.Context, entries []store.Entry) ([]store.Verdict, error) {
	verdicts, pending := make([]store.Verdict, len(entries)), make([]*write, len(entries))
	var replication *runner.Replication
	if replicas := e.waitReplicas(); replicas > 0 {
		replication = e.run.Replicate(replicas)
		replication.Skip = e.outdatedNothing
	}
	for i := range entries {
		pending[i] = e.encode(&entries[i], replication)
		pending[i].verdict = &verdicts[i]
	}
	var mu sync.Mutex
	var receipts, sources []string
	err := e.route(ctx, func(v *view) error {
		pending = slices.DeleteFunc(pending, func(w *write) bool { return *w.verdict != store.Unknown })
		return scatter(v, pending, func(w *write) string { return w.key }, func(s *shard, rest []*write) error {
			for len(rest) > 0 {
				part, out := s.writeFirst(ctx, rest)
				mu.Lock()
				for i, verdict := range out.verdicts {
					*part[i].verdict = verdict
					if verdict == store.Stored && !part[i].fill && (out.hasDerived || len(v.shards) > 1) {
						sources = append(sources, part[i].key)
					}
				}
				if out.receipt != "" {
					receipts = append(receipts, out.receipt)
				}
				mu.Unlock()
				if rest = rest[len(part):]; out.err != nil {
					return out.err
				}
			}
			return nil
		})
	})
	if len(sources) > 0 {
		_, purgeErr := e.purge(ctx, &request{kind: purgeDerived, names: limits.Distinct(sources)})
		err = cmp.Or(err, purgeErr)
	}
	return verdicts, cmp.Or(err, store.Incomplete(cmp.Or(e.bus.Await(ctx, receipts...), replication.Err())))
}

// outdatedNothing reports a reply to the write script that a failover can do without. A
// replica may still have an entry that its primary has evicted.
func (e *Engine) outdatedNothing(reply *rueidis.RedisMessage) bool {
	items, _ := reply.ToArray()
	if len(items) < 4 {
		return false
	}
	outdated, _ := items[3].AsInt64()
	return outdated == 0 && !slices.ContainsFunc(e.view.Load().shards, func(s *shard) bool { return s.guard.Last().Server.MayEvict() })
}

func (e *Engine) encode(in *store.Entry, replication *runner.Replication) *write {
	w := &write{key: in.Key, tags: in.Tags, ticket: in.Ticket.Moment, fill: in.Fill, derived: in.MayBeDerived()}
	if !in.Fill {
		w.replication = replication
	}
	for i, tag := range w.tags {
		w.tags[i] = entry.StoredTag(tag)
	}
	fields := entry.Fields{Absent: in.Absent, WrittenMillis: time.Now().UnixMilli(), Shape: in.Shape}
	if in.TTL != limits.NoExpiry {
		fields.GraceMillis = limits.Millis(in.Grace)
		w.millis = strconv.FormatInt(limits.Millis(in.TTL)+fields.GraceMillis, 10)
	}
	options := entry.Options{Compress: e.config.Compress}
	// A write that waits for replicas has a connection to itself, and so no pipeline.
	if len(in.Value) > largeValue && w.replication == nil {
		w.staged = buffers.Get().(*[]byte)
		options.Buffer, options.Stamps = *w.staged, e.config.Kind == Lazy
	}
	w.data = entry.Encode(in.Value, w.tags, fields, options)
	size := len(w.data)
	if w.staged != nil {
		size = entry.TagsEnd(w.data) + size/8 // a byte costs far less outside Lua
	}
	w.weight = 1 + len(w.tags) + (size+len(w.key)*(2+len(w.tags)))/1024
	return w
}

// writeFirst writes as many of the first entries as fit one script, together with those
// of other waiting callers.
func (s *shard) writeFirst(ctx context.Context, writes []*write) (part []*write, out written) {
	fill := writes[0].fill
	part, weight := take(writes, writeCapacity, func(w *write) int {
		if w.fill != fill {
			return writeCapacity
		}
		return w.weight
	})
	queue := s.sets
	if fill {
		if queue = s.fills; s.writeBreaker.Open() {
			return part, written{err: store.ErrDown}
		}
	} else if writes[0].replication != nil {
		weight = mergedWriteCapacity // while a replica is down, it would hold up those behind it
	}
	out, err := queue.Do(ctx, part, weight)
	out.err = cmp.Or(err, out.err)
	s.writeBreaker.Note(s.fault(out.err))
	return part, out
}

// sendWrites writes the entries of callers who were waiting at the same time.
func (s *shard) sendWrites(ctx context.Context, parts [][]*write) []written {
	outs := make([]written, len(parts))
	all := s.sendWrite(ctx, slices.Concat(parts...))
	for i, part := range parts {
		outs[i] = all
		if all.verdicts != nil {
			outs[i].verdicts, all.verdicts = all.verdicts[:len(part)], all.verdicts[len(part):]
		} else if len(parts) > 1 && failedInScript(all.err) {
			outs[i] = s.sendWrite(ctx, part)
		}
	}
	return outs
}

// sendWrite runs the write script, and does what follows from its outcome.
func (s *shard) sendWrite(ctx context.Context, writes []*write) (out written) {
	checked, err := s.guard.Current(ctx)
	if err != nil {
		return written{err: err}
	}
	out.verdicts = slices.Repeat([]store.Verdict{store.LogLost}, len(writes))
	sent := make([]int, 0, len(writes))
	for i, w := range writes {
		if w.ticket.Epoch == "" || w.ticket.Epoch == checked.ID {
			entry.SetEpoch(w.data, checked.Epoch)
			out.verdicts[i], sent = store.Stored, append(sent, i)
		} else if w.fill {
			_ = s.Renew(ctx, []string{w.key}, 0) // else it lapses
		}
	}
	if len(sent) == 0 {
		return out
	}

	send := s.run.DoAll
	if replication := writes[0].replication; replication != nil {
		send = replication.Do
	}
	replies := send(ctx, s.writeCalls(checked.ID, writes, sent))
	added, err := s.takeVerdicts(replies, writes, sent, &out)
	if err == nil && replies[len(replies)-1].Resent {
		err = s.stillIn(ctx, checked.Epoch)
	}
	if !writes[0].fill {
		s.guard.Changed(checked.Epoch, 0)
		s.notifyWrites(writes, out.verdicts, err)
	}
	if err != nil {
		s.sweepIfFull(ctx, err)
		return written{err: s.recheck(ctx, checked.ID, err)}
	}
	for _, w := range writes {
		if w.staged != nil { // after an error, the client could still be sending it
			*w.staged = w.data
			buffers.Put(w.staged)
		}
	}
	s.sweepAfter(ctx, writes, added)
	return out
}

// stillIn checks a server that did not have the write script, as after a restart. If it
// has lost purges, its fence has passed values that tiers and waiting callers must not get.
func (s *shard) stillIn(ctx context.Context, expected string) error {
	checked, err := s.guard.Check(ctx)
	if err == nil && checked.Epoch != expected {
		return epoch.ErrChanged
	}
	return err
}

// writeCalls returns a SET for each staged entry, and then the script.
func (s *shard) writeCalls(id string, writes []*write, sent []int) (calls []runner.Call) {
	const lazy, oldest, notice, stagedPrefix = 1, 2, 4, 5
	args := append(make([]string, 0, 6+4*len(sent)), id, "", "", s.channel, "", "")
	var keys []string
	earliest := int64(math.MaxInt64)
	for n, i := range sent {
		w, since := writes[i], ""
		if w.ticket.Epoch != "" {
			at := s.since(w)
			if since = strconv.FormatInt(at, 10); at < earliest {
				earliest, args[oldest] = at, since
			}
		}
		if !w.fill {
			keys = append(keys, w.key)
		}
		data := rueidis.BinaryString(w.data)
		if w.staged != nil {
			args[stagedPrefix] = cmp.Or(args[stagedPrefix], s.name.Key(keyname.Staged, nonce()+":"))
			calls = append(calls, runner.Call{
				Command: "SET", Keys: []string{args[stagedPrefix] + strconv.Itoa(n+1)}, Args: []string{data, "PX", millis(2 * s.config.Timeout)},
			})
			data = data[:entry.TagsEnd(w.data)]
		}
		args = append(args, w.key, data, w.millis, since)
	}
	if s.config.Kind == Lazy {
		args[lazy] = nonce()
	}
	if len(keys) > 0 {
		args[notice] = s.bus.Encode(store.Notice{Keys: keys})
	}
	return append(calls, runner.Call{Script: writeScript, Keys: s.keys, Args: args})
}

// takeVerdicts reads the replies to writeCalls, and returns the new memberships.
func (s *shard) takeVerdicts(replies []runner.Reply, writes []*write, sent []int, out *written) (added int64, err error) {
	reply := replies[len(replies)-1]
	if reply.Err != nil && strings.HasPrefix(reply.Err.Error(), "UNSTAGED") {
		// The script wrote nothing. Unless a SET failed, one was redirected or its key evicted.
		for _, set := range replies[:len(replies)-1] {
			err = cmp.Or(err, set.Err)
		}
		return 0, cmp.Or(err, fmt.Errorf("%w, or a large entry keeps being evicted", epoch.ErrChanged))
	}
	items, _ := reply.Message.ToArray()
	if reply.Err != nil || len(items)%3 != 2 {
		return 0, cmp.Or(reply.Err, errReply)
	}
	clock, _ := items[0].AsInt64()
	s.guard.Observe(clock)
	if previous, _ := items[4].AsInt64(); previous != 0 {
		s.settled.CompareAndSwap(previous, clock) // a write begins no hold
	}
	out.receipt, _ = items[2].ToString()
	outdated, _ := items[3].AsInt64()
	out.hasDerived = outdated == 2
	for refused := range slices.Chunk(items[5:], 3) {
		n, _ := refused[0].AsInt64()
		logged, _ := refused[2].AsInt64()
		out.verdicts[sent[n-1]] = s.refusal(writes[sent[n-1]], store.Verdict(bytesOf(&refused[1])[0]), logged)
	}
	return items[1].AsInt64()
}

// notifyWrites tells this store's memory tiers of the keys that were set, or may have been.
func (s *shard) notifyWrites(writes []*write, verdicts []store.Verdict, err error) {
	if err == nil && !s.bus.Watched() {
		return
	}
	for i, w := range writes {
		if verdicts[i] == store.Stored {
			s.bus.Changed(store.Notice{Keys: []string{w.key}}, err)
		}
	}
}
