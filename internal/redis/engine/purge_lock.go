package engine

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strconv"
	"time"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/redis/runner"
)

const (
	// lockFor is how long a purger that has died keeps its tags uncacheable. It is
	// part of the storage format: the scripts rely on all locks being equally long.
	lockFor = 10 * time.Second

	// lockAttempts bounds the restarts of a purge whose lock keeps lapsing.
	lockAttempts = 5
)

var (
	setLockScript = runner.Load("store/hold.lua")

	errLapsed = fmt.Errorf("%w: the purge kept losing its lock on the tags", tagevict.ErrUnavailable)
)

// tagLock refuses fills under some tags. A purge that is not over in one script
// holds one on every shard until all are done. Otherwise:
//
//  1. the purge finishes on shard A;
//  2. a loader takes a ticket on A, and reads an entry with the tag from B;
//  3. the purge finishes on B, and returns;
//  4. the loader stores on A a page built from the purged entry.
type tagLock struct {
	tags    []string // in their stored form
	holder  string
	stage   string // with which a first step of small sets takes the lock
	renewed time.Time
	lapsed  bool
}

// underLock runs work, which locks the batch's tags wherever it needs to. It then
// tells the watchers and ends the lock. If the lock had lapsed, it starts over.
func (p *purge) underLock(ctx context.Context, work func()) {
	tags := p.tags
	// A sole lock is cheaper, but a purger of the first release does not respect it.
	for attempt, stage := 1, stageSole; ; attempt, stage = attempt+1, stageFirst {
		p.lock = tagLock{tags: tags, holder: nonce(), stage: stage, renewed: time.Now()}
		work()
		p.bus.Changed(p.notice, nil)
		p.unlock(ctx)
		if p.lock.lapsed && attempt == lockAttempts {
			p.fail(errLapsed)
		}
		if !p.lock.lapsed || len(p.working()) == 0 {
			break
		}
	}
	if err := p.shardErr(ctx); err != nil {
		p.bus.Changed(p.notice, err)
	}
}

// lockShards takes the lock on every shard, for work that has no first step to
// do so.
func (p *purge) lockShards(ctx context.Context, notice string) {
	for _, s := range p.working() {
		s.locked = true
	}
	p.setLock(ctx, p.working(), lockFor, notice)
}

func (p *purge) renewLock(ctx context.Context) {
	if time.Since(p.lock.renewed) > lockFor/4 {
		p.lock.renewed = time.Now()
		p.lock.lapsed = !p.setLock(ctx, p.working(), lockFor, "") || p.lock.lapsed
	}
}

// unlock ends the lock and publishes the purge's notice. Every shard is done by
// now, so one notice does for all. A cancelled purge has a moment for this too,
// which spares loaders the wait for the lock to lapse.
func (p *purge) unlock(ctx context.Context) {
	if !slices.ContainsFunc(p.shards, func(s *purgeShard) bool { return s.locked }) {
		return
	}
	// A shard that has refused some other command can still be unlocked.
	shards := slices.DeleteFunc(slices.Clone(p.shards), func(s *purgeShard) bool { return errors.Is(s.err, tagevict.ErrUnavailable) })
	if ctx.Err() != nil {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(context.WithoutCancel(ctx), 250*time.Millisecond)
		defer cancel()
		shards = p.shards
	}
	p.lock.lapsed = !p.setLock(ctx, shards, 0, p.bus.Encode(p.notice)) || p.lock.lapsed
	for _, s := range p.shards {
		s.locked = false
	}
}

// setLock makes the lock last for length from now, or ends it if that is 0, on
// those of the shards that are locked. It reports whether the lock had held on all
// that answered.
func (p *purge) setLock(ctx context.Context, shards []*purgeShard, length time.Duration, notice string) (held bool) {
	shards = slices.DeleteFunc(slices.Clone(shards), func(s *purgeShard) bool { return !s.locked })
	args := append([]string{p.channel, "", p.lock.holder, micros(length)}, p.lock.tags...)
	held = true
	for i, reply := range p.onShards(ctx, shards, setLockScript, args, notice) {
		if reply.Err == nil {
			had, _ := reply.Message.AsBool()
			// A renewal retakes a lock that had lapsed, which its second copy cannot see.
			held = held && had && (length == 0 || !reply.Resent)
		} else if shards[i].err == nil {
			shards[i].err = reply.Err
		}
	}
	return held
}

// onShards runs a script on each of the shards. Only one gets the notice, as its
// second argument, because a Cluster copies every message to all its nodes.
func (p *purge) onShards(ctx context.Context, shards []*purgeShard, script *runner.Script, args []string, notice string) []runner.Reply {
	if len(shards) == 0 {
		return nil
	}
	calls := make([]runner.Call, len(shards))
	for i, s := range shards {
		calls[i] = runner.Call{Script: script, Keys: s.keys, Args: args, Repeatable: true}
	}
	if notice != "" {
		// A memory tier checks for missed notices on its own layout's shards. Only
		// the first is in every layout.
		announcer := &calls[0]
		if status := p.Status(); !p.layoutUnknown(&status) {
			announcer = &calls[rand.IntN(len(calls))]
		}
		announcer.Args = slices.Clone(args)
		announcer.Args[1] = notice
	}
	return p.replication.Do(ctx, calls)
}

func micros(d time.Duration) string { return strconv.FormatInt(d.Microseconds(), 10) }
