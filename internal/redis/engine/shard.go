package engine

import (
	"context"
	"math/rand/v2"
	"sync/atomic"

	"github.com/tagevict/tagevict/internal/batch"
	"github.com/tagevict/tagevict/internal/redis/keyname"
	"github.com/tagevict/tagevict/internal/telemetry"
)

// entryState is what an engine's reads and writes share.
type entryState struct {
	examined, swept *telemetry.Counter
}

func (s *entryState) init(e *Engine) {
	s.examined = e.telemetry.Counter("tagevict.sweep.examined", "Memberships that sweeps examined")
	s.swept = e.telemetry.Counter("tagevict.sweep.removed", "Dead memberships that sweeps removed")
}

type shard struct {
	name    keyname.Shard
	keys    []string // the KEYS of its scripts
	entries string   // the prefix of its entries

	gets   *batch.Queue[string, readResult]
	reads  *batch.Queue[readRequest, readResult]
	writes *batch.Queue[*write, error]

	pace     pace
	sweeping atomic.Bool // a refused write is sweeping
}

func (e *Engine) initShard(i int) {
	s, name := &e.shards[i], e.space.Shard(i)
	s.name, s.keys, s.entries = name, name.ScriptKeys(), name.Key(keyname.Entries, "")
	s.gets = batch.New(getLanes, mergedReads, e.sendGets)
	s.reads = batch.New(batch.ScriptLanes, mergedReads, func(ctx context.Context, requests []readRequest) []readResult { return e.sendReads(ctx, s, requests) })
	s.writes = batch.New(batch.ScriptLanes, mergedWriteCapacity, func(ctx context.Context, writes []*write) []error { return e.sendMerged(ctx, s, writes) })
	s.pace.memberships.Store(rand.Uint64N(sweepQuantum))
}

// wait returns when no merged call is under way.
func (s *shard) wait() {
	s.gets.Wait()
	s.reads.Wait()
	s.writes.Wait()
}
