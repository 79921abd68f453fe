package engine

import (
	"cmp"
	"context"
	"errors"
	"slices"

	"github.com/redis/rueidis"

	"github.com/tagevict/tagevict/internal/redis/entry"
	"github.com/tagevict/tagevict/internal/redis/epoch"
	"github.com/tagevict/tagevict/internal/redis/runner"
	"github.com/tagevict/tagevict/internal/store"
)

const (
	// readLanes reads of a shard may be under way before callers gather.
	readLanes = 2

	// Waiting callers send small MGETs, so that the client and the server work at the same time.
	mergedReadCapacity = 12

	// An MGET has at most readCapacity keys, and should return at most readBytes.
	readCapacity = 100
	readBytes    = 1 << 20
)

var verifyScript = runner.Load("store/verify.lua")

// read is one caller's part of an MGET. Each key is in its Found's ticket.
type read struct {
	found            []*store.Found
	details, tickets bool
}

// Lookup implements store.Backend.
func (e *Engine) Lookup(ctx context.Context, q store.Query) ([]store.Found, error) {
	return e.find(ctx, q.Keys, func(s *shard, found []*store.Found) error {
		if q.Optional && s.readBreaker.Open() {
			return store.ErrDown
		}
		return s.lookup(ctx, read{found, q.Details, q.Tickets})
	})
}

// find has each shard fill in the Founds of its keys, in parts that fit one MGET.
func (e *Engine) find(ctx context.Context, keys []string, ask func(*shard, []*store.Found) error) ([]store.Found, error) {
	found, all := make([]store.Found, len(keys)), make([]*store.Found, len(keys))
	for i, key := range keys {
		found[i].Ticket.Key, all[i] = key, &found[i]
	}
	err := e.route(ctx, func(v *view) error {
		return scatter(v, all, keyOf, func(s *shard, rest []*store.Found) error {
			for len(rest) > 0 {
				part, _ := take(rest, readCapacity, s.weigh)
				if err := ask(s, part); err != nil {
					if callersDoing(ctx, err) || e.outdated(err) {
						return err
					}
					fail(rest, err) // the other shards' keys are still answered
					break
				}
				rest = rest[len(part):]
			}
			return nil
		})
	})
	if err != nil {
		if callersDoing(ctx, err) || errors.Is(err, store.ErrClosed) {
			return nil, cmp.Or(ctx.Err(), err) // a merged call may still be writing to found
		}
		fail(all, err)
	}
	return found, nil
}

func keyOf(f *store.Found) string { return f.Ticket.Key }

func fail(found []*store.Found, err error) {
	for _, f := range found {
		*f = store.Found{Err: err, Ticket: store.Ticket{Key: keyOf(f)}}
	}
}

// callersDoing reports whether a call ended because of its context. A socket's
// deadline can fire just before the context's own timer.
func callersDoing(ctx context.Context, err error) bool {
	return ctx.Err() != nil || errors.Is(err, context.DeadlineExceeded)
}

// weigh returns a key's share of an MGET. That cannot stop at a budget as a script
// does, so the lengths seen lately decide how many keys it gets.
func (s *shard) weigh(f *store.Found) int {
	return 1 + len(keyOf(f))/1024 + int(s.longest.Load()*readCapacity/readBytes)
}

// noteLength keeps an estimate that rises at once and falls slowly. Callers share it,
// so it is written only while it matters.
func (s *shard) noteLength(length int) {
	if longest := s.longest.Load(); max(longest, int64(length)) > readBytes/readCapacity {
		s.longest.Store(max(int64(length), longest-longest/64))
	}
}

// lookup makes a read together with those of other waiting callers.
func (s *shard) lookup(ctx context.Context, r read) error {
	_, weight := take(r.found, readCapacity, s.weigh)
	sendErr, err := s.reads.Do(ctx, r, weight)
	err = cmp.Or(err, sendErr)
	s.readBreaker.Note(s.fault(err))
	return err
}

// wanted is one key of an MGET.
type wanted struct {
	*store.Found
	details bool
}

func (s *shard) sendReads(ctx context.Context, reads []read) []error {
	keys, tickets := make([]wanted, 0, len(reads)), false
	for _, r := range reads {
		tickets = tickets || r.tickets
		for _, f := range r.found {
			keys = append(keys, wanted{f, r.details})
		}
	}
	var err error
	for len(keys) > 0 && err == nil {
		keys, err = s.fetch(ctx, keys, tickets)
	}
	return slices.Repeat([]error{err}, len(reads))
}

// fetch reads keys in one round trip, and returns those that must be read again. The
// MGET comes last: an entry that replaces one that was verified or timed is newer
// than the read.
func (s *shard) fetch(ctx context.Context, keys []wanted, tickets bool) (again []wanted, err error) {
	var calls []runner.Call
	verified := s.verified.Load()
	if verified {
		calls = append(calls, s.verifyCall(keys))
	}
	names := make([]string, len(keys))
	for i, k := range keys {
		if names[i] = s.entryPrefix + keyOf(k.Found); k.details {
			calls = append(calls, runner.Call{Command: "PTTL", Keys: names[i : i+1]})
		}
	}
	timed := tickets && s.needsTime()
	if timed {
		calls = append(calls, runner.Call{Command: "TIME"})
	}
	r, err := s.guard.Read(ctx, calls, names)
	if err != nil {
		return nil, err
	}
	if s.noteState(r.Checked, &r.State); s.verified.Load() && !verified || tickets && !timed && s.needsTime() {
		return keys, nil
	}

	var now *rueidis.RedisMessage
	if timed {
		now = &r.Replies[len(calls)-1]
	}
	moment := s.moment(&r.State, now)
	if r.Checked.Void {
		moment = store.Moment{}
	}
	var passed []byte
	if verified {
		if passed, r.Replies = bytesOf(&r.Replies[0]), r.Replies[1:]; len(passed) == 0 {
			return nil, errReply
		}
	}
	for i, k := range keys {
		*k.Found = store.Found{Ticket: store.Ticket{Key: keyOf(k.Found), Moment: moment}}
		left := int64(untimed)
		if k.details {
			left, _ = r.Replies[0].AsInt64()
			r.Replies = r.Replies[1:]
		}
		data := bytesOf(&r.Values[i])
		s.noteLength(len(data))
		switch {
		case data == nil || r.Checked.Void:
		case verified && i >= len(passed):
			again = append(again, k)
		case verified && passed[i] != '1':
		case !s.decode(k.Found, data, r.Epoch, left):
			again = append(again, wanted{k.Found, true})
		}
	}
	return again, nil
}

func (s *shard) verifyCall(keys []wanted) runner.Call {
	args := append(make([]string, 0, 2+len(keys)), "", "sets")
	if s.config.Kind == Lazy {
		if args[1] = "reclaim"; s.config.ReadOnly {
			args[1] = "markers"
		}
	}
	for _, k := range keys {
		args = append(args, keyOf(k.Found))
	}
	return runner.Call{Script: verifyScript, Keys: s.keys, Args: args}
}

// noteState keeps what later calls need to know of a state before they fetch it.
func (s *shard) noteState(c *epoch.Checked, state *epoch.State) {
	if held := state.Hold > 0; s.hasHold.Load() != held {
		s.hasHold.Store(held)
	}
	mayLackSets := state.Evicting > 0 || c.Server.Policy() == "" || s.config.ReadOnly && epoch.EvictsAnyKey(c.Server.Policy())
	verified := s.config.Kind == Lazy || s.config.ReadMode == store.ReadVerified || s.config.ReadMode == store.ReadAuto && mayLackSets
	if s.verified.Load() != verified && s.verified.CompareAndSwap(!verified, verified) && verified {
		s.bus.Notify(store.Notice{All: true}) // plain reads may have met entries that a purge missed
	}
}

// The PTTL of a missing key, and what stands for one that was not asked for.
const gone, untimed = -2, -3

// decode fills in a hit if data is an entry of the epoch. It reports false if that takes
// the key's PTTL, which was not read.
func (s *shard) decode(f *store.Found, data []byte, epoch string, left int64) bool {
	e, ok := entry.Decode(data)
	if !ok || e.Epoch != epoch || left == gone {
		return true
	}
	if e.GraceMillis > 0 && !e.SoftPurged && left == untimed {
		return false
	}
	if s.config.Kind == Lazy {
		e.Value = e.Value[:max(len(e.Value)-e.StampsSize(), 0)]
	}
	if f.Value, f.Hit = e.Uncompressed(s.config.MaxValueBytes); !f.Hit {
		return true
	}
	f.Absent, f.Shape, f.Written = e.Absent, e.Shape, e.Written()
	if left != untimed {
		f.Tags = e.Tags()
	}
	if e.SoftPurged {
		f.Expired, f.SoftPurged = true, true
	} else if left != untimed {
		f.TTL, f.Overdue, f.Expired = entry.Freshness(left, e.GraceMillis)
	}
	return true
}

// bytesOf returns a string reply, and nil for any other.
func bytesOf(msg *rueidis.RedisMessage) []byte {
	if !msg.IsString() {
		return nil
	}
	data, _ := msg.AsBytes()
	return data
}
