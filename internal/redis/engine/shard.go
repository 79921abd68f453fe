package engine

import (
	"context"
	"math/rand/v2"
	"sync/atomic"

	"go.opentelemetry.io/otel/attribute"

	"github.com/tagevict/tagevict/internal/batch"
	"github.com/tagevict/tagevict/internal/redis/keyname"
	"github.com/tagevict/tagevict/internal/redis/runner"
	"github.com/tagevict/tagevict/internal/telemetry"
)

// entryState is what an engine's reads and writes share.
type entryState struct {
	examined, swept *telemetry.Counter
	refused         map[byte]*telemetry.Counter // by the keys of refusalCauses
}

func (s *entryState) init(e *Engine) {
	s.examined = e.telemetry.Counter("tagevict.sweep.examined", "Memberships that sweeps examined")
	s.swept = e.telemetry.Counter("tagevict.sweep.removed", "Dead memberships that sweeps removed")
	s.refused = map[byte]*telemetry.Counter{}
	for letter, cause := range refusalCauses {
		s.refused[letter] = e.telemetry.Counter("tagevict.fence.refused", "Fenced writes that were refused", attribute.String("cause", cause))
	}
}

// shard has one shard's key names, and the queues in which waiting calls are merged.
type shard struct {
	name    keyname.Shard
	keys    []string // the KEYS of its scripts
	entries string   // the prefix of its entries
	staged  string   // the prefix of its staged entries

	gets   *batch.Queue[string, readResult]
	reads  *batch.Queue[readRequest, readResult]
	leases *batch.Queue[leaseRequest, leaseResult]
	writes *batch.Queue[*write, error]

	longest  atomic.Int64 // about the length of the longest entry read lately
	allLarge atomic.Int64 // the longest entry of the last script that read, if all were large; else 0
	sweeps   sweepSchedule
	cleanup  cleanup
}

func (e *Engine) initShard(i int) {
	s, name := &e.shards[i], e.space.Shard(i)
	s.name, s.keys, s.entries, s.staged = name, name.ScriptKeys(), name.Key(keyname.Entries, ""), name.Key(keyname.Staged, "")
	s.gets = batch.New(getLanes, mergedReads, func(ctx context.Context, names []string) []readResult { return e.sendGets(ctx, s, names) })
	s.reads = batch.New(batch.ScriptLanes, mergedReads, func(ctx context.Context, requests []readRequest) []readResult { return e.sendReads(ctx, s, requests) })
	s.leases = batch.New(batch.ScriptLanes, mergedReads, func(ctx context.Context, requests []leaseRequest) []leaseResult {
		return e.sendLeases(ctx, s, requests)
	})
	s.writes = batch.New(batch.ScriptLanes, mergedWriteCapacity, func(ctx context.Context, writes []*write) []error { return e.sendMerged(ctx, s, writes) })
	s.sweeps.unswept.Store(rand.Int64N(sweepEvery))
	s.cleanup.run = e.run
}

// noteLength records the length of an entry that was read. An MGET cannot stop at a
// budget as a script does, so the lengths seen lately decide how many keys it gets.
// The estimate rises at once and falls slowly. Callers share it, so it is written only
// while it matters.
func (s *shard) noteLength(length int) {
	const harmless = bytesPerGet / readsPerScript
	if longest := s.longest.Load(); max(longest, int64(length)) > harmless {
		s.longest.Store(max(int64(length), longest-longest/64))
	}
}

// noteLarge records whether a read by script has found only large entries.
func (s *shard) noteLarge(results []readResult) {
	var longest int64
	for i := range results {
		length := max(results[i].length, len(results[i].data))
		if length > 0 && length <= largeValue {
			longest = 0
			break
		}
		longest = max(longest, int64(length))
	}
	if s.allLarge.Load() != longest {
		s.allLarge.Store(longest)
	}
}

// getCall returns an MGET of the keys' entries.
func (s *shard) getCall(keys []string) runner.Call {
	names := make([]string, len(keys))
	for i, key := range keys {
		names[i] = s.entries + key
	}
	return runner.Call{Command: "MGET", Keys: names, Repeatable: true}
}

// getWeight returns the weight of a key in an MGET that has that capacity.
func (s *shard) getWeight(capacity int) int {
	return 1 + int(s.longest.Load()*int64(capacity)/bytesPerGet)
}

// wait returns when no merged call is under way, and ends the shard's goroutine.
func (s *shard) wait() {
	s.gets.Wait()
	s.reads.Wait()
	s.leases.Wait()
	s.writes.Wait()
	s.cleanup.close()
}
