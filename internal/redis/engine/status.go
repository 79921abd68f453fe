package engine

import (
	"cmp"
	"context"

	"github.com/tagevict/tagevict/internal/redis/epoch"
	"github.com/tagevict/tagevict/internal/redis/index"
	"github.com/tagevict/tagevict/internal/redis/keyname"
	"github.com/tagevict/tagevict/internal/store"
)

// Status is what the engine found at its last checks.
type Status struct {
	Layout   keyname.Layout
	Verified bool // some shard's reads are verified

	// Policy is the maxmemory-policy of the shards' servers, the most dangerous one if they
	// differ, or "" if it cannot be read.
	Policy string

	// NeedsRepair says that the namespace has run under an allkeys policy since its last
	// repair.
	NeedsRepair bool

	// Emulated says that the server is miniredis.
	Emulated bool

	// Live has the indexes of the shards whose entries can be read. A read-only engine
	// leaves out one that has gone back in time, until a writer has begun its next epoch.
	Live []int
}

// Status returns what the engine found at its last checks.
func (e *Engine) Status() (status Status) {
	v := e.view.Load()
	status.Layout = v.layout
	for i, s := range v.shards {
		checked := s.guard.Last()
		if policy := checked.Server.Policy(); i == 0 || !epoch.EvictsAnyKey(status.Policy) && (policy == "" || epoch.EvictsAnyKey(policy)) {
			status.Policy = policy
		}
		status.Verified = status.Verified || s.verified.Load()
		status.NeedsRepair = status.NeedsRepair || checked.Evicting > 0
		status.Emulated = status.Emulated || checked.Server.Emulated
		if !checked.Void {
			status.Live = append(status.Live, s.index)
		}
	}
	return status
}

// Check asks every shard now, and returns the status.
func (e *Engine) Check(ctx context.Context) (Status, error) {
	err := e.route(ctx, func(v *view) error {
		return cmp.Or(eachShard(v.shards, func(_ int, s *shard) error { return s.check(ctx) })...)
	})
	return e.Status(), err
}

// Index returns the shards that were live at the last checks, for listings. A nil engine
// has an empty one.
func (e *Engine) Index() index.Index {
	if e == nil {
		return index.Index{}
	}
	status := e.Status()
	return index.Index{
		Runner: e.run, Space: e.space, Shards: status.Live,
		Lazy: e.config.Kind == Lazy, ReadOnly: e.config.ReadOnly, Emulated: status.Emulated, Verified: status.Verified,
	}
}

func (e *Engine) scriptKeys(shard int) []string {
	return epoch.ScriptKeys(string(e.space.Shard(shard)))
}

// Repair deletes what earlier epochs have left, and runs pass, which must delete every
// entry that is missing from one of its sets. If no set can have been evicted meanwhile,
// reads need no longer be verified.
func (e *Engine) Repair(ctx context.Context, pass func() error) error {
	v, err := e.current()
	if err == nil && e.config.ReadOnly {
		err = store.ErrReadOnly
	}
	if err == nil {
		_, err = e.Check(ctx)
	}
	if err != nil {
		return err
	}
	before := make([]*epoch.Checked, len(v.shards))
	for i, s := range v.shards {
		before[i] = s.guard.Last()
	}
	if _, err := e.cleanEntries(ctx, v, nil); err != nil {
		return err
	}
	if err := pass(); err != nil {
		return err
	}
	return cmp.Or(eachShard(v.shards, func(i int, s *shard) error {
		checked, err := s.guard.Repaired(ctx, before[i])
		if err == nil {
			s.noteState(checked, &checked.State)
		}
		return err
	})...)
}
