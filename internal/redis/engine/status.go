package engine

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"sync"
	"time"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/backoff"
	"github.com/tagevict/tagevict/internal/redis/keyname"
	"github.com/tagevict/tagevict/internal/redis/runner"
)

// refreshInterval is how often the record is renewed and the policy read.
const refreshInterval = 2 * time.Second

var (
	// whileOffline spaces out the refreshes until the server first answers.
	whileOffline = backoff.Policy{First: 20 * time.Millisecond, Max: 500 * time.Millisecond}

	startScript = runner.Load("store/start.lua")

	// errRecordAway marks a Cluster that answers, but not for the record's slot.
	// Its other nodes can be used meanwhile.
	errRecordAway = errors.New("the record's node does not answer")
)

// Status is what the engine found at its last refresh.
type Status struct {
	Shards   int  // how many; see keyname.Layout
	Recorded bool // Redis holds the record of format and layout
	Verified bool // tag-set reads are verified

	// Policy is the servers' maxmemory-policy, the most dangerous one if they
	// differ, or "" if it cannot be read.
	Policy string

	// NeedsRepair says that the namespace has run under an allkeys policy
	// since its last repair.
	NeedsRepair bool

	// Emulated says that the server is miniredis.
	Emulated bool
}

// state is never changed once it is stored. Its times are the server's, in
// microseconds.
type state struct {
	Status
	refusal error // why the engine cannot be used

	online    bool // the server has answered at least once
	supported bool // it has passed checkServer
	confirmed bool // the last record that the engine saw had its layout

	nodes    evictions
	now      int64 // when the record was last read, or 0
	evicting int64 // when tag sets could last be evicted, or 0; kept in case the record is lost
	repaired int64 // when the last complete repair began
}

// Status returns what the engine found at its last refresh.
func (e *Engine) Status() Status { return e.state.Load().Status }

// firstRefresh returns why the engine cannot be opened.
func (e *Engine) firstRefresh(ctx context.Context) error {
	initial := &state{Status: Status{Shards: 1}}
	if e.run.Cluster() {
		initial.Shards = cmp.Or(e.config.Shards, keyname.ClusterShards)
	}
	initial.Verified = e.mustVerify(initial)
	e.state.Store(initial)
	e.keepsRecord.Store(!e.config.Attach && !e.config.ReadOnly)

	switch err := e.refresh(ctx, refreshOptions{create: e.keepsRecord.Load()}); {
	case err == nil, errors.Is(err, errRecordAway):
		return nil
	case e.config.StartOffline && (errors.Is(err, tagevict.ErrUnavailable) || errors.Is(err, context.DeadlineExceeded)):
		e.config.Logger.WarnContext(ctx, "tagevict: the store starts offline", "namespace", e.config.Namespace, "error", err)
		return nil
	default:
		return err
	}
}

// keepRefreshing returns a function that stops the refreshes and waits for them.
func (e *Engine) keepRefreshing() (stop func()) {
	ctx, cancel := context.WithCancel(context.Background())
	var wg sync.WaitGroup
	wg.Go(func() {
		e.awaitServer(ctx)
		for backoff.Sleep(ctx, refreshInterval) {
			// Callers meet an outage or a refusal themselves, and report it.
			if err := e.refresh(ctx, refreshOptions{create: e.keepsRecord.Load()}); err != nil && ctx.Err() == nil {
				e.config.Logger.DebugContext(ctx, "tagevict: cannot renew the record", "namespace", e.config.Namespace, "error", err)
			}
		}
	})
	return func() {
		cancel()
		wg.Wait()
	}
}

// awaitServer returns once a store that started offline has checked its server.
func (e *Engine) awaitServer(ctx context.Context) {
	reported := false
	for retry := 0; !e.state.Load().online && whileOffline.Wait(ctx, retry); retry++ {
		switch err := e.refresh(ctx, refreshOptions{create: e.keepsRecord.Load()}); {
		case e.state.Load().online:
			e.config.Logger.InfoContext(ctx, "tagevict: the store is online", "namespace", e.config.Namespace)
		case !reported && ctx.Err() == nil && !errors.Is(err, tagevict.ErrUnavailable):
			reported = true
			e.config.Logger.ErrorContext(ctx, "tagevict: the server is back, but the store cannot use it", "namespace", e.config.Namespace, "error", err)
		}
	}
}

type refreshOptions struct {
	create   bool  // make the record if it is missing
	repaired int64 // when a repair that has just ended began
}

// refresh reads the eviction policy and the record, renews the record, and
// chooses the read mode.
func (e *Engine) refresh(ctx context.Context, options refreshOptions) error {
	nodes, err := e.readEvictions(ctx)
	before, after, err := e.updateState(ctx, nodes, err, options)

	if e.bus != nil && mayHoldStale(before, after) {
		e.bus.Notify(tagevict.Notice{All: true})
	}
	if err == nil && options.create {
		e.copyRecord(ctx, after.Shards)
		if !before.online && e.config.HoldOff > 0 {
			e.startLogs(ctx)
		}
	}
	return err
}

// updateState takes the outcome of readEvictions, and replaces the state.
func (e *Engine) updateState(ctx context.Context, nodes evictions, err error, options refreshOptions) (before, after *state, _ error) {
	e.refreshing.Lock()
	defer e.refreshing.Unlock()
	before = e.state.Load()
	s := *before
	if err == nil {
		s.Policy, s.nodes = nodes.policy(), evictions{}
		maps.Copy(s.nodes, before.nodes)
		maps.Copy(s.nodes, nodes)
		err = e.checkNamespace(ctx, &s, nodes.changedAndBack(before.nodes), options)
	}
	switch {
	case s.online:
	case err == nil, errors.Is(err, errRecordAway):
		s.online, s.refusal = true, nil
	case errors.Is(err, context.DeadlineExceeded):
		s.refusal = fmt.Errorf("%w: no answer since the store was opened", tagevict.ErrUnavailable)
	default:
		s.refusal = err
	}
	s.NeedsRepair = s.evicting > 0
	s.Verified = e.mustVerify(&s)
	e.state.Store(&s)
	return before, &s, err
}

// checkNamespace is the part of a refresh that needs the record's node.
func (e *Engine) checkNamespace(ctx context.Context, s *state, policyFlipped bool, options refreshOptions) (err error) {
	evicts := e.kind.hurtByEviction() && (EvictsAnyKey(s.Policy) || policyFlipped)
	if evicts && !EvictsAnyKey(s.Policy) && !s.NeedsRepair {
		e.config.Logger.WarnContext(ctx, "tagevict: the eviction policy may have changed and changed back; run tagctl prune", "namespace", e.config.Namespace)
	}
	if !s.supported {
		s.Emulated, err = e.checkServer(ctx)
		if s.supported = err == nil; errors.Is(err, tagevict.ErrUnsupported) {
			s.refusal = err
		}
	}
	if err == nil {
		err = e.renewRecord(ctx, s, evicts, options)
	}
	if err != nil && evicts {
		s.evicting = max(s.evicting, s.now, s.repaired, 1) // recorded when the record is back
	}
	if !e.run.Cluster() || !errors.Is(err, tagevict.ErrUnavailable) {
		return err
	}
	if !s.online {
		if err := e.inferLayout(ctx, s); err != nil {
			return err
		}
	}
	return fmt.Errorf("%w: %w", errRecordAway, err)
}

func (e *Engine) mustVerify(s *state) bool {
	unknown := s.Policy == "" || s.now == 0
	return e.kind.hurtByEviction() && (e.config.ReadMode == ReadVerified || e.config.ReadMode == ReadAuto && (unknown || s.NeedsRepair))
}

// mayHoldStale reports whether memory tiers may have copied entries that a purge
// has missed: plain reads met evicted tag sets, whether or not a repair has
// followed, or the namespace has turned out to have another layout.
func mayHoldStale(before, after *state) bool {
	return !before.Verified && (after.Verified || after.repaired != before.repaired) || before.refusal == nil && after.refusal != nil
}

// startLogs starts the purge logs, from which a hold-off counts. Where that
// fails, the first ticket does it.
func (e *Engine) startLogs(ctx context.Context) {
	var calls []runner.Call
	for _, i := range e.Shards() {
		calls = append(calls, runner.Call{Script: startScript, Keys: e.shards[i].keys, Args: []string{nonce()}, Repeatable: true})
	}
	e.run.DoAll(ctx, calls)
}

// Repair runs pass, which must delete every entry that is missing from one of
// its sets. If the policy is known to be safe before and after, reads need no
// longer be verified.
func (e *Engine) Repair(ctx context.Context, pass func() error) error {
	if err := e.refresh(ctx, refreshOptions{}); err != nil {
		return err
	}
	before := e.state.Load()
	if err := pass(); err != nil {
		return err
	}
	if before.Policy == "" || EvictsAnyKey(before.Policy) || !before.NeedsRepair {
		return nil
	}
	return e.refresh(ctx, refreshOptions{create: true, repaired: before.now})
}
