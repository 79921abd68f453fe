package engine

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"sync"
	"time"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/redis/entry"
	"github.com/tagevict/tagevict/internal/redis/keyname"
	"github.com/tagevict/tagevict/internal/redis/runner"
)

// lookInterval is how often the record is renewed and the policy read.
const lookInterval = 2 * time.Second

var (
	recordScript = runner.Load("store/record.lua")
	startScript  = runner.Load("store/start.lua")

	// errRecordAway marks a Cluster that answers, but not for the record's slot.
	errRecordAway = errors.New("the record's node does not answer")
)

// Status is what the engine found at its last look.
type Status struct {
	Shards   int  // 1 or keyname.ClusterShards
	Recorded bool // Redis holds the record of format and layout
	Verified bool // tag-set reads are verified

	// Policy is the servers' maxmemory-policy, the most dangerous one if they
	// differ, or "" if it cannot be read.
	Policy string

	// NeedsRepair says that the namespace has run under an allkeys policy
	// since its last repair.
	NeedsRepair bool

	// Emulated says that the server is miniredis or the like.
	Emulated bool
}

type state struct {
	Status
	refusal  error // the record disagrees with this engine
	evicting int64 // what to record again if the record is lost, or 0
	now      int64 // the server's time at the look, in microseconds
}

// Status returns what the engine found at its last look.
func (e *Engine) Status() Status { return e.state.Load().Status }

func (e *Engine) firstLook(ctx context.Context) error {
	initial := &state{Status: Status{Shards: 1}}
	if e.run.Cluster() {
		initial.Shards = keyname.ClusterShards
	}
	e.state.Store(initial)
	e.writes.Store(!e.config.Attach && !e.config.ReadOnly)

	// The other nodes of a Cluster can be served while the record's is down.
	err := e.look(ctx, lookOptions{first: true, create: e.writes.Load()})
	switch {
	case errors.Is(err, errRecordAway):
		return nil
	case errors.Is(err, tagevict.ErrUnsupported):
		return fmt.Errorf("need Redis 7.0 or later, or Valkey, with Lua scripts: %w", err)
	case err != nil:
		return err
	}
	if e.config.HoldOff > 0 && e.writes.Load() {
		calls := make([]runner.Call, e.Status().Shards)
		for i := range calls {
			calls[i] = runner.Call{Script: startScript, Keys: e.shards[i].keys, Args: []string{nonce()}, Repeatable: true}
		}
		e.run.DoAll(ctx, calls) // where this fails, the first ticket starts the log
	}
	return nil
}

func (e *Engine) startLooking() {
	ctx, cancel := context.WithCancel(context.Background())
	var wg sync.WaitGroup
	wg.Go(func() {
		ticker := time.NewTicker(lookInterval)
		defer ticker.Stop()
		for {
			select {
			case <-ctx.Done():
				return
			case <-ticker.C:
			}
			// Callers meet an outage or a refusal themselves, and report it.
			if err := e.look(ctx, lookOptions{create: e.writes.Load()}); err != nil && ctx.Err() == nil {
				e.config.Logger.DebugContext(ctx, "tagevict: cannot renew the record", "namespace", e.config.Namespace, "error", err)
			}
		}
	})
	e.stopLook = func() {
		cancel()
		wg.Wait()
	}
}

type lookOptions struct {
	first    bool  // the engine remembers nothing
	create   bool  // make the record if it is missing
	repaired int64 // when a repair that has just ended began
}

// look reads the eviction policy and the record, renews the record, and chooses
// the read mode.
func (e *Engine) look(ctx context.Context, options lookOptions) error {
	policy, answered := e.readPolicy(ctx)
	e.looking.Lock()
	defer e.looking.Unlock()
	next := *e.state.Load()
	if answered {
		next.Policy = policy
	}
	err := e.renewRecord(ctx, &next, options)
	if err != nil && answered && e.run.Cluster() && errors.Is(err, tagevict.ErrUnavailable) {
		err = fmt.Errorf("%w: %w", errRecordAway, err)
	}
	if err != nil && e.kind.hurtByEviction() && evictsAnything(next.Policy) {
		next.evicting = max(next.evicting, next.now, 1) // recorded when the record is back
	}
	next.NeedsRepair = next.evicting > 0
	unsure := next.Policy == "" || next.now == 0
	next.Verified = e.kind.hurtByEviction() && (e.config.ReadMode == ReadVerified ||
		e.config.ReadMode == ReadAuto && (unsure || next.NeedsRepair))
	e.state.Store(&next)
	return err
}

func (e *Engine) renewRecord(ctx context.Context, s *state, options lookOptions) error {
	evicts := e.kind.hurtByEviction() && evictsAnything(s.Policy)
	if options.first && !evicts {
		evicts = e.recordWasEvicted(ctx)
	}
	if !evicts && s.Policy == "" {
		options.repaired = 0
	}
	mode, evicting := "update", strconv.FormatInt(s.evicting, 10)
	if e.config.ReadOnly {
		mode = "read"
	} else if options.create {
		mode = "create"
	}
	if evicts {
		evicting = "now"
	}
	msg, err := e.run.Do(ctx, runner.Call{
		Script: recordScript, Keys: []string{e.space.Record()}, Repeatable: true,
		Args: []string{mode, strconv.Itoa(entry.Version), strconv.Itoa(s.Shards), evicting, strconv.FormatInt(options.repaired, 10)},
	})
	if err != nil {
		return err
	}
	reply, err := msg.AsIntSlice()
	if err != nil || len(reply) != 6 {
		return fmt.Errorf("%w: its scripts give wrong replies", tagevict.ErrUnsupported)
	}
	format, shards, repaired := reply[0], int(reply[1]), reply[3]
	s.Recorded, s.now, s.Emulated, s.refusal = format != 0, reply[4], reply[5] == 0, nil
	if s.evicting = max(s.evicting, reply[2]); evicts {
		s.evicting = max(s.evicting, s.now, repaired)
	}
	if s.evicting < repaired {
		s.evicting = 0
	}

	switch {
	case !s.Recorded:
	case format != entry.Version:
		s.refusal = fmt.Errorf("%w: the namespace has format %d, and this program knows format %d", tagevict.ErrFormat, format, entry.Version)
	case shards == s.Shards:
	case e.config.Attach && (shards == 1 || shards == keyname.ClusterShards):
		s.Shards = shards
	default:
		s.refusal = fmt.Errorf("%w: the namespace is recorded with %d shards, and this client would use %d; all its users must connect alike, as a Cluster or as a single server",
			tagevict.ErrFormat, shards, s.Shards)
	}
	return s.refusal
}

// recordWasEvicted reports a namespace that has tags and no record, on a server
// that has evicted keys: the policy that did it may have been changed since.
func (e *Engine) recordWasEvicted(ctx context.Context) bool {
	if !e.kind.hurtByEviction() || !e.hasEvicted(ctx) {
		return false
	}
	replies := e.run.DoAll(ctx, []runner.Call{
		{Command: "EXISTS", Keys: []string{e.space.Record()}, Repeatable: true},
		{Command: "EXISTS", Keys: []string{e.shards[0].name.Registry()}, Repeatable: true},
	})
	record, _ := replies[0].Message.AsInt64()
	registry, _ := replies[1].Message.AsInt64()
	return replies[0].Err == nil && record == 0 && registry == 1
}

// Repair runs pass, which must delete every entry that is missing from one of
// its sets. If the policy is known to be safe before and after, reads need no
// longer be verified.
func (e *Engine) Repair(ctx context.Context, pass func() error) error {
	if err := e.look(ctx, lookOptions{}); err != nil {
		return err
	}
	before := e.state.Load()
	if err := pass(); err != nil {
		return err
	}
	if before.Policy == "" || evictsAnything(before.Policy) || !before.NeedsRepair {
		return nil
	}
	return e.look(ctx, lookOptions{create: true, repaired: before.now})
}
