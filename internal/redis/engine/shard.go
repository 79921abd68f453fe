package engine

import (
	"cmp"
	"context"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/tagevict/tagevict/internal/batch"
	"github.com/tagevict/tagevict/internal/redis/epoch"
	"github.com/tagevict/tagevict/internal/redis/keyname"
	"github.com/tagevict/tagevict/internal/redis/purgehistory"
	"github.com/tagevict/tagevict/internal/store"
	"github.com/tagevict/tagevict/internal/telemetry"
)

// view is the shards of one layout.
type view struct {
	layout keyname.Layout
	id     string // the start of each shard's state
	shards []*shard
}

func (e *Engine) newView(layout keyname.Layout) *view {
	v := &view{layout: layout, id: epoch.LayoutID(layout.String())}
	for _, index := range layout.Shards() {
		v.shards = append(v.shards, e.newShard(v, index))
	}
	return v
}

func (v *view) shardOf(key string) *shard { return v.shards[keyname.Place(key, len(v.shards))] }

// close returns when no merged call is under way.
func (v *view) close() {
	for _, s := range v.shards {
		s.reads.Wait()
		s.leases.Wait()
		s.fills.Wait()
		s.sets.Wait()
		s.guard.Close()
	}
}

// shard is one shard's names, its connection for reads, and the queues in which
// waiting calls are merged.
type shard struct {
	*Engine
	index int
	name  keyname.Shard
	keys  []string // the KEYS of its scripts
	guard *epoch.Guard

	entryPrefix, leasePrefix string

	reads       *batch.Queue[read, error]
	leases      *batch.Queue[lease, error]
	fills, sets *batch.Queue[[]*write, written]

	// A server may answer reads and not writes, as during a failover.
	readBreaker, writeBreaker *store.Breaker

	confirmed atomic.Pointer[string] // a state's ID that discover has seen in the newest layout
	verified  atomic.Bool            // its reads must be verified
	hasHold   atomic.Bool            // its last state had a hold
	longest   atomic.Int64           // about the length of the longest entry read lately
	sweeps    sweepSchedule

	// settled is a clock at which every hold was for a pass of this store's that has ended.
	// Tickets with it need no hold, so a page can be cached straight after one's own purge.
	settled atomic.Int64
}

func (e *Engine) newShard(v *view, index int) *shard {
	name := e.space.Shard(index)
	s := &shard{
		Engine: e, index: index, name: name, keys: epoch.ScriptKeys(string(name)),
		entryPrefix: name.Key(keyname.Entries, ""), leasePrefix: name.Key(keyname.Leases, ""),
	}
	s.guard = epoch.New(epoch.Config{
		Runner: e.run, Prefix: string(name), Layout: v.layout.String(), Logger: e.config.Logger, Telemetry: e.telemetry,
		ReadOnly: e.config.ReadOnly, KeepAfterRollback: e.config.KeepAfterRollback, WaitReplicas: e.config.WaitReplicas,
		Confirm: func(ctx context.Context, state epoch.State) error { return s.confirm(ctx, v, state) },
		Lost: func(ctx context.Context, reason string) {
			names := []string{fmt.Sprintf("%s shard %d", e.config.Kind, index)}
			e.history.Add(telemetry.WithReason(ctx, reason), purgehistory.Change{Kind: purgehistory.Rollback, Names: names, Uncounted: true})
		},
	})
	s.reads = batch.New(readLanes, mergedReadCapacity, s.sendReads)
	s.leases = batch.New(batch.ScriptLanes, readCapacity, s.sendLeases)
	s.fills = batch.New(batch.ScriptLanes, mergedWriteCapacity, s.sendWrites)
	s.sets = batch.New(batch.ScriptLanes, mergedWriteCapacity, s.sendWrites)
	s.readBreaker = store.NewBreaker(e.tasks, func(ctx context.Context) error { return s.fault(s.check(ctx)) })
	s.writeBreaker = store.NewBreaker(e.tasks, func(ctx context.Context) error { return s.fault(s.upkeep(ctx, "")) })
	s.sweeps.unswept.Store(rand.Int64N(sweepEvery))
	return s
}

// fault returns err, unless it says nothing about the server's health.
func (s *shard) fault(err error) error {
	if s.outdated(err) {
		return nil
	}
	return err
}

// recheck turns a script's refusal of the state that starts with id into an error for
// route, and returns any other error as it is.
func (s *shard) recheck(ctx context.Context, id string, err error) error {
	if !epoch.IsStale(err) {
		return err
	}
	_, err = s.guard.Recheck(ctx, id)
	return cmp.Or(err, epoch.ErrChanged)
}

// eachShard runs do on all shards at once, and returns their errors.
func eachShard(shards []*shard, do func(i int, s *shard) error) []error {
	errs := make([]error, len(shards))
	var wg sync.WaitGroup
	for i, s := range shards[1:] {
		wg.Go(func() { errs[1+i] = do(1+i, s) })
	}
	errs[0] = do(0, shards[0])
	wg.Wait()
	return errs
}

// scatter gives each shard its items, in their order. Of several errors it returns one
// that route will not retry, since a write whose fate is unknown must not be sent again.
func scatter[T any](v *view, items []T, key func(T) string, do func(*shard, []T) error) error {
	if len(items) == 1 || len(v.shards) == 1 {
		return do(v.shardOf(key(items[0])), items)
	}
	var shards []*shard
	var parts [][]T
	for _, item := range items {
		s := v.shardOf(key(item))
		i := slices.Index(shards, s)
		if i < 0 {
			i, shards, parts = len(shards), append(shards, s), append(parts, nil)
		}
		parts[i] = append(parts[i], item)
	}
	errs := eachShard(shards, func(i int, s *shard) error { return do(s, parts[i]) })
	for i, err := range errs {
		if shards[i].fault(err) != nil {
			return err
		}
	}
	return cmp.Or(errs...)
}

// take returns the first items that weigh at most capacity together, and at least one.
func take[T any](items []T, capacity int, weigh func(T) int) (first []T, weight int) {
	for i, item := range items {
		w := weigh(item)
		if i > 0 && weight+w > capacity {
			return items[:i], weight
		}
		weight += w
	}
	return items, weight
}
