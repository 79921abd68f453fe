package engine

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/tagevict/tagevict/internal/limits"
	"github.com/tagevict/tagevict/internal/redis/epoch"
	"github.com/tagevict/tagevict/internal/redis/keyname"
	"github.com/tagevict/tagevict/internal/redis/purgehistory"
	"github.com/tagevict/tagevict/internal/redis/runner"
	"github.com/tagevict/tagevict/internal/store"
)

// Each shard's state names the namespace's layout, and the shard refuses a caller that
// has another. Where states disagree, the newest layout holds:
//
//  1. The first shard is in every layout, so a purge that succeeds had the present one.
//  2. No one reads under a state before having looked for older layouts and removed them.
//  3. A store that finds its shard's state gone makes a new one, and then looks for
//     newer layouts before it reads.

var layoutScript = runner.Load("store/layout.lua")

// survey is the states of all the shards that a namespace can have.
type survey struct {
	states []epoch.State // zero for one that is missing or out of reach
	errs   []error
	newest keyname.Layout // zero if there is none
}

// survey fails only if no shard answers, or if one has another format.
func (e *Engine) survey(ctx context.Context) (s survey, err error) {
	calls, run := make([]runner.Call, 1), e.run
	if e.run.Cluster() {
		calls, run = make([]runner.Call, store.MaxShards), runner.New(e.run.Client(), e.config.Timeout/2) // a node may be down
	}
	for i := range calls {
		calls[i] = runner.Call{Command: "GET", Keys: []string{epoch.Key(string(e.space.Shard(i)))}, Repeatable: true}
	}
	for _, reply := range run.DoAll(ctx, calls) {
		text, _ := reply.Message.ToString()
		state, err := epoch.Parse(text)
		if err != nil && reply.Err == nil { // the text of an error is no state
			return s, err
		}
		if layout := keyname.ParseLayout(state.Layout); layout.After(s.newest) {
			s.newest = layout
		}
		s.states, s.errs = append(s.states, state), append(s.errs, reply.Err)
	}
	if !slices.Contains(s.errs, nil) {
		return s, s.errs[0]
	}
	return s, nil
}

// discover follows the newest layout.
func (e *Engine) discover(ctx context.Context) error {
	s, err := e.survey(ctx)
	if err != nil {
		return err
	}
	return e.follow(ctx, s)
}

// follow removes the states of older layouts, and then uses the newest.
func (e *Engine) follow(ctx context.Context, s survey) error {
	select {
	case e.discovering <- struct{}{}:
		defer func() { <-e.discovering }()
	case <-ctx.Done():
		return ctx.Err()
	}
	old := e.view.Load()
	// A writer restores a layout that Redis has lost. A reader can only follow.
	if old.layout.After(s.newest) && (!e.config.ReadOnly || s.newest == keyname.Layout{}) {
		s.newest = old.layout
	}
	for i, state := range s.states {
		if state.ID != "" && state.Layout != s.newest.String() {
			if err := e.relayout(ctx, i, state.Layout, s.newest); err != nil {
				return err
			}
		}
	}
	v := old
	if s.newest != old.layout {
		v = e.newView(s.newest)
		var prefixes []string
		for _, shard := range v.shards {
			prefixes = append(prefixes, string(shard.name))
		}
		e.bus.SetShards(prefixes)
		e.view.Store(v)
		e.bus.Notify(store.Notice{All: true})
		e.tasks.Go(old.close)
	}
	for _, shard := range v.shards {
		if shard.index < len(s.states) {
			shard.confirmed.Store(&s.states[shard.index].ID)
		}
	}
	return nil
}

// relayout takes a shard out of a layout, unless someone else has.
func (e *Engine) relayout(ctx context.Context, index int, from string, to keyname.Layout) error {
	if e.config.ReadOnly {
		return epoch.ErrChanged
	}
	args := []string{epoch.LayoutID(from), ""}
	if slices.Contains(to.Shards(), index) {
		args[1] = to.String()
	}
	_, err := e.run.Do(ctx, runner.Call{Script: layoutScript, Keys: epoch.ScriptKeys(string(e.space.Shard(index))), Args: args, Repeatable: true})
	if epoch.IsStale(err) {
		return nil
	}
	return err
}

// confirm refuses a state unless v is still the newest layout.
func (s *shard) confirm(ctx context.Context, v *view, state epoch.State) error {
	if seen := s.confirmed.Load(); seen != nil && *seen == state.ID {
		return nil
	}
	if err := s.discover(ctx); err != nil {
		return err
	}
	if s.view.Load() != v {
		return epoch.ErrChanged
	}
	return nil
}

// Plan returns the layout that a reshard to so many shards would give. With 0, it has
// as few as spread evenly over the present primaries.
func (e *Engine) Plan(ctx context.Context, shards int) (keyname.Layout, error) {
	generation := e.view.Load().layout.Generation + 1
	switch {
	case shards < 0 || shards > store.MaxShards:
		return keyname.Layout{}, &limits.Error{What: "shards", Limit: "from 1 to 32", Got: fmt.Sprint(shards)}
	case e.run.Cluster():
		owners, err := e.Owners(ctx)
		return keyname.Spread(generation, owners, shards), err
	case shards > 1:
		return keyname.Layout{}, &limits.Error{What: "shards", Limit: "1 on a single server", Got: fmt.Sprint(shards)}
	}
	return keyname.Even(generation, 1), nil
}

// Owners returns the address of the primary that each possible shard of a Cluster is on,
// or "" for one whose slot has none.
func (e *Engine) Owners(ctx context.Context) (owners [store.MaxShards]string, err error) {
	msg, err := e.run.Do(ctx, runner.Call{Command: "CLUSTER", Args: []string{"SLOTS"}, Repeatable: true})
	ranges, _ := msg.ToArray()
	for _, r := range ranges {
		fields, _ := r.ToArray()
		if len(fields) < 3 {
			return owners, errReply
		}
		first, _ := fields[0].AsInt64()
		last, _ := fields[1].AsInt64()
		node, _ := fields[2].ToArray()
		for i := range owners {
			if slot := int64(keyname.Slot(i)); first <= slot && slot <= last && len(node) > 1 {
				host, _ := node[0].ToString()
				port, _ := node[1].AsInt64()
				owners[i] = fmt.Sprintf("%s:%d", host, port)
			}
		}
	}
	return owners, err
}

// Reshard gives the namespace a layout from Plan, while stores are using it. All its
// entries are lost, and are then deleted. progress is as in store.Change.
func (e *Engine) Reshard(ctx context.Context, layout keyname.Layout, progress func(removed int)) (removed int, err error) {
	if e.config.ReadOnly {
		return 0, store.ErrReadOnly
	}
	s, err := e.survey(ctx)
	if err = cmp.Or(err, cmp.Or(s.errs...)); err != nil {
		return 0, fmt.Errorf("reshard: every primary must answer: %w", err)
	}
	if s.newest.Generation >= layout.Generation {
		return 0, errors.New("reshard: someone else has changed the shards meanwhile")
	}
	s.newest = layout
	if err = e.follow(ctx, s); err == nil {
		removed, err = e.clean(ctx, progress)
		e.history.Add(ctx, purgehistory.Change{Kind: purgehistory.Clear, Deleted: removed, Incomplete: err != nil})
	}
	if err != nil {
		return removed, fmt.Errorf("reshard: %w", store.Incomplete(err))
	}
	return removed, nil
}
