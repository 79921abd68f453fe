package engine

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/redis/keyname"
	"github.com/tagevict/tagevict/internal/redis/runner"
)

const (
	// closeFor is how long a purger that has died keeps its tags uncacheable.
	closeFor = 10 * time.Second

	// attempts bounds the restarts of a purge whose closure keeps lapsing.
	attempts = 5
)

var (
	holdScript = runner.Load("store/hold.lua")

	errLapsed = fmt.Errorf("%w: the purge kept losing its hold on the tags", tagevict.ErrUnavailable)
)

// purge is one call of Purge or Clear.
//
// Unless it is over in one script, it keeps its tags closed to fills on every
// shard until all are done. Otherwise:
//
//  1. the purge finishes on shard A;
//  2. a loader takes a ticket on A, and reads an entry with the tag from B;
//  3. the purge finishes on B, and returns;
//  4. the loader stores on A a page built from the purged entry.
type purge struct {
	*Engine
	progress func(removed int)
	removed  int
	shards   []*purgeShard

	// The batch of tags in hand.
	tags    []string // in their stored form
	notice  tagevict.Notice
	id      string
	renewed time.Time
	lapsed  bool
}

type purgeShard struct {
	*shard
	index  int
	err    error  // the shard has failed, and is left out from then on
	begun  bool   // it has had its first step
	place  string // where its last step stopped
	done   bool
	closed bool // it may hold this purger's closure
}

// batch purges one batch of tags and reports whether any shard is left to go on
// with. between, if not nil, runs while the tags are closed.
func (p *purge) batch(ctx context.Context, tags []string, notice tagevict.Notice, between func(context.Context)) bool {
	p.tags, p.notice = tags, notice
	p.chooseShards(ctx, between != nil)
	for attempt := 1; ; attempt++ {
		p.id, p.renewed, p.lapsed = nonce(), time.Now(), false
		for _, s := range p.shards {
			s.begun, s.closed = false, false
		}
		p.steps(ctx, len(p.shards) == 1 && between == nil)
		if between != nil && !p.lapsed {
			between(ctx)
			p.steps(ctx, false) // for the notice
		}
		p.reopen(ctx)
		if p.lapsed && attempt == attempts {
			p.fail(errLapsed)
		}
		if !p.lapsed || len(p.working()) == 0 {
			break
		}
	}
	if p.err(ctx) != nil {
		p.bus.Changed(notice, tagevict.ErrIncomplete)
	}
	return len(p.shards) == 0 || len(p.working()) > 0
}

func (p *purge) chooseShards(ctx context.Context, clearing bool) {
	status := p.Status()
	count := status.Shards
	if p.unsure(&status) && len(p.shards) < keyname.ClusterShards {
		family := keyname.Sets
		if p.config.Kind == Lazy {
			family = keyname.Markers
		}
		if count = len(p.shardsInUse(ctx, family, p.tags)); count == 0 && clearing && p.hasEntries(ctx) {
			count = keyname.ClusterShards
		}
	}
	for i := len(p.shards); i < count; i++ {
		p.shards = append(p.shards, &purgeShard{shard: &p.Engine.shards[i], index: i})
	}
}

func (p *purge) working() (shards []*purgeShard) {
	for _, s := range p.shards {
		if s.err == nil {
			shards = append(shards, s)
		}
	}
	return shards
}

func (p *purge) fail(err error) {
	for _, s := range p.working() {
		s.err = err
	}
}

func micros(d time.Duration) string { return strconv.FormatInt(d.Microseconds(), 10) }

// advanced reports progress and renews the closure when that is due.
func (p *purge) advanced(ctx context.Context) {
	if p.progress != nil {
		p.progress(p.removed)
	}
	if time.Since(p.renewed) > closeFor/4 {
		p.renewed = time.Now()
		p.hold(ctx, p.working(), closeFor)
	}
}

// reopen ends the closure. A cancelled purge has a moment to do so too, which
// spares loaders the wait for it to lapse.
func (p *purge) reopen(ctx context.Context) {
	if ctx.Err() == nil {
		p.hold(ctx, p.working(), 0)
		return
	}
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), 250*time.Millisecond)
	defer cancel()
	p.hold(ctx, p.shards, 0)
}

func (p *purge) hold(ctx context.Context, shards []*purgeShard, length time.Duration) {
	var closed []*purgeShard
	var calls []runner.Call
	for _, s := range shards {
		if s.closed {
			args := append([]string{p.id, micros(length)}, p.tags...)
			closed, calls = append(closed, s), append(calls, runner.Call{Script: holdScript, Keys: s.keys, Args: args, Repeatable: true})
		}
	}
	for i, reply := range p.run.DoReplicated(ctx, calls, p.config.WaitReplicas) {
		if reply.Err == nil {
			held, _ := reply.Message.AsBool()
			p.lapsed = p.lapsed || !held
		} else if closed[i].err == nil {
			closed[i].err = reply.Err
		}
	}
}

// err says which shards are incomplete, and why the first of them is.
func (p *purge) err(ctx context.Context) error {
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
		return fmt.Errorf("%w: %w", tagevict.ErrIncomplete, cause)
	}
	return fmt.Errorf("%w on %d of %d shards (%s): %w", tagevict.ErrIncomplete, len(failed), len(p.shards), strings.Join(failed, ", "), cause)
}
