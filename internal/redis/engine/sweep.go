package engine

import (
	"context"
	"errors"
	"math/rand/v2"
	"sync/atomic"

	"github.com/tagevict/tagevict/internal/redis/runner"
	"github.com/tagevict/tagevict/internal/store"
)

const (
	// A shard is swept once for this many new memberships, and more rarely after a
	// sweep that found no dead ones.
	sweepEvery      = 250
	sweepCleanEvery = 750

	// A sweep that keeps finding dead members examines at least sweepMembers. When
	// two in three are dead, it then removes twice as many as were added.
	sweepMembers = 3 * sweepEvery

	// maxSweepSteps is enough for that with the longest keys and lists of tags.
	maxSweepSteps = 64
)

var sweepScript = runner.Load("tagset/sweep.lua")

// sweepSchedule decides which of a shard's writes sweep.
type sweepSchedule struct {
	// unswept counts the new memberships since the last sweep. It starts at
	// random, so a process that writes once and exits does its share on average.
	unswept atomic.Int64
	clean   atomic.Bool // the last sweep found no dead member
	full    atomic.Bool // a call that a full server refused is sweeping
}

// due reports whether the caller is to sweep. It says so to only one caller.
func (s *sweepSchedule) due() bool {
	every := int64(sweepEvery)
	if s.clean.Load() {
		every = sweepCleanEvery
	}
	for n := s.unswept.Load(); n >= every; n = s.unswept.Load() {
		if s.unswept.CompareAndSwap(n, n-every) {
			return true
		}
	}
	return false
}

// sweepAfter runs the sweeps that are due once writes have added memberships. The
// writer waits for them, so the index cannot grow faster than it is swept. A sweep
// that fails does not fail the writes.
func (s *shard) sweepAfter(ctx context.Context, writes []*write, added int64) {
	if added == 0 {
		return
	}
	s.sweeps.unswept.Add(added)
	for ctx.Err() == nil && s.sweeps.due() {
		var tag string
		if tags := writes[rand.IntN(len(writes))].tags; len(tags) > 0 {
			tag = tags[rand.IntN(len(tags))]
		}
		if s.sweep(ctx, tag, maxSweepSteps) != nil {
			return
		}
	}
}

// sweepIfFull sweeps if err says that a full server refused a call. Otherwise only
// writes sweep, and dead members may be all that fills the server.
func (s *shard) sweepIfFull(ctx context.Context, err error) {
	if errors.Is(err, store.ErrFull) && s.config.Kind == TagSets && s.sweeps.full.CompareAndSwap(false, true) {
		defer s.sweeps.full.Store(false)
		_ = s.sweep(ctx, "", 1) // the caller has an error to report already
	}
}

// sweep runs one sweep, in at most that many steps. tag was just written to.
func (s *shard) sweep(ctx context.Context, tag string, steps int) error {
	call := runner.Call{Script: sweepScript, Keys: s.keys, Args: []string{"", tag}, Repeatable: true}
	for step, done := 0, int64(0); step < steps && done < sweepMembers; step++ {
		msg, err := s.run.Do(ctx, call)
		if err != nil {
			return err
		}
		counts, err := msg.AsIntSlice()
		if err != nil || len(counts) != 3 {
			return errReply
		}
		examined, removed, progress := counts[0], counts[1], counts[2]
		s.examined.Add(ctx, int(examined))
		s.swept.Add(ctx, int(removed))
		if step == 0 && examined > 0 {
			s.sweeps.clean.Store(removed == 0)
		}
		if progress < 0 || removed == 0 {
			break
		}
		done += progress
	}
	return nil
}
