package engine

import (
	"context"
	"errors"
	"strconv"
	"time"

	"github.com/redis/rueidis"

	"github.com/tagevict/tagevict/internal/redis/keyname"
	"github.com/tagevict/tagevict/internal/redis/runner"
)

// detachedOnly is the place from which tagset/drain.lua empties the detached set
// of its first tag, and leaves the live set alone.
const detachedOnly = "1 1 0"

var (
	softPurgeScript = runner.Load("tagset/soft_purge.lua")
	markScript      = runner.Load("tagset/mark.lua")

	errStopWalk = errors.New("the lock has lapsed")
)

// softPurgeTags marks the entries of distinct tags, and cuts their lives to end
// with the window.
func (p *purge) softPurgeTags(ctx context.Context, tags []string, window time.Duration) {
	end := time.Now().Add(window)
	p.inBatches(ctx, tags, func(ctx context.Context) {
		batch := p.tags
		p.underLock(ctx, func() {
			p.tags = batch
			out := make(outcomes, len(batch))
			p.firstStep(ctx, softPurgeScript, p.lock.stage, millisUntil(end), "", out)
			p.afterStep(ctx)
			for i, outcome := range out {
				p.tags = batch[i : i+1]
				for _, s := range outcome.large {
					p.markSet(ctx, s, end)
					p.drainDetached(ctx, s)
				}
			}
		})
	})
}

func millisUntil(end time.Time) string { return millis(max(time.Until(end), 0)) }

// markSet marks the entries in one shard's set of the current tag. They must stay
// in that set, so it cannot be drained as in a hard purge. It is walked instead,
// which starts over after a failover.
func (p *purge) markSet(ctx context.Context, s *purgeShard, end time.Time) {
	if s.err != nil {
		return
	}
	set := source{
		command: func(b rueidis.Builder, cursor string) rueidis.Completed {
			return b.Arbitrary("SSCAN").Keys(s.name.Key(keyname.Sets, p.tags[0])).Args(cursor, "COUNT", p.pageSize()).Build()
		},
		place:   func(key string) (int, string, bool) { return s.index, key, true },
		confirm: p.replication,
	}
	err := p.walk(ctx, []int{s.index}, set, func(pages map[int][]string) error {
		for members := pages[s.index]; len(members) > 0; {
			if p.lock.lapsed {
				return errStopWalk
			}
			examined, err := p.mark(ctx, s, members[:min(len(members), laterBudget)], end)
			if err != nil {
				return err
			}
			members = members[examined:]
			p.afterStep(ctx)
		}
		return nil
	})
	if s.err == nil && !errors.Is(err, errStopWalk) {
		s.err = err
	}
}

func (p *purge) mark(ctx context.Context, s *purgeShard, members []string, end time.Time) (examined int, err error) {
	args := append([]string{p.lock.holder, millisUntil(end), strconv.Itoa(2 * laterBudget), p.tags[0]}, members...)
	reply := p.onShards(ctx, []*purgeShard{s}, markScript, args, "")[0]
	if reply.Err != nil {
		return 0, reply.Err
	}
	numbers, err := reply.Message.AsIntSlice()
	if err != nil || len(numbers) != 2 {
		return 0, errReply
	}
	p.removed += int(numbers[0])
	return int(numbers[1]), nil
}

// drainDetached finishes any hard purge of the current tag that has begun on the
// shard. Such a purge has taken members out of the set, perhaps during markSet,
// and its purger may die.
func (p *purge) drainDetached(ctx context.Context, s *purgeShard) {
	s.begun, s.done, s.place = true, false, detachedOnly
	for s.err == nil && !s.done && !p.lock.lapsed {
		p.takeStep(s, p.replication.Do(ctx, []runner.Call{p.drainCall(s, laterBudget)})[0])
		p.afterStep(ctx)
	}
}
