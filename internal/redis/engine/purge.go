package engine

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/redis/entry"
	"github.com/tagevict/tagevict/internal/redis/runner"
)

// purge is the work of one call of Purge, SoftPurge or Clear, or of several small
// purges together. It takes its tags a batch at a time, and goes on with the
// other shards when one fails.
type purge struct {
	*Engine
	replication *runner.Replication
	progress    func(removed int)
	removed     int
	shards      []*purgeShard

	// The current batch of tags.
	tags   []string // in their stored form
	notice tagevict.Notice
	lock   tagLock
}

type purgeShard struct {
	*shard
	index  int
	err    error // the shard has failed, and is left out from then on
	locked bool  // it may hold this purge's tag lock

	// How far the draining of large tags has come.
	begun, done bool
	place       string // where the next step resumes; see tagset/drain.lua
}

func (e *Engine) newPurge(progress func(removed int)) *purge {
	return &purge{Engine: e, replication: e.run.Replicate(e.config.WaitReplicas), progress: progress}
}

// purgeTags purges any number of distinct tags.
func (p *purge) purgeTags(ctx context.Context, tags []string) {
	if len(tags) > bulkTags && p.chooseShards(ctx, storedTags(tags), false) > 1 {
		p.inBatches(ctx, p.purgeInBulk(ctx, tags), p.drain)
		return
	}
	p.inBatches(ctx, tags, func(ctx context.Context) {
		if large := p.purgeSmall(ctx).unfinished(p.notice.Tags); len(large) > 0 {
			p.setBatch(large)
			p.drain(ctx)
		} else {
			p.afterStep(ctx)
		}
	})
}

// inBatches runs work on each batch of the tags, while any shard is left.
func (p *purge) inBatches(ctx context.Context, tags []string, work func(context.Context)) {
	for batch := range slices.Chunk(tags, tagsPerStep) {
		p.setBatch(batch)
		if p.chooseShards(ctx, p.tags, false) > 0 && len(p.working()) == 0 {
			return
		}
		work(ctx)
	}
}

func (p *purge) setBatch(tags []string) {
	p.tags, p.notice = storedTags(tags), tagevict.Notice{Tags: tags}
}

func storedTags(tags []string) []string {
	stored := make([]string, len(tags))
	for i, tag := range tags {
		stored[i] = entry.StoredTag(tag)
	}
	return stored
}

// chooseShards adds the shards that the stored tags may be on, and returns how
// many the purge then has. Only a tool that has found no record ever gets other
// shards for a later batch, or none.
func (p *purge) chooseShards(ctx context.Context, tags []string, clearing bool) int {
	indexes, known := p.shardsToPurge(ctx, tags, clearing), p.shards
	if len(indexes) <= len(known) {
		return len(known)
	}
	added := make([]purgeShard, len(indexes))
	for i, index := range indexes {
		if !slices.ContainsFunc(known, func(s *purgeShard) bool { return s.index == index }) {
			added[i] = purgeShard{shard: &p.Engine.shards[index], index: index}
			p.shards = append(p.shards, &added[i])
		}
	}
	return len(p.shards)
}

// working returns the shards that have not failed.
func (p *purge) working() []*purgeShard {
	return slices.DeleteFunc(slices.Clone(p.shards), func(s *purgeShard) bool { return s.err != nil })
}

func (p *purge) fail(err error) {
	for _, s := range p.working() {
		s.err = err
	}
}

// afterStep reports progress, and renews the tag lock when that is due.
func (p *purge) afterStep(ctx context.Context) {
	if p.progress != nil {
		p.progress(p.removed)
	}
	p.renewLock(ctx)
}

// shardErr says which shards are incomplete, and why the first of them is.
func (p *purge) shardErr(ctx context.Context) error {
	var failed []string
	var cause error
	for _, s := range p.shards {
		if s.err != nil {
			if failed = append(failed, strconv.Itoa(s.index)); cause == nil || errors.Is(s.err, ctx.Err()) {
				cause = s.err
			}
		}
	}
	switch len(failed) {
	case 0:
		return nil
	case len(p.shards):
		return incomplete(cause)
	}
	return fmt.Errorf("%w on %d of %d shards (%s): %w", tagevict.ErrIncomplete, len(failed), len(p.shards), strings.Join(failed, ", "), cause)
}

// result returns the entries removed. Its error is runner.ErrUnconfirmed only if
// every primary has finished.
func (p *purge) result(ctx context.Context) (int, error) {
	if err := p.shardErr(ctx); err != nil {
		return p.removed, err
	}
	return p.removed, incomplete(p.replication.Err())
}

func incomplete(cause error) error {
	if cause == nil {
		return nil
	}
	return fmt.Errorf("%w: %w", tagevict.ErrIncomplete, cause)
}
