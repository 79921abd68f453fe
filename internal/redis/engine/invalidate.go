package engine

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/batch"
	"github.com/tagevict/tagevict/internal/limits"
	"github.com/tagevict/tagevict/internal/redis/purgehistory"
	"github.com/tagevict/tagevict/internal/telemetry"
)

const (
	keysPerStep = 500
	tagsPerStep = 100

	// everything is the tag that every entry has, as far as the fence and the
	// lazy store's markers are concerned. No user's tag is empty.
	everything = ""
)

// purgeState is what an engine's purges share.
type purgeState struct {
	queue   *batch.Queue[[]string, mergedResult]
	history *purgehistory.Writer

	drains      sync.Map // large tags, joined, to their running *sharedDrain
	drainsBegun atomic.Int64

	finished, removed *telemetry.Counter
	duration          *telemetry.Timer
}

func (s *purgeState) init(e *Engine) {
	s.queue = batch.New(e.purgeLanes(), tagsPerStep, e.sendPurges)
	s.history = purgehistory.NewWriter(purgehistory.Config{
		Runner: e.run, Namespace: e.config.Namespace, Actor: e.config.Actor, Bytes: e.config.HistoryBytes, Logger: e.config.Logger,
	})
	s.finished = e.telemetry.Counter("tagevict.store.purges", "Purges and clears that finished")
	s.removed = e.telemetry.Counter("tagevict.store.removed", "Entries removed by purges and clears")
	s.duration = e.telemetry.Timer("tagevict.store.purge.duration", "Time that purges and clears took")
}

func (s *purgeState) close() {
	s.queue.Wait()
	s.history.Close()
}

// invalidatable is Writable for a purge, a delete or a clear. One that a store
// cannot begin while it is offline is incomplete, like one that it cannot finish.
func (e *Engine) invalidatable() (*Status, error) {
	status, err := e.Writable()
	if errors.Is(err, tagevict.ErrUnavailable) {
		err = incomplete(err)
	}
	return status, err
}

// Invalidate implements tagevict.Store.
func (e *Engine) Invalidate(ctx context.Context, req tagevict.InvalidateRequest) (result tagevict.InvalidateResult, err error) {
	if err := cmp.Or(limits.Keys(req.Keys...), limits.Tags(req.Tags...), limits.SoftWindow(req.Soft)); err != nil {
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
	purged, purgeErr := e.SoftPurge(ctx, req.Soft, req.Tags...)
	return tagevict.InvalidateResult{Removed: deleted + purged}, errors.Join(deleteErr, purgeErr)
}

// Purge removes the entries that carry any of the tags.
func (e *Engine) Purge(ctx context.Context, tags ...string) (int, error) {
	return e.SoftPurgeWithProgress(ctx, nil, 0, tags...)
}

// PurgeWithProgress is Purge, and reports the entries removed so far after each
// step.
func (e *Engine) PurgeWithProgress(ctx context.Context, progress func(removed int), tags ...string) (int, error) {
	return e.SoftPurgeWithProgress(ctx, progress, 0, tags...)
}

// SoftPurge marks the entries that carry any of the tags as soft-purged, lets
// them stay for the window at most, and counts those that were not marked
// already. With a window of 0, and in the lazy store, it is Purge.
func (e *Engine) SoftPurge(ctx context.Context, window time.Duration, tags ...string) (int, error) {
	return e.SoftPurgeWithProgress(ctx, nil, window, tags...)
}

// SoftPurgeWithProgress is SoftPurge, and reports the count so far after each
// step.
func (e *Engine) SoftPurgeWithProgress(ctx context.Context, progress func(removed int), window time.Duration, tags ...string) (removed int, err error) {
	defer func() {
		if err != nil {
			err = fmt.Errorf("purge %s: %w", describe("tag", tags), err)
		}
	}()
	if err := cmp.Or(limits.Tags(tags...), limits.SoftWindow(window)); err != nil {
		return 0, err
	}
	status, err := e.invalidatable()
	if err != nil || len(tags) == 0 {
		return 0, err
	}
	distinct := limits.Distinct(tags)
	change := purgehistory.Change{Kind: purgehistory.Purge, Names: distinct}
	if window > 0 && e.kind.findsEntries() {
		change.Kind, change.Window = purgehistory.SoftPurge, window
	}
	return e.observed(ctx, "tagevict.store.purge", change, func(ctx context.Context) (int, error) {
		if change.Window == 0 && progress == nil && e.mergeable(status, distinct) {
			return e.purgeMerged(ctx, distinct)
		}
		p := e.newPurge(progress)
		if change.Window > 0 {
			p.softPurgeTags(ctx, distinct, window)
		} else {
			p.purgeTags(ctx, distinct)
		}
		removed, err := p.result(ctx)
		if err != nil && len(distinct) > tagsPerStep {
			e.bus.Changed(tagevict.Notice{Tags: distinct}, err) // for the batches that it never reached
		}
		return removed, err
	})
}

// Clear removes every entry.
func (e *Engine) Clear(ctx context.Context) (int, error) { return e.ClearWithProgress(ctx, nil) }

// ClearWithProgress is Clear, and reports the entries removed so far after each
// step.
func (e *Engine) ClearWithProgress(ctx context.Context, progress func(removed int)) (removed int, err error) {
	if _, err = e.invalidatable(); err == nil {
		removed, err = e.observed(ctx, "tagevict.store.clear", purgehistory.Change{Kind: purgehistory.Clear}, e.newPurge(progress).clear)
	}
	if err != nil {
		return removed, fmt.Errorf("clear namespace %q: %w", e.config.Namespace, err)
	}
	return removed, nil
}

// observed runs a purge or a clear in a span, and counts, times and records it.
func (e *Engine) observed(ctx context.Context, name string, change purgehistory.Change, work func(context.Context) (int, error)) (int, error) {
	ctx, span := e.telemetry.Start(ctx, name)
	start := time.Now()
	removed, err := work(ctx)
	if err == nil {
		e.purges.finished.Add(ctx, 1)
	}
	e.purges.removed.Add(ctx, removed)
	e.purges.duration.Since(ctx, start)
	e.addToHistory(ctx, change, removed, err)
	span.Count("tagevict.removed", removed)
	span.End(err)
	return removed, err
}

func (e *Engine) addToHistory(ctx context.Context, change purgehistory.Change, removed int, err error) {
	change.Deleted, change.Uncounted, change.Incomplete = removed, !e.kind.findsEntries(), err != nil
	e.purges.history.Add(ctx, change)
}
