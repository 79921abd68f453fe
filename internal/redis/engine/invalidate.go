package engine

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/limits"
	"github.com/tagevict/tagevict/internal/redis/entry"
	"github.com/tagevict/tagevict/internal/redis/keyname"
	"github.com/tagevict/tagevict/internal/redis/runner"
	"github.com/tagevict/tagevict/internal/telemetry"
)

const (
	keysPerStep = 500
	tagsPerStep = 100

	// everything is the tag that every entry has, as far as the fence and the
	// lazy store's markers are concerned. No user's tag is empty.
	everything = ""
)

var deleteScript = runner.Load("store/delete.lua")

// purgeState is what an engine's purges share.
type purgeState struct {
	finished, removed *telemetry.Counter
}

func (s *purgeState) init(e *Engine) {
	s.finished = e.telemetry.Counter("tagevict.store.purges", "Purges and clears that finished")
	s.removed = e.telemetry.Counter("tagevict.store.removed", "Entries removed by purges and clears")
}

func (s *purgeState) close() {}

// Invalidate implements tagevict.Store.
func (e *Engine) Invalidate(ctx context.Context, req tagevict.InvalidateRequest) (result tagevict.InvalidateResult, err error) {
	if err := cmp.Or(limits.Keys(req.Keys...), limits.Tags(req.Tags...)); err != nil {
		return result, fmt.Errorf("invalidate: %w", err)
	}
	if req.All {
		result.Removed, err = e.Clear(ctx)
		return result, err
	}
	deleted, deleteErr := e.delete(ctx, req.Keys)
	if deleteErr != nil && !errors.Is(deleteErr, tagevict.ErrIncomplete) {
		return result, deleteErr
	}
	purged, purgeErr := e.Purge(ctx, req.Tags...)
	return tagevict.InvalidateResult{Removed: deleted + purged}, errors.Join(deleteErr, purgeErr)
}

// Purge removes the entries that carry any of the tags.
func (e *Engine) Purge(ctx context.Context, tags ...string) (int, error) {
	return e.PurgeWithProgress(ctx, nil, tags...)
}

// PurgeWithProgress is Purge, and reports the entries removed so far after each
// step.
func (e *Engine) PurgeWithProgress(ctx context.Context, progress func(removed int), tags ...string) (removed int, err error) {
	defer func() {
		if err != nil {
			err = fmt.Errorf("purge %s: %w", describe("tag", tags), err)
		}
	}()
	if err := limits.Tags(tags...); err != nil {
		return 0, err
	}
	if _, err := e.Writable(); err != nil || len(tags) == 0 {
		return 0, err
	}
	return e.observed(ctx, "tagevict.store.purge", func(ctx context.Context) (int, error) {
		p := &purge{Engine: e, progress: progress}
		for batch := range slices.Chunk(limits.Distinct(tags), tagsPerStep) {
			stored := make([]string, len(batch))
			for i, tag := range batch {
				stored[i] = entry.StoredTag(tag)
			}
			if !p.batch(ctx, stored, tagevict.Notice{Tags: batch}, nil) {
				break
			}
		}
		return p.removed, p.err(ctx)
	})
}

// Clear removes every entry.
func (e *Engine) Clear(ctx context.Context) (int, error) { return e.ClearWithProgress(ctx, nil) }

// ClearWithProgress is Clear, and reports the entries removed so far after each
// step.
func (e *Engine) ClearWithProgress(ctx context.Context, progress func(removed int)) (removed int, err error) {
	if _, err = e.Writable(); err == nil {
		removed, err = e.observed(ctx, "tagevict.store.clear", func(ctx context.Context) (int, error) {
			p := &purge{Engine: e, progress: progress}
			if e.config.Kind == Lazy {
				p.batch(ctx, []string{everything}, tagevict.Notice{All: true}, nil)
				return 0, p.err(ctx)
			}
			p.batch(ctx, []string{everything}, tagevict.Notice{All: true}, p.deleteAll)
			if err := p.err(ctx); err != nil || len(p.shards) == 0 {
				return p.removed, err
			}
			// Dropping whole sets would leave an entry that was written
			// meanwhile unpurgeable.
			if _, err := e.Tidy(ctx, nil); err != nil {
				return p.removed, fmt.Errorf("%w: the entries are gone, but not all their memberships: %w", tagevict.ErrIncomplete, err)
			}
			return p.removed, nil
		})
	}
	if err != nil {
		return removed, fmt.Errorf("clear namespace %q: %w", e.config.Namespace, err)
	}
	return removed, nil
}

func (e *Engine) observed(ctx context.Context, name string, work func(context.Context) (int, error)) (int, error) {
	ctx, span := e.telemetry.Start(ctx, name)
	removed, err := work(ctx)
	if err == nil {
		e.purges.finished.Add(ctx, 1)
	}
	e.purges.removed.Add(ctx, removed)
	span.Count("tagevict.removed", removed)
	span.End(err)
	return removed, err
}

// Delete removes the keys' entries.
func (e *Engine) Delete(ctx context.Context, keys ...string) error {
	_, err := e.delete(ctx, keys)
	return err
}

func (e *Engine) delete(ctx context.Context, keys []string) (removed int, err error) {
	defer func() {
		if err != nil {
			err = fmt.Errorf("delete %s: %w", describe("key", keys), err)
		}
	}()
	if err := limits.Keys(keys...); err != nil {
		return 0, err
	}
	status, err := e.Writable()
	if err != nil || len(keys) == 0 {
		return 0, err
	}
	ctx, span := e.telemetry.Start(ctx, "tagevict.store.delete")
	defer func() { span.End(err) }()

	rounds := e.splitKeys(status.Shards, keys, keysPerStep)
	if e.unsure(status) {
		used := e.shardsInUse(ctx, keyname.Entries, keys)
		rounds = slices.Concat(e.splitKeys(1, keys, keysPerStep), e.splitKeys(keyname.ClusterShards, keys, keysPerStep))
		for i := range rounds {
			rounds[i] = slices.DeleteFunc(rounds[i], func(p part) bool { return !slices.Contains(used, p.shard) })
		}
	}
	failed := map[*shard]bool{}
	for _, round := range rounds {
		var calls []runner.Call
		var notices []tagevict.Notice
		round = slices.DeleteFunc(round, func(p part) bool { return failed[p.shard] })
		for _, p := range round {
			notice := tagevict.Notice{Keys: pick(nil, keys, p)}
			args := append([]string{e.channel, e.bus.Encode(notice)}, notice.Keys...)
			calls, notices = append(calls, runner.Call{Script: deleteScript, Keys: p.shard.keys, Args: args, Repeatable: true}), append(notices, notice)
		}
		for i, reply := range e.run.DoReplicated(ctx, calls, e.config.WaitReplicas) {
			e.bus.Changed(notices[i], reply.Err)
			if reply.Err != nil {
				failed[round[i].shard], err = true, cmp.Or(err, reply.Err)
			} else if n, _ := reply.Message.AsInt64(); e.config.Kind == TagSets {
				removed += int(n)
			}
		}
	}
	if err != nil {
		e.bus.Changed(tagevict.Notice{Keys: keys}, err)
		return removed, fmt.Errorf("%w: %w", tagevict.ErrIncomplete, err)
	}
	return removed, nil
}
