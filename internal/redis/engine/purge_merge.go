package engine

import (
	"cmp"
	"context"
	"strings"

	"github.com/tagevict/tagevict"
)

const (
	// mergedTags is the most tags that a purge can have and still share a script.
	mergedTags = 16

	// purgeLanes is how many shared steps are under way before callers gather.
	// A step costs the server so much more than the client that larger batches
	// gain more than a second lane would.
	purgeLanes = 1
)

// mergedResult is one caller's part in the first step of several purges.
type mergedResult struct {
	removed int
	large   []string // the tags that the caller has yet to drain
	err     error
}

// mergeable reports whether a purge may share its first step. One that waits for
// replicas may not: while a replica is down it would hold up those behind it.
func (e *Engine) mergeable(status *Status, tags []string) bool {
	return len(tags) <= mergedTags && e.config.WaitReplicas == 0 && !e.unsure(status)
}

// purgeMerged purges distinct tags together with the purges that are waiting.
// Those of its tags that turn out to be large it then drains on its own, so that
// they hold no one up.
func (e *Engine) purgeMerged(ctx context.Context, tags []string) (int, error) {
	result := e.queuePurge(ctx, tags)
	if len(result.large) == 0 {
		return result.removed, result.err
	}
	// Of many callers with the same large tags, one drains them. That purge may
	// have begun before the others' calls, so they purge again after it, together.
	name, done := strings.Join(storedTags(result.large), "\x1f"), make(chan struct{})
	if other, draining := e.purges.draining.LoadOrStore(name, done); draining {
		select {
		case <-other.(chan struct{}):
		case <-ctx.Done():
		}
		again := e.queuePurge(ctx, result.large)
		result = mergedResult{removed: result.removed + again.removed, large: again.large, err: cmp.Or(again.err, result.err)}
	} else {
		defer close(done)
		defer e.purges.draining.Delete(name)
	}
	p := e.newPurge(nil)
	p.inBatches(ctx, result.large, p.drain)
	removed, err := p.result(ctx)
	return result.removed + removed, cmp.Or(err, result.err)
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
