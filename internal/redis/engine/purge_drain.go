package engine

import (
	"context"
	"slices"
	"time"

	"github.com/tagevict/tagevict/internal/redis/runner"
)

const (
	// A tag of up to firstBudget members goes in one script. Later steps are
	// smaller: a large tag's members are cold in the processor's caches, and
	// other clients may have to wait for several steps.
	firstBudget = 512
	laterBudget = 96

	// chains is how many steps a purge has under way on its last shard.
	chains = 2

	// Replies further apart than this mean that a step's cost is not in its
	// members: the server is far away, or is miniredis, which sorts the whole
	// set each time. Steps are then as large as the first.
	slowStep = 10 * time.Millisecond
)

var drainScript = runner.Load("tagset/drain.lua")

// stepBudget divides a budget among shards, since a node runs the steps of all its
// shards back to back.
func stepBudget(total, shards int) int { return max(total/max(shards, 1), laterBudget) }

// drain purges the batch's tags in as many steps as their sets need.
func (p *purge) drain(ctx context.Context) {
	p.underLock(ctx, func() {
		for _, s := range p.shards {
			s.begun, s.done, s.place = false, false, ""
		}
		for total := firstBudget; !p.lock.lapsed; total = laterBudget {
			active := slices.DeleteFunc(p.working(), func(s *purgeShard) bool { return s.done })
			if len(active) == 0 {
				return
			}
			if len(active) == 1 && active[0].begun {
				p.drainOverlapped(ctx, active[0])
				return
			}
			calls := make([]runner.Call, len(active))
			for i, s := range active {
				calls[i] = p.drainCall(s, stepBudget(total, len(active)))
			}
			for i, reply := range p.replication.Do(ctx, calls) {
				p.takeStep(active[i], reply)
			}
			p.afterStep(ctx)
		}
	})
}

// drainOverlapped finishes one shard with two steps under way, so that the server
// does not stand idle for a round trip after each. Each reply leads to a next step
// from its own place. So the two chains of steps act as two purgers of one tag do,
// and the shard is done when both are.
func (p *purge) drainOverlapped(ctx context.Context, s *purgeShard) {
	replies, running := make(chan runner.Reply, chains), 0
	send := func(budget int) {
		calls := []runner.Call{p.drainCall(s, budget)}
		running++
		go func() { replies <- p.replication.Do(ctx, calls)[0] }()
	}
	for range chains {
		send(laterBudget)
	}
	for ; running > 0; running-- {
		start, budget := time.Now(), laterBudget
		reply := <-replies
		if time.Since(start) > slowStep {
			budget = firstBudget
		}
		p.takeStep(s, reply)
		p.afterStep(ctx)
		if s.err == nil && !s.done && !p.lock.lapsed {
			send(budget)
		}
	}
}

func (p *purge) drainCall(s *purgeShard, budget int) runner.Call {
	var args []string
	switch {
	case s.begun:
		args = p.stepArgs(stageLater, budget, s.place)
	case len(p.shards) > 1:
		args = p.stepArgs(stageFirst, budget, "")
	default:
		args = p.stepArgs(stageAlone, budget, "")
		args[1] = p.bus.Encode(p.notice) // there may be no lock, whose end would publish it
	}
	return runner.Call{Script: drainScript, Keys: s.keys, Args: args, Repeatable: true}
}

// takeStep applies a reply of tagset/drain.lua.
func (p *purge) takeStep(s *purgeShard, reply runner.Reply) {
	if reply.Err != nil {
		s.err, s.locked = reply.Err, true
		return
	}
	items, err := reply.Message.ToArray()
	if err != nil || len(items) != 3 {
		s.err, s.locked = errReply, true
		return
	}
	removed, _ := items[0].AsInt64()
	locked, _ := items[2].AsBool()
	s.place, _ = items[1].ToString()
	s.begun, s.done, s.locked = true, s.place == "", s.locked || locked
	p.removed += int(removed)
}
