package engine

import (
	"cmp"
	"context"
	"errors"
	"strings"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/batch"
)

// mergedTags is the most tags that a purge can have and still share a script.
const mergedTags = 16

// purgeLanes is how many shared steps are under way before callers gather. On a
// Cluster a step runs on every shard, so larger batches gain more than a second
// lane would.
func (e *Engine) purgeLanes() int {
	if e.run.Cluster() {
		return 1
	}
	return batch.ScriptLanes
}

// mergedResult is one caller's part in the first step of several purges.
type mergedResult struct {
	removed int
	large   []string // the tags that the caller has yet to drain
	err     error
}

// mergeable reports whether a purge may share its first step. One that waits for
// replicas may not: while a replica is down it would hold up those behind it.
func (e *Engine) mergeable(status *Status, tags []string) bool {
	return len(tags) <= mergedTags && e.config.WaitReplicas == 0 && !e.layoutUnknown(status)
}

// purgeMerged purges distinct tags together with the purges that are waiting.
// Those of its tags that turn out to be large it then drains outside the queue,
// so that they hold no one up.
func (e *Engine) purgeMerged(ctx context.Context, tags []string) (int, error) {
	drainsBefore := e.purges.drainsBegun.Load()
	result := e.queuePurge(ctx, tags)
	if len(result.large) == 0 {
		return result.removed, result.err
	}
	removed, err := e.drainOnce(ctx, result.large, drainsBefore)
	return result.removed + removed, cmp.Or(err, result.err)
}

// sharedDrain is a purge of large tags that other callers may wait for.
type sharedDrain struct {
	number int64 // drains are numbered as they begin
	done   chan struct{}

	// These are set before done is closed.
	err       error
	abandoned bool // its own caller's context ended it, which says nothing to others
}

// drainOnce lets one of many callers with the same large tags drain them for all.
// A drain numbered up to drainsBefore began before this caller's purge did, and
// may miss entries that it must remove, so the caller then needs the next one too.
func (e *Engine) drainOnce(ctx context.Context, tags []string, drainsBefore int64) (int, error) {
	name := strings.Join(storedTags(tags), "\x1f")
	for {
		own := &sharedDrain{number: e.purges.drainsBegun.Add(1), done: make(chan struct{})}
		found, running := e.purges.drains.LoadOrStore(name, own)
		if !running {
			defer close(own.done)
			defer e.purges.drains.Delete(name)
			p := e.newPurge(nil)
			p.inBatches(ctx, tags, p.drain)
			removed, err := p.result(ctx)
			own.err, own.abandoned = err, errors.Is(err, context.Canceled) || errors.Is(err, context.DeadlineExceeded)
			return removed, err
		}
		other := found.(*sharedDrain)
		select {
		case <-other.done:
		case <-ctx.Done():
			return 0, incomplete(ctx.Err())
		}
		if other.number > drainsBefore && !other.abandoned {
			return 0, other.err
		}
	}
}

func (e *Engine) queuePurge(ctx context.Context, tags []string) mergedResult {
	result, err := e.purges.queue.Do(ctx, tags, len(tags))
	if err != nil {
		e.bus.Changed(tagevict.Notice{Tags: tags}, err) // the script may yet run
		return mergedResult{err: incomplete(err)}
	}
	return result
}

// sendPurges runs the first step for several callers. The entries of a tag that
// more than one of them names count for the first, as if they had taken turns.
func (e *Engine) sendPurges(ctx context.Context, requests [][]string) []mergedResult {
	tags, indexes := make([]string, 0, len(requests)), make(map[string]int, len(requests))
	for _, request := range requests {
		for _, tag := range request {
			if _, seen := indexes[tag]; !seen {
				indexes[tag], tags = len(tags), append(tags, tag)
			}
		}
	}
	p := e.newPurge(nil)
	p.setBatch(tags)
	p.chooseShards(ctx, p.tags, false)
	out := p.purgeSmall(ctx)
	_, err := p.result(ctx)

	results := make([]mergedResult, len(requests))
	for i, request := range requests {
		results[i].err = err
		for _, tag := range request {
			outcome := &out[indexes[tag]]
			results[i].removed, outcome.removed = results[i].removed+outcome.removed, 0
			if len(outcome.large) > 0 {
				results[i].large = append(results[i].large, tag)
			}
		}
	}
	return results
}
