package engine

import (
	"context"
	"slices"
	"strconv"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/redis/runner"
)

// The stages of scripts/lib/purge_step.lua.
const (
	stageAlone = "alone"
	stageFirst = "first"
	stageSole  = "sole"
	stageLater = "later"
)

const (
	// bulkTags is the size above which a purge of several shards locks everything
	// as one. Locking and logging each tag on each shard would be most of its work.
	bulkTags = 10_000

	// bulkStep is how many tags each step of such a purge takes.
	bulkStep = 250
)

// outcomes says what a first step did with each tag of a batch.
type outcomes []struct {
	removed int
	large   []*purgeShard // the shards on which the tag is unfinished
}

// unfinished returns those of the batch's tags that need more steps.
func (o outcomes) unfinished(tags []string) (large []string) {
	for i, tag := range tags {
		if len(o[i].large) > 0 {
			large = append(large, tag)
		}
	}
	return large
}

// purgeSmall purges those of the batch's tags that take one step on each shard.
func (p *purge) purgeSmall(ctx context.Context) outcomes {
	out := make(outcomes, len(p.tags))
	p.underLock(ctx, func() {
		if len(p.shards) == 1 {
			p.firstStep(ctx, p.kind.purgeScript(), stageAlone, "", p.bus.Encode(p.notice), out)
		} else {
			p.firstStep(ctx, p.kind.purgeScript(), p.lock.stage, "", "", out)
		}
	})
	return out
}

// purgeInBulk is purgeSmall for very many tags, under one lock on everything. It
// returns the unfinished ones.
func (p *purge) purgeInBulk(ctx context.Context, tags []string) (large []string) {
	p.tags, p.notice = []string{everything}, tagevict.Notice{Tags: tags[:bulkStep]}
	p.underLock(ctx, func() {
		large = nil
		p.lockShards(ctx, "")
		// Each step publishes the notice of the batch before it, which is then
		// done on all shards. The end of the lock publishes the last.
		notice := ""
		for batch := range slices.Chunk(tags, bulkStep) {
			if p.lock.lapsed || len(p.working()) == 0 {
				return
			}
			p.setBatch(batch)
			out := make(outcomes, len(batch))
			p.firstStep(ctx, p.kind.purgeScript(), stageLater, "", notice, out)
			p.bus.Changed(p.notice, p.shardErr(ctx))
			large, notice = append(large, out.unfinished(batch)...), p.bus.Encode(p.notice)
			p.afterStep(ctx)
		}
	})
	return large
}

// firstStep runs a script that replies as scripts/lib/small_sets.lua does on every
// shard, and adds the replies to out.
func (p *purge) firstStep(ctx context.Context, script *runner.Script, stage, scriptArg, notice string, out outcomes) {
	shards := p.working()
	args := p.stepArgs(stage, stepBudget(firstBudget, len(shards)), scriptArg)
	for i := range out {
		out[i].large = nil
	}
	for i, reply := range p.onShards(ctx, shards, script, args, notice) {
		s := shards[i]
		s.locked, s.err = s.locked || stage == stageFirst || stage == stageSole, reply.Err
		if s.err != nil {
			continue
		}
		numbers, err := reply.Message.AsIntSlice()
		if err != nil || len(numbers)%2 != 0 {
			s.err = errReply
			continue
		}
		for pair := range slices.Chunk(numbers, 2) {
			if tag, count := &out[pair[0]], int(pair[1]); count < 0 {
				tag.large = append(tag.large, s)
			} else {
				tag.removed, p.removed = tag.removed+count, p.removed+count
			}
		}
	}
}

// stepArgs returns the arguments of scripts/lib/purge_step.lua, without a notice.
// scriptArg is the one whose meaning each script defines.
func (p *purge) stepArgs(stage string, budget int, scriptArg string) []string {
	args := append(make([]string, 0, 7+len(p.tags)), p.channel, "", p.lock.holder, stage, micros(lockFor), strconv.Itoa(budget), scriptArg)
	return append(args, p.tags...)
}
