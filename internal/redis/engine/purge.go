package engine

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"math/bits"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/redis/rueidis"

	"github.com/tagevict/tagevict/internal/redis/entry"
	"github.com/tagevict/tagevict/internal/redis/epoch"
	"github.com/tagevict/tagevict/internal/redis/runner"
	"github.com/tagevict/tagevict/internal/store"
)

const (
	// A tag of up to firstBudget members goes in one script. The steps of a drain are
	// smaller: a large tag's members are cold in the processor's caches, and other
	// clients wait for a step on every call.
	firstBudget = 512
	drainBudget = 192

	// Holds are powers of two, in microseconds; see scripts/lib/clock.lua.
	shortestHold = time.Microsecond << 12 // 4 ms
	drainHold    = time.Microsecond << 17 // 131 ms

	// A step that takes longer has its cost in the way to the server, and not in its
	// members. The next is then as large as the first.
	slowStep = 10 * time.Millisecond

	maxPasses = 10
)

var (
	stepScript = runner.Load("store/step.lua")

	errTooSlow = fmt.Errorf("%w: each pass over the shards took far longer than the last", store.ErrUnavailable)
)

// purge is the work on one request, or on several small ones together. It goes on with
// the other shards when one fails.
type purge struct {
	*Engine
	*request
	windowEnd   time.Time
	replication *runner.Replication

	removed  int
	receipts []string
	shards   int           // how many the last pass had
	failed   map[int]error // by the shard's index
}

// outcome is what has become of one name.
type outcome struct {
	removed    int
	unfinished bool
}

func (e *Engine) newPurge(r *request) *purge {
	return &purge{Engine: e, request: r, windowEnd: time.Now().Add(r.window), replication: e.run.Replicate(e.waitReplicas())}
}

// all purges any number of names. Those that take more than one step, it drains.
func (p *purge) all(ctx context.Context, names []string) error {
	for some := range slices.Chunk(names, namesPerStep) {
		outcomes, err := p.passes(ctx, some, false)
		var large []string
		for i, name := range some {
			if outcomes[i].unfinished {
				large = append(large, name)
			}
		}
		if err == nil && len(large) > 0 {
			err = p.drain(ctx, large)
		}
		if err != nil || len(p.failed) == p.shards {
			return cmp.Or(err, p.err())
		}
	}
	return p.err()
}

// turn is one caller's drain, which others wait for.
type turn struct {
	*request
	names []string
	began time.Time
	done  chan struct{}

	// These are set before done is closed.
	receipts []string
	err      error
}

// drain purges large tags. Callers with the same tag take turns, and a turn that began
// after a caller had arrived does for that one too. So a burst of them costs two drains.
func (p *purge) drain(ctx context.Context, names []string) error {
	type line struct {
		first string
		soft  bool
	}
	key, arrived := line{names[0], p.window > 0}, time.Now()
	for {
		own := &turn{request: p.request, names: names, began: time.Now(), done: make(chan struct{})}
		found, running := p.purges.drains.LoadOrStore(key, own)
		if !running {
			defer close(own.done)
			defer p.purges.drains.Delete(key)
			_, err := p.passes(ctx, names, true)
			own.receipts, own.err = slices.Clip(p.receipts), cmp.Or(err, p.err())
			return err
		}
		other := found.(*turn)
		select {
		case <-other.done:
		case <-ctx.Done():
			return ctx.Err()
		}
		if errors.Is(other.err, store.ErrUnavailable) {
			return other.err // or the last caller would wait for the timeouts of all
		}
		if other.err == nil && other.began.After(arrived) && other.kind == p.kind && other.window <= p.window && slices.Equal(other.names, names) {
			p.receipts = append(p.receipts, other.receipts...)
			return nil
		}
	}
}

// passes goes over the shards until it has done so within its hold; see fence.go. Each
// pass is one step on every shard, or with drain as many as the names need.
func (p *purge) passes(ctx context.Context, names []string, drain bool) ([]outcome, error) {
	outcomes := make([]outcome, len(names))
	defer p.bus.Changed(p.kind.localNotice(names), nil)
	return outcomes, p.route(ctx, func(v *view) error {
		hold := max(time.Duration(p.purges.hold.Load()), shortestHold)
		if drain {
			hold = drainHold
		} else if len(v.shards) == 1 {
			hold = 0 // one script is atomic
		}
		for range maxPasses {
			needed, err := p.pass(ctx, v, names, outcomes, hold, drain)
			if err != nil || hold == 0 {
				return err
			}
			next := time.Microsecond << bits.Len64(uint64(2*needed.Microseconds()))
			if !drain {
				p.purges.hold.Store(int64(min(max(next, hold/2), drainHold)))
			}
			if needed < hold {
				return nil
			}
			hold = min(next, 4*hold) // one stall is no reason for a hold of many seconds
		}
		return errTooSlow
	})
}

// visit is how far a pass has come on one shard.
type visit struct {
	*shard
	id      string   // of the state that was last checked before the pass
	doomed  []string // the keys to delete with the first step
	cursors []string // for each name, after the first step
	clock   int64    // after the last step
	resent  bool     // a step was sent twice, as after a restart or a failover
	lapsed  bool     // the shard has lost the hold between two steps, with its state or by a jump of its clock
	alone   bool     // no other hold has overlapped this pass's; see shard.settled
}

// pass returns the longest that a shard may have gone without a step while the pass
// lasted. Shards that are done get steps too, to renew their holds.
func (p *purge) pass(ctx context.Context, v *view, names []string, outcomes []outcome, hold time.Duration, drain bool) (needed time.Duration, err error) {
	shards := p.begin(v, names)
	tags := storedTags(p.kind.tags(names))
	for last := time.Now(); len(shards) > 0; {
		start, calls := time.Now(), make([]runner.Call, len(shards))
		budget := max(firstBudget/len(v.shards), drainBudget/2) // a node runs its shards' steps back to back
		if drain && start.Sub(last) < slowStep {
			budget = min(budget, drainBudget)
		}
		for i, s := range shards {
			calls[i] = p.stepCall(v, s, names, tags, hold, budget)
		}
		replies := p.replication.Do(ctx, calls)
		needed, last = max(needed, time.Since(last)), start
		for i := range outcomes {
			outcomes[i].unfinished = false
		}
		for i, s := range shards {
			if err := s.recheck(ctx, v.id, p.takeStep(s, &replies[i], names, outcomes)); p.outdated(err) {
				return 0, err
			} else if err != nil {
				p.fail(s.index, err)
			}
		}
		shards = slices.DeleteFunc(shards, func(s *visit) bool { return p.failed[s.index] != nil })
		if p.progress != nil {
			p.progress(p.removed)
		}
		if !drain || !slices.ContainsFunc(outcomes, func(o outcome) bool { return o.unfinished }) {
			break
		}
	}
	for _, s := range shards {
		if s.lapsed {
			needed = max(needed, hold)
		}
		if s.alone {
			s.settled.Store(s.clock)
		}
	}
	for _, s := range shards {
		if s.resent || drain && p.window > 0 {
			// Another server may not know every memory tier, nor a soft purge's cursor.
			if checked, err := s.guard.Check(ctx); err != nil {
				return 0, err
			} else if checked.ID != s.id {
				return 0, epoch.ErrChanged
			}
		}
	}
	return needed, nil
}

// begin returns the shards that have not failed, each with its keys to delete.
func (p *purge) begin(v *view, names []string) (shards []*visit) {
	p.shards = len(v.shards)
	for _, s := range v.shards {
		if p.failed[s.index] != nil {
			continue
		}
		at := &visit{shard: s, id: s.guard.Last().ID, clock: s.settled.Load(), alone: true}
		if shards = append(shards, at); p.kind == deleteKeys {
			at.doomed = slices.DeleteFunc(slices.Clone(names), func(key string) bool { return v.shardOf(key) != s })
		}
	}
	return shards
}

func (p *purge) stepCall(v *view, s *visit, names, tags []string, hold time.Duration, budget int) runner.Call {
	mode, argument := "hard", ""
	switch {
	case p.kind == clearAll:
		mode, tags = "clear", nil
	case p.config.Kind == Lazy:
		mode = "lazy"
	case p.window > 0:
		mode, argument = "soft", millis(max(time.Until(p.windowEnd), 0))
	}
	if s.guard.Last().Server.Emulated {
		budget = 1e9 // miniredis sorts the whole set for each step, and a test's clock may never end a hold
	}
	watched := s.index == 0 && (p.kind == purgeTags || p.kind == clearAll) // by tagctl watch
	args := append(make([]string, 0, 10+len(s.doomed)+len(tags)+len(s.cursors)),
		v.id, p.channel, p.bus.Encode(p.kind.notice(names)), runner.Flag(watched), micros(hold),
		mode, argument, strconv.Itoa(budget), strconv.Itoa(len(s.doomed)), strconv.Itoa(len(tags)))
	args = append(append(append(args, s.doomed...), tags...), s.cursors...)
	return runner.Call{Script: stepScript, Keys: s.keys, Args: args, Repeatable: true}
}

// takeStep applies a reply of scripts/store/step.lua.
func (p *purge) takeStep(s *visit, reply *runner.Reply, names []string, outcomes []outcome) error {
	items, _ := reply.Message.ToArray()
	if reply.Err != nil || len(items)%3 != 2 {
		return cmp.Or(reply.Err, errReply)
	}
	s.resent = s.resent || reply.Resent
	previous, _ := items[0].AsInt64()
	s.lapsed = s.lapsed || previous == 0 && s.cursors != nil
	s.alone = previous == 0 || s.alone && previous == s.clock
	s.clock, _ = items[1].AsInt64()
	s.guard.Changed(rueidis.BinaryString(bytesOf(&items[4])), s.clock)
	if receipt, _ := items[2].ToString(); receipt != "" {
		p.receipts = append(p.receipts, receipt)
	}
	count := func(name int, n int64) {
		outcomes[name].removed, p.removed = outcomes[name].removed+int(n), p.removed+int(n)
	}
	for i, deleted := range bytesOf(&items[3]) {
		count(slices.Index(names, s.doomed[i]), int64(deleted-'0'))
	}
	s.doomed, s.cursors = nil, make([]string, len(outcomes))
	for tag := range slices.Chunk(items[5:], 3) {
		i, _ := tag[0].AsInt64()
		removed, _ := tag[1].AsInt64()
		count(int(i), removed)
		s.cursors[i], _ = tag[2].ToString()
		outcomes[i].unfinished = outcomes[i].unfinished || s.cursors[i] != ""
	}
	return nil
}

func (p *purge) fail(shard int, err error) {
	if p.failed == nil {
		p.failed = map[int]error{}
	}
	p.failed[shard] = err
}

// err says which shards are incomplete, and why the first of them is. It is
// runner.ErrUnconfirmed only if every primary has finished.
func (p *purge) err() error {
	if len(p.failed) == 0 {
		return p.replication.Err()
	}
	failed := slices.Sorted(maps.Keys(p.failed))
	if len(failed) == p.shards {
		return p.failed[failed[0]]
	}
	list := strings.ReplaceAll(strings.Trim(fmt.Sprint(failed), "[]"), " ", ", ")
	return fmt.Errorf("%w on %d of %d shards (%s): %w", store.ErrIncomplete, len(failed), p.shards, list, p.failed[failed[0]])
}

func storedTags(tags []string) []string {
	stored := make([]string, len(tags))
	for i, tag := range tags {
		stored[i] = entry.StoredTag(tag)
	}
	return stored
}
