// Package rediskv is a [kv.Backend] and [kv.Broadcaster] on Redis or Valkey: a
// single server, Sentinel or a Cluster.
//
// It is for code that is written against kv.Backend, and wraps or exchanges its
// backends. Otherwise use versioned.NewStore, which needs fewer round trips. The
// two keep separate entries, even in one namespace.
package rediskv

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"slices"
	"strconv"
	"time"

	"github.com/redis/rueidis"
	"go.opentelemetry.io/otel/metric"

	"github.com/tagevict/tagevict/internal/limits"
	"github.com/tagevict/tagevict/internal/redis/keyname"
	"github.com/tagevict/tagevict/internal/redis/origin"
	"github.com/tagevict/tagevict/internal/redis/runner"
	"github.com/tagevict/tagevict/internal/store"
	"github.com/tagevict/tagevict/internal/telemetry"
	"github.com/tagevict/tagevict/versioned/kv"
)

const (
	perStep = 2000

	// perWaitingStep is small because each such call takes a connection.
	perWaitingStep = 32
)

var (
	getScript    = runner.Load("kv/get.lua")
	setScript    = runner.Load("kv/set.lua")
	deleteScript = runner.Load("kv/delete.lua")
)

// Options configures a [Backend]. The zero value is a safe default.
type Options struct {
	// Timeout bounds each round trip, whatever its context. The default is 5
	// seconds. A store's own Timeout applies as well.
	Timeout time.Duration

	// WaitReplicas makes every write succeed only once so many replicas hold
	// it, so that a failover loses none under KeepAfterRollback.
	WaitReplicas int

	// KeepAfterRollback keeps the keys after a restart or failover of Redis, which may
	// have undone purges. By default they count as missing.
	KeepAfterRollback bool

	// Logger and MeterProvider hear of such an event. The default Logger is slog.Default.
	Logger        *slog.Logger
	MeterProvider metric.MeterProvider
}

// Backend keeps each key as one Redis string of the same name, which also names the
// server that wrote it. It uses primaries only. It is safe for concurrent use and
// needs no closing.
type Backend struct {
	run   *runner.Runner
	guard origin.Guard
}

var (
	_ kv.Backend     = (*Backend)(nil)
	_ kv.Broadcaster = (*Backend)(nil)
)

// New returns a Backend. It sends nothing, and the caller keeps the client.
func New(client rueidis.Client, options Options) (*Backend, error) {
	err := cmp.Or(limits.NotNegative("Timeout", options.Timeout), limits.NotNegative("WaitReplicas", options.WaitReplicas))
	if client == nil {
		err = fmt.Errorf("%w: the client is nil", store.ErrInvalid)
	}
	if err != nil {
		return nil, fmt.Errorf("open backend: %w", err)
	}
	run := runner.New(client, options.Timeout)
	return &Backend{run, origin.Guard{
		Runner: run, WaitReplicas: options.WaitReplicas, KeepAfterRollback: options.KeepAfterRollback,
		Logger: options.Logger, Telemetry: telemetry.New(options.MeterProvider, nil),
	}}, nil
}

// Now implements [kv.Backend] with the process's clock.
func (*Backend) Now() time.Time { return time.Now() }

// Get implements [kv.Backend].
func (b *Backend) Get(ctx context.Context, keys []string) ([][]byte, error) {
	var calls []runner.Call
	for group := range slices.Chunk(keys, b.guard.KeysPerScript()) {
		call := b.guard.Call(getScript, group)
		call.Repeatable = true
		calls = append(calls, call)
	}
	replies, err := b.send(ctx, calls, 0)
	values := make([][]byte, len(replies))
	for i := range replies {
		values[i], _ = replies[i].AsBytes() // fails only for a missing key
	}
	return values, err
}

// Set implements [kv.Backend].
func (b *Backend) Set(ctx context.Context, items []kv.Item) error {
	calls := make([]runner.Call, len(items))
	for i, item := range items {
		calls[i] = b.write(kv.Swap{Item: item}, false)
	}
	_, err := b.send(ctx, calls, b.guard.WaitReplicas)
	return err
}

// Delete implements [kv.Backend].
func (b *Backend) Delete(ctx context.Context, keys []string) error {
	change := b.run.Replicate(b.guard.WaitReplicas)
	for step := range slices.Chunk(keys, callsPerStep(b.guard.WaitReplicas)) {
		calls := make([]runner.Call, len(step))
		for i := range step {
			// A copy that arrives late only loses a key, as eviction may.
			calls[i] = runner.Call{Command: "UNLINK", Keys: step[i : i+1], Repeatable: true}
			if b.guard.WaitReplicas > 0 {
				calls[i].Script = deleteScript
			}
		}
		for _, reply := range change.Do(ctx, calls) {
			if reply.Err != nil {
				return reply.Err
			}
		}
	}
	return change.Err()
}

// CompareAndSwap implements [kv.Backend].
func (b *Backend) CompareAndSwap(ctx context.Context, swaps []kv.Swap) ([]bool, error) {
	calls := make([]runner.Call, len(swaps))
	for i, swap := range swaps {
		calls[i] = b.write(swap, true)
	}
	replies, err := b.send(ctx, calls, b.guard.WaitReplicas)
	swapped := make([]bool, len(replies))
	for i := range replies {
		swapped[i] = !replies[i].IsNil()
	}
	return swapped, err
}

// write returns a call of kv/set.lua. A store's bookkeeping, which is bounded, is
// written even if the server is full, so that purges go on working.
func (b *Backend) write(swap kv.Swap, compare bool) runner.Call {
	args := []string{
		runner.Flag(keyname.IsBookkeeping(swap.Key)), runner.Flag(compare),
		rueidis.BinaryString(swap.Old), rueidis.BinaryString(swap.Value),
	}
	if swap.TTL != 0 {
		args = append(args, "PX", strconv.FormatInt(limits.Millis(swap.TTL), 10))
	}
	return b.guard.Call(setScript, []string{swap.Key}, args...)
}

func callsPerStep(replicas int) int {
	if replicas > 0 {
		return perWaitingStep
	}
	return perStep
}

// send pipelines calls, and returns a reply for each of their keys. It stops after a
// step in which one failed on the primary. On a Cluster each names one key, so it is
// routed rightly even while its slot moves.
func (b *Backend) send(ctx context.Context, calls []runner.Call, replicas int) (replies []rueidis.RedisMessage, err error) {
	change := b.run.Replicate(replicas)
	for step := range slices.Chunk(calls, callsPerStep(replicas)) {
		for _, reply := range b.guard.Do(ctx, change, step) {
			if reply.Err != nil {
				return nil, reply.Err
			}
			replies = append(replies, reply.Values...)
		}
	}
	return replies, change.Err()
}
