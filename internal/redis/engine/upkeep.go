package engine

import (
	"cmp"
	"context"
	"slices"
	"strconv"
	"time"

	"github.com/tagevict/tagevict/internal/backoff"
	"github.com/tagevict/tagevict/internal/redis/epoch"
	"github.com/tagevict/tagevict/internal/redis/index"
	"github.com/tagevict/tagevict/internal/redis/keyname"
	"github.com/tagevict/tagevict/internal/redis/runner"
	"github.com/tagevict/tagevict/internal/store"
)

var (
	upkeepScript = runner.Load("store/upkeep.lua")
	cleanScript  = runner.Load("store/clean.lua")

	// whileOffline spaces out the tries until the server first answers.
	whileOffline = backoff.Policy{First: 20 * time.Millisecond, Max: 500 * time.Millisecond}
)

// maintainRegularly runs until the engine is closed.
func (e *Engine) maintainRegularly() {
	ctx := e.tasks.Context()
	e.awaitServer(ctx)
	for backoff.Sleep(ctx, epoch.CheckEvery) {
		// Callers meet an outage themselves, and report it.
		err := e.route(ctx, func(v *view) error {
			errs := eachShard(v.shards, func(_ int, s *shard) error { return s.maintain(ctx, "claim") })
			return errs[max(slices.IndexFunc(errs, e.outdated), 0)]
		})
		if err != nil && ctx.Err() == nil {
			e.config.Logger.DebugContext(ctx, "tagevict: cannot check the server", "namespace", e.config.Namespace, "error", err)
		}
	}
}

// awaitServer returns once a store that started offline is in use.
func (e *Engine) awaitServer(ctx context.Context) {
	reported := false
	for try := 0; e.offline.Load() != nil && whileOffline.Wait(ctx, try); try++ {
		switch err := e.start(ctx); {
		case err == nil:
			e.config.Logger.InfoContext(ctx, "tagevict: the store is online", "namespace", e.config.Namespace)
		case !reported && ctx.Err() == nil && !unreachable(err):
			reported = true
			e.config.Logger.ErrorContext(ctx, "tagevict: the server is back, but the store cannot use it", "namespace", e.config.Namespace, "error", err)
		}
	}
}

// maintain checks the shard and then sees to its upkeep.
func (s *shard) maintain(ctx context.Context, cleaning string) error {
	if err := s.check(ctx); err != nil || s.config.ReadOnly {
		return err
	}
	return s.upkeep(ctx, cleaning)
}

func (s *shard) check(ctx context.Context) error {
	checked, err := s.guard.Check(ctx)
	if err == nil {
		s.noteState(checked, &checked.State)
	}
	return err
}

// upkeep runs scripts/store/upkeep.lua, whose third argument is cleaning.
func (s *shard) upkeep(ctx context.Context, cleaning string) error {
	checked, err := s.guard.Current(ctx)
	if err != nil {
		return err
	}
	claimed, err := s.sendUpkeep(ctx, checked.ID, cleaning)
	if claimed && s.cleaning.CompareAndSwap(false, true) {
		s.tasks.Go(func() {
			defer s.cleaning.Store(false)
			_, _ = s.clean(s.tasks.Context(), nil) // after a failure, the claim lapses and is made again
		})
	}
	return s.recheck(ctx, checked.ID, err)
}

func (s *shard) sendUpkeep(ctx context.Context, id, cleaning string) (claimed bool, err error) {
	args := []string{id, micros(s.config.HoldOff), cleaning, strconv.Itoa(s.config.WaitReplicas)}
	msg, err := s.run.Do(ctx, runner.Call{Script: upkeepScript, Keys: s.keys, Args: args, Repeatable: true})
	reply, _ := msg.AsIntSlice()
	if len(reply) != 3 {
		return false, cmp.Or(err, errReply)
	}
	s.guard.Observe(reply[0])
	s.othersWait.Store(reply[2])
	return reply[1] == 1, nil
}

// clean deletes the entries of earlier epochs and layouts, and then their memberships. It
// scans the keyspace. progress, unless it is nil, gets the entries deleted so far.
func (e *Engine) clean(ctx context.Context, progress func(removed int)) (removed int, err error) {
	if _, err := e.Check(ctx); err != nil {
		return 0, err
	}
	v := e.view.Load()
	ids := make([]string, len(v.shards))
	for i, s := range v.shards {
		ids[i] = s.guard.Last().ID
	}
	if removed, err = e.cleanEntries(ctx, v, progress); err != nil {
		return removed, err
	}
	if err = e.everUsed(v).Tidy(ctx); err != nil {
		return removed, err
	}
	for i, s := range v.shards {
		_, _ = s.sendUpkeep(ctx, ids[i], "done") // if not, it is done again
	}
	return removed, nil
}

func (e *Engine) cleanEntries(ctx context.Context, v *view, progress func(removed int)) (removed int, err error) {
	err = e.everUsed(v).Scan(ctx, keyname.Entries, func(shard int, keys []string) error {
		msg, err := e.run.Do(ctx, runner.Call{Script: cleanScript, Keys: e.scriptKeys(shard), Args: append([]string{""}, keys...), Repeatable: true})
		n, _ := msg.AsInt64()
		if removed += int(n); progress != nil {
			progress(removed)
		}
		return err
	})
	return removed, err
}

// everUsed returns the shards that v or an earlier layout may have had.
func (e *Engine) everUsed(v *view) index.Index {
	x := e.Index()
	if x.Shards = v.layout.Shards(); v.layout.Generation > 1 && e.run.Cluster() {
		x.Shards = keyname.Even(0, store.MaxShards).Shards()
	}
	return x
}
