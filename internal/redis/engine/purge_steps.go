package engine

import (
	"context"
	"strconv"
	"time"

	"github.com/tagevict/tagevict/internal/redis/runner"
)

const (
	// A tag of up to firstStep members goes in one script. Later steps are
	// smaller: a large tag's members are cold in the processor's caches, and
	// other clients may have to wait for several steps.
	firstStep = 512
	laterStep = 96

	// chains is how many steps a purge has under way on its last shard.
	chains = 2

	// Replies further apart than this mean that a step's cost is not in its
	// members: the server is far away, or is miniredis, which sorts the whole
	// set each time. Steps are then as large as the first.
	slowStep = 10 * time.Millisecond
)

var (
	purgeScript     = runner.Load("tagset/purge.lua")
	lazyPurgeScript = runner.Load("lazy/purge.lua")
)

// steps runs the purge script on each shard until it is done or has failed, or
// the closure has lapsed.
func (p *purge) steps(ctx context.Context, alone bool) {
	for _, s := range p.shards {
		s.place, s.done = "", false
	}
	for size := firstStep; !p.lapsed; size = laterStep {
		var active []*purgeShard
		for _, s := range p.working() {
			if !s.done {
				active = append(active, s)
			}
		}
		if len(active) == 0 {
			return
		}
		if len(active) == 1 && active[0].place != "" {
			p.overlap(ctx, active[0])
			return
		}
		// A node runs the steps of all its shards back to back.
		budget := max(size/len(active), laterStep)
		calls := make([]runner.Call, len(active))
		for i, s := range active {
			calls[i] = p.stepCall(s, alone, budget)
		}
		p.take(ctx, active, p.run.DoReplicated(ctx, calls, p.config.WaitReplicas))
	}
}

// overlap finishes one shard with two steps under way, so that the server does
// not stand idle for a round trip after each. The two chains of steps help each
// other as two purgers of one tag do, and each runs to its own end.
func (p *purge) overlap(ctx context.Context, s *purgeShard) {
	replies, running := make(chan []runner.Reply, chains), 0
	send := func(budget int) {
		calls := []runner.Call{p.stepCall(s, false, budget)}
		running++
		go func() { replies <- p.run.DoReplicated(ctx, calls, p.config.WaitReplicas) }()
	}
	for range chains {
		send(laterStep)
	}
	for ; running > 0; running-- {
		start, budget := time.Now(), laterStep
		reply := <-replies
		if time.Since(start) > slowStep {
			budget = firstStep
		}
		p.take(ctx, []*purgeShard{s}, reply)
		if s.err == nil && !s.done && !p.lapsed {
			send(budget)
		}
	}
}

func (p *purge) stepCall(s *purgeShard, alone bool, budget int) runner.Call {
	stage, script := "later", purgeScript
	if !s.begun {
		if stage = "first"; alone {
			stage = "alone"
		}
	}
	if p.config.Kind == Lazy {
		script = lazyPurgeScript
	}
	args := append(make([]string, 0, 7+len(p.tags)), p.channel, p.bus.Encode(p.notice), p.id, stage, micros(closeFor), strconv.Itoa(budget), s.place)
	return runner.Call{Script: script, Keys: s.keys, Args: append(args, p.tags...), Repeatable: true}
}

// take applies one step's reply for each of the shards, and tells the watchers
// what those steps announced.
func (p *purge) take(ctx context.Context, shards []*purgeShard, replies []runner.Reply) {
	announced := false
	var failure error
	for i, s := range shards {
		first := !s.begun
		removed, err := s.take(replies[i])
		if err != nil {
			s.err, s.closed, failure = err, true, err
		}
		p.removed += removed
		announced = announced || first || s.done
	}
	if announced || failure != nil {
		p.bus.Changed(p.notice, failure)
	}
	p.advanced(ctx)
}

func (s *purgeShard) take(reply runner.Reply) (removed int, err error) {
	if reply.Err != nil {
		return 0, reply.Err
	}
	items, err := reply.Message.ToArray()
	if err != nil || len(items) != 3 {
		return 0, errReply
	}
	count, _ := items[0].AsInt64()
	closes, _ := items[2].AsInt64()
	s.place, _ = items[1].ToString()
	s.begun, s.done, s.closed = true, s.place == "", s.closed || closes == 1
	return int(count), nil
}
