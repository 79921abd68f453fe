package engine

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/tagevict/tagevict/internal/batch"
	"github.com/tagevict/tagevict/internal/redis/purgehistory"
	"github.com/tagevict/tagevict/internal/store"
)

const (
	// namesPerStep is how many tags or keys one script purges.
	namesPerStep = 100

	// mergedNames is the most that a caller can have and still share a script.
	mergedNames = 16
)

// requestKind says what the names of a request are.
type requestKind int

const (
	purgeTags    requestKind = iota // tags
	deleteKeys                      // keys to delete, with the entries that were built from them
	purgeDerived                    // keys that were just set; only the entries built from them go
	clearAll                        // one name, which stands for everything
)

// request is one caller's change.
type request struct {
	kind     requestKind
	names    []string      // distinct
	window   time.Duration // of a soft purge
	progress func(removed int)
}

// purgeState is what an engine's purges share.
type purgeState struct {
	queues [clearAll]*batch.Queue[[]string, merged]
	hold   atomic.Int64 // how long a pass over several shards has needed lately
	drains sync.Map     // of *turn
}

// merged is one caller's share of a pass that it made with others.
type merged struct {
	removed    int
	unfinished []string
	receipts   []string
	err        error
}

func (s *purgeState) init(e *Engine) {
	lanes := batch.ScriptLanes
	if e.run.Cluster() {
		lanes = 1 // a step runs on every shard, so larger batches gain more than a second lane would
	}
	for kind := range clearAll {
		s.queues[kind] = batch.New(lanes, namesPerStep, func(ctx context.Context, names [][]string) []merged { return e.sendMerged(ctx, kind, names) })
	}
}

func (s *purgeState) wait() {
	for _, queue := range s.queues {
		queue.Wait()
	}
}

// Invalidate implements store.Backend.
func (e *Engine) Invalidate(ctx context.Context, change store.Change) (int, error) {
	r := &request{kind: purgeTags, names: change.Tags, progress: change.Progress}
	record := purgehistory.Change{Kind: purgehistory.Purge, Names: change.Tags, Uncounted: e.config.Kind == Lazy}
	switch {
	case change.All:
		r.kind, r.names, record.Kind = clearAll, []string{""}, purgehistory.Clear
	case len(change.Keys) > 0:
		r.kind, r.names, record.Kind, record.Names = deleteKeys, change.Keys, purgehistory.Delete, change.Keys
	case change.Soft > 0 && e.config.Kind == TagSets:
		r.window, record.Kind, record.Window = change.Soft, purgehistory.SoftPurge, change.Soft
	}
	if _, err := e.current(); err != nil {
		if unreachable(err) {
			err = store.Incomplete(err)
		}
		return 0, err
	}
	removed, err := e.purge(ctx, r)
	if e.config.Kind == Lazy {
		removed = 0 // a count would include outdated entries
	} else if change.All && err == nil {
		if removed, err = e.clean(ctx, change.Progress); err != nil {
			err = fmt.Errorf("%w: no entry can be read, but not all are deleted: %w", store.ErrIncomplete, err)
		}
	}
	record.Deleted, record.Incomplete = removed, err != nil
	e.history.Add(ctx, record)
	return removed, err
}

// purge carries out a request, and waits for the other processes' memory tiers.
//
// A small one first shares a pass with those that are waiting, which is usually all that
// it needs. One that waits for replicas does not: while a replica is down, it would hold up
// those behind it.
func (e *Engine) purge(ctx context.Context, r *request) (int, error) {
	first := merged{unfinished: r.names}
	if r.kind != clearAll && len(r.names) <= mergedNames && r.window == 0 && r.progress == nil && e.waitReplicas() == 0 {
		var err error
		first, err = e.purges.queues[r.kind].Do(ctx, r.names, len(r.names))
		if first.err = cmp.Or(err, first.err); failedInScript(first.err) {
			first = merged{unfinished: r.names} // the cause may be another caller's tag
		}
	}
	removed, receipts, err := first.removed, first.receipts, first.err
	if len(first.unfinished) > 0 {
		p := e.newPurge(r)
		p.removed = removed
		err = cmp.Or(p.all(ctx, first.unfinished), err)
		removed, receipts = p.removed, slices.Concat(receipts, p.receipts)
	}
	if err != nil {
		e.bus.Changed(r.kind.localNotice(r.names), err) // for names that it never reached, or whose script may yet run
	}
	return removed, store.Incomplete(cmp.Or(err, e.bus.Await(ctx, receipts...)))
}

// sendMerged makes one pass for several callers. The entries of a tag that more than one
// of them names count for the first, as if they had taken turns.
func (e *Engine) sendMerged(ctx context.Context, kind requestKind, requests [][]string) []merged {
	names := requests[0]
	if len(requests) > 1 {
		names = slices.Concat(requests...)
		slices.Sort(names)
		names = slices.Compact(names)
	}
	p := e.newPurge(&request{kind: kind})
	outcomes, err := p.passes(ctx, names, false)
	err = cmp.Or(err, p.err())
	results := make([]merged, len(requests))
	for i, request := range requests {
		results[i].receipts, results[i].err = p.receipts, err
		for _, name := range request {
			at, _ := slices.BinarySearch(names, name)
			results[i].removed, outcomes[at].removed = results[i].removed+outcomes[at].removed, 0
			if outcomes[at].unfinished {
				results[i].unfinished = append(results[i].unfinished, name)
			}
		}
	}
	return results
}

// notice returns what other processes are told.
func (k requestKind) notice(names []string) store.Notice {
	switch k {
	case purgeTags:
		return store.Notice{Tags: names}
	case clearAll:
		return store.Notice{All: true}
	}
	return store.Notice{Keys: names}
}

// localNotice is notice for this store's tiers, which may have a key's new value by now.
func (k requestKind) localNotice(names []string) store.Notice {
	if k == purgeDerived {
		return store.Notice{Tags: k.tags(names)}
	}
	return k.notice(names)
}

// tags returns the tag to purge for each name.
func (k requestKind) tags(names []string) []string {
	if k == purgeTags {
		return names
	}
	tags := make([]string, len(names))
	for i, key := range names {
		tags[i] = store.KeyTag(key)
	}
	return tags
}
