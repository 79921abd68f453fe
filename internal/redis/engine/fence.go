package engine

import (
	"github.com/redis/rueidis"

	"github.com/tagevict/tagevict/internal/redis/epoch"
	"github.com/tagevict/tagevict/internal/store"
)

// The fence keeps a value out if something that it depends on has changed since its
// ticket. Each change moves the shard's clock and logs its tags with that time, and a
// ticket is a reading of the clock. For a value that comes straight from a database,
// that is enough. One that is built from cached entries needs more:
//
//  1. A purge logs its tag on shard A.
//  2. A loader takes a ticket on A, and reads an entry with the tag from shard B.
//  3. The purge reaches B, and returns.
//  4. The loader stores on A a page that is built from the purged entry.
//
// So each step of a purge names a hold, for which such values are still refused
// after it, and a purge is done only if it has got round within its hold.

// needsTime reports whether a ticket needs the server's time beside the clock.
func (s *shard) needsTime() bool { return s.config.HoldOff > 0 || s.hasHold.Load() }

// moment makes a ticket of a state, and of a reply to TIME unless that is nil. Without
// one, holds and hold-offs seem longer than they are.
func (s *shard) moment(state *epoch.State, now *rueidis.RedisMessage) store.Moment {
	m := store.Moment{Epoch: state.ID, Clock: state.Clock, Time: state.Clock, Hold: state.Hold}
	if now != nil {
		if parts, _ := now.AsIntSlice(); len(parts) == 2 {
			m.Time = max(m.Time, parts[0]*1e6+parts[1]+state.Skew)
		}
	}
	if s.settled.Load() == state.Clock {
		m.Hold = 0
	}
	return m
}

// since returns the time after which nothing that w depends on may have been logged.
func (s *shard) since(w *write) int64 {
	reach := s.config.HoldOff.Microseconds()
	if w.derived {
		reach = max(reach, w.ticket.Hold)
	}
	return min(w.ticket.Clock, w.ticket.Time-reach)
}

// refusal completes the cause that the write script gives, from the time that it found.
func (s *shard) refusal(w *write, cause store.Verdict, logged int64) store.Verdict {
	switch {
	case logged > w.ticket.Clock:
		return cause
	case logged <= w.ticket.Time-s.config.HoldOff.Microseconds():
		return store.Held
	case cause == store.LogTrimmed:
		return cause
	}
	return store.HeldOff
}
