package engine

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/redis/rueidis"

	"github.com/tagevict/tagevict/internal/redis/epoch"
	"github.com/tagevict/tagevict/internal/redis/runner"
	"github.com/tagevict/tagevict/internal/store"
)

// lease is one caller's request for the leases of some keys. Asking again with the same
// holder is safe: a lease that the first request took is granted to the second.
type lease struct {
	found          []*store.Found
	holder, millis string
}

// Lease implements store.Backend.
func (e *Engine) Lease(ctx context.Context, keys []string, ttl time.Duration) ([]store.Found, error) {
	holder := nonce()
	return e.find(ctx, keys, func(s *shard, found []*store.Found) error {
		if s.readBreaker.Open() || s.writeBreaker.Open() {
			return store.ErrDown
		}
		sendErr, err := s.leases.Do(ctx, lease{found, holder, millis(ttl)}, len(found))
		err = cmp.Or(err, sendErr)
		s.writeBreaker.Note(s.fault(err))
		s.sweepIfFull(ctx, err)
		return err
	})
}

// sendLeases sends a SET NX for each key and then reads them all, in one round trip. It
// uses the shared client, where a server that holds writes back holds up no read. That is
// good enough for a ticket, but an entry that it finds is read again.
func (s *shard) sendLeases(ctx context.Context, leases []lease) []error {
	checked, err := s.guard.Current(ctx)
	if err != nil {
		return slices.Repeat([]error{err}, len(leases))
	}
	calls, names := make([]runner.Call, 0, len(leases)+2), make([]string, 0, len(leases))
	for _, l := range leases {
		args := []string{l.holder, "NX", "GET", "PX", l.millis}
		for _, f := range l.found {
			names = append(names, s.entryPrefix+keyOf(f))
			calls = append(calls, runner.Call{Command: "SET", Keys: []string{s.leasePrefix + keyOf(f)}, Args: args, Repeatable: true})
		}
	}
	calls = append(calls, runner.Call{Command: "MGET", Keys: s.keys[1:], Args: names, Repeatable: true})
	if s.needsTime() {
		calls = append(calls, runner.Call{Command: "TIME"})
	}
	asked := len(calls)
	if checked.Skew > 0 {
		calls = append(calls, s.shortenLeases(leases)...)
	}
	replies := s.run.DoAll(ctx, calls)[:asked]
	sets, errs := replies[:len(names)], make([]error, len(leases))
	err = s.readAfterLeases(ctx, checked, leases, replies[len(names):])
	for i, l := range leases {
		errs[i] = err
		for _, f := range l.found {
			holder, _ := sets[0].Message.ToString()
			if f.Leased = holder == "" || holder == l.holder; !f.Leased {
				f.Holder = holder
			}
			errs[i], sets = cmp.Or(errs[i], sets[0].Err), sets[1:]
		}
	}
	return errs
}

// shortenLeases is for a server whose clock has gone back. A lease from before that, which
// its holder never ended, would keep a key's readers waiting until the clock has caught up.
func (s *shard) shortenLeases(leases []lease) (calls []runner.Call) {
	for _, l := range leases {
		for _, f := range l.found {
			calls = append(calls, runner.Call{Command: "PEXPIRE", Keys: []string{s.leasePrefix + keyOf(f)}, Args: []string{l.millis, "LT"}, Repeatable: true})
		}
	}
	return calls
}

// readAfterLeases takes the replies to the MGET and to any TIME.
func (s *shard) readAfterLeases(ctx context.Context, checked *epoch.Checked, leases []lease, replies []runner.Reply) error {
	values, _ := replies[0].Message.ToArray()
	if len(values) == 0 {
		return cmp.Or(replies[0].Err, errReply)
	}
	text, _ := values[0].ToString()
	state, err := epoch.Parse(text)
	if err != nil {
		return err
	}
	if state.ID != checked.ID {
		_, err := s.guard.Recheck(ctx, checked.ID)
		return cmp.Or(err, epoch.ErrChanged)
	}
	s.guard.Observe(state.Clock)
	var now *rueidis.RedisMessage
	if len(replies) > 1 && replies[1].Err == nil && !replies[0].Resent && !replies[1].Resent {
		now = &replies[1].Message // alone, it could have gone to any node
	}
	moment, again := s.moment(&state, now), read{details: true, tickets: true}
	for _, l := range leases {
		for _, f := range l.found {
			*f = store.Found{Ticket: store.Ticket{Key: keyOf(f), Moment: moment}}
			if values = values[1:]; !values[0].IsNil() {
				again.found = append(again.found, f)
			}
		}
	}
	if len(again.found) == 0 {
		return nil
	}
	return s.sendReads(ctx, []read{again})[0]
}

// Renew implements store.Backend. It does not look at who holds a lease: at worst, a
// caller whose own has lapsed costs the next holder a second load.
func (e *Engine) Renew(ctx context.Context, keys []string, ttl time.Duration) error {
	v, err := e.current()
	if err != nil {
		return err
	}
	call := runner.Call{Command: "UNLINK", Repeatable: true}
	if ttl > 0 {
		call.Command, call.Args = "PEXPIRE", []string{millis(ttl)}
	}
	return scatter(v, keys, func(key string) string { return key }, func(s *shard, keys []string) error {
		if s.writeBreaker.Open() {
			return store.ErrDown
		}
		calls := slices.Repeat([]runner.Call{call}, len(keys))
		for i, key := range keys {
			calls[i].Keys = []string{s.leasePrefix + key}
		}
		var err error
		for _, reply := range e.run.DoAll(ctx, calls) {
			err = cmp.Or(err, reply.Err)
		}
		s.writeBreaker.Note(err)
		return err
	})
}
