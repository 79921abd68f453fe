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
	"slices"
	"strconv"
	"time"

	"github.com/redis/rueidis"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/limits"
	"github.com/tagevict/tagevict/internal/redis/keyname"
	"github.com/tagevict/tagevict/internal/redis/runner"
	"github.com/tagevict/tagevict/versioned/kv"
)

const (
	perStep = 2000

	// perWaitingStep is small because each such call takes a connection.
	perWaitingStep = 32
)

var (
	swapScript   = runner.Load("kv/swap.lua")
	deleteScript = runner.Load("kv/delete.lua")
)

// Options configures a [Backend]. The zero value is a safe default.
type Options struct {
	// Timeout bounds each round trip, whatever its context. The default is 5
	// seconds. A store's own Timeout applies as well.
	Timeout time.Duration

	// WaitReplicas makes every write succeed only once so many replicas hold
	// it. A failover can undo a purge unless it covers every replica that can
	// be promoted.
	WaitReplicas int
}

// Backend keeps each key as one Redis string of the same name, and uses
// primaries only. It is safe for concurrent use and needs no closing.
type Backend struct {
	run      *runner.Runner
	replicas int
}

var (
	_ kv.Backend     = (*Backend)(nil)
	_ kv.Broadcaster = (*Backend)(nil)
)

// New returns a Backend. It sends nothing, and the caller keeps the client.
func New(client rueidis.Client, options Options) (*Backend, error) {
	err := cmp.Or(limits.NotNegative("Timeout", options.Timeout), limits.NotNegative("WaitReplicas", options.WaitReplicas))
	if client == nil {
		err = fmt.Errorf("%w: the client is nil", tagevict.ErrInvalid)
	}
	if err != nil {
		return nil, fmt.Errorf("open backend: %w", err)
	}
	return &Backend{runner.New(client, options.Timeout), options.WaitReplicas}, nil
}

// Now implements [kv.Backend] with the process's clock.
func (*Backend) Now() time.Time { return time.Now() }

// Get implements [kv.Backend].
func (b *Backend) Get(ctx context.Context, keys []string) ([][]byte, error) {
	calls := make([]runner.Call, len(keys))
	for i := range keys {
		calls[i] = runner.Call{Command: "GET", Keys: keys[i : i+1], Repeatable: true}
	}
	replies, err := b.send(ctx, calls, 0)
	if err != nil {
		return nil, err
	}
	values := make([][]byte, len(keys))
	for i := range replies {
		values[i], _ = replies[i].Message.AsBytes() // fails only for a missing key
	}
	return values, nil
}

// Set implements [kv.Backend].
func (b *Backend) Set(ctx context.Context, items []kv.Item) error {
	calls := make([]runner.Call, len(items))
	for i, item := range items {
		calls[i] = runner.Call{Command: "SET", Keys: []string{item.Key}, Args: appendValue(nil, item)}
	}
	_, err := b.send(ctx, calls, b.replicas)
	return err
}

// Delete implements [kv.Backend].
func (b *Backend) Delete(ctx context.Context, keys []string) error {
	calls := make([]runner.Call, len(keys))
	for i := range keys {
		// A copy that arrives late only loses a key, as eviction may.
		calls[i] = runner.Call{Command: "UNLINK", Keys: keys[i : i+1], Repeatable: true}
		if b.replicas > 0 {
			calls[i].Script = deleteScript
		}
	}
	_, err := b.send(ctx, calls, b.replicas)
	return err
}

// CompareAndSwap implements [kv.Backend]. A store's purge log, which is bounded,
// is written even if the server is full, so that purges go on working.
func (b *Backend) CompareAndSwap(ctx context.Context, swaps []kv.Swap) ([]bool, error) {
	calls := make([]runner.Call, len(swaps))
	for i, swap := range swaps {
		call, old := runner.Call{Keys: []string{swap.Key}}, rueidis.BinaryString(swap.Old)
		switch {
		case keyname.IsBackendLog(swap.Key):
			call.Script, call.Args = swapScript, appendValue([]string{"1", old}, swap.Item)
		case old != "":
			call.Script, call.Args = swapScript, appendValue([]string{"0", old}, swap.Item)
		default:
			call.Command, call.Args = "SET", append(appendValue(nil, swap.Item), "NX")
		}
		calls[i] = call
	}
	replies, err := b.send(ctx, calls, b.replicas)
	if err != nil {
		return nil, err
	}
	swapped := make([]bool, len(swaps))
	for i := range replies {
		swapped[i] = !replies[i].Message.IsNil()
	}
	return swapped, nil
}

// appendValue adds what follows the key in a SET.
func appendValue(args []string, item kv.Item) []string {
	if args = append(args, rueidis.BinaryString(item.Value)); item.TTL == 0 {
		return args
	}
	return append(args, "PX", strconv.FormatInt(limits.Millis(item.TTL), 10))
}

// send pipelines calls, and stops after a step in which one failed on the
// primary. Each names one key, so a Cluster routes it rightly even while its
// slot moves.
func (b *Backend) send(ctx context.Context, calls []runner.Call, replicas int) ([]runner.Reply, error) {
	size := perStep
	if replicas > 0 {
		size = perWaitingStep
	}
	replies, change := make([]runner.Reply, 0, len(calls)), b.run.Replicate(replicas)
	for step := range slices.Chunk(calls, size) {
		for _, reply := range change.Do(ctx, step) {
			if reply.Err != nil {
				return nil, reply.Err
			}
			replies = append(replies, reply)
		}
	}
	return replies, change.Err()
}
