// Package index lists, counts and repairs a store's entries and tag sets, in bounded steps.
//
// A listing is no snapshot: if the store changes meanwhile, it may repeat a name
// or, across a failover, miss one.
package index

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/redis/rueidis"

	"github.com/tagevict/tagevict/internal/redis/epoch"
	"github.com/tagevict/tagevict/internal/redis/keyname"
	"github.com/tagevict/tagevict/internal/redis/runner"
	"github.com/tagevict/tagevict/internal/redis/walk"
	"github.com/tagevict/tagevict/internal/store"
)

// tagsPerStep is few enough for one census to examine all of their sets, if they are small.
const keysPerStep, tagsPerStep = 500, 100

var (
	errReply = fmt.Errorf("%w: a script gave a reply of the wrong shape", store.ErrUnsupported)

	// errStop ends a walk whose consumer has had enough.
	errStop = errors.New("stop")
)

// Index is some shards of one store. The zero Index is that of an empty store.
type Index struct {
	Runner *runner.Runner
	Space  keyname.Space
	Shards []int

	Lazy     bool // the store has no tag sets
	ReadOnly bool
	Emulated bool // the server is miniredis
	Verified bool // any key may have been evicted, the registry of tags too
}

// Visitor is given a walk's names a page at a time. A name may come twice.
type Visitor func(shard int, names []string) error

// Scan visits the names of the shards' keys in a family. It scans the whole keyspace.
func (x Index) Scan(ctx context.Context, family keyname.Family, visit Visitor) error {
	walker := x.walker(func(b rueidis.Builder, cursor string) rueidis.Completed {
		return b.Arbitrary("SCAN").Args(cursor, "MATCH", x.Space.Pattern(family), "COUNT", x.pageSize()).Build()
	})
	step := keysPerStep
	if family == keyname.Sets {
		step = tagsPerStep
	}
	return walker.Walk(ctx, x.Shards, func(held []int, keys []string) error {
		var names [store.MaxShards][]string
		for _, key := range keys {
			if shard, name, ok := x.Space.Split(key, family); ok {
				names[shard] = append(names[shard], name)
			}
		}
		for _, shard := range held {
			if err := visit.inSteps(shard, names[shard], step); err != nil {
				return err
			}
		}
		return nil
	})
}

// scanRegistries visits the stored tags that each shard has registered.
func (x Index) scanRegistries(ctx context.Context, visit Visitor) error {
	for _, shard := range x.Shards {
		walker := x.walker(func(b rueidis.Builder, cursor string) rueidis.Completed {
			return b.Arbitrary("SSCAN").Keys(x.Space.Shard(shard).Registry()).Args(cursor, "COUNT", x.pageSize()).Build()
		})
		if err := walker.Walk(ctx, []int{shard}, func(_ []int, tags []string) error { return visit.inSteps(shard, tags, tagsPerStep) }); err != nil {
			return err
		}
	}
	return nil
}

func (visit Visitor) inSteps(shard int, names []string, size int) error {
	for step := range slices.Chunk(names, size) {
		if err := visit(shard, step); err != nil {
			return err
		}
	}
	return nil
}

// pageSize returns the COUNT of a scan. miniredis's cursors are positions,
// which skip elements when others are removed, so there one page has all.
func (x Index) pageSize() string {
	if x.Emulated {
		return "1000000000"
	}
	return "500"
}

func (x Index) walker(command func(b rueidis.Builder, cursor string) rueidis.Completed) *walk.Walker {
	return &walk.Walker{Runner: x.Runner, Unit: "shard", Command: command, Held: x.held, Key: x.prefix}
}

func (x Index) prefix(shard int) string { return string(x.Space.Shard(shard)) }

// held returns those of the shards that the node holds whole. Asked for a key
// that never exists, any other node redirects.
func (x Index) held(ctx context.Context, conn rueidis.DedicatedClient, shards []int) (held []int, err error) {
	command := "UNLINK" // a replica that serves reads redirects only a write
	if x.ReadOnly {
		command = "EXISTS"
	}
	probes := make([]rueidis.Completed, len(shards))
	for i, shard := range shards {
		probes[i] = conn.B().Arbitrary(command).Keys(x.prefix(shard)).Build()
	}
	step, cancel := x.Runner.Step(ctx)
	defer cancel()
	for i, result := range conn.DoMulti(step, probes...) {
		if err := x.Runner.Explain(ctx, result.Error()); err == nil {
			held = append(held, shards[i])
		} else if result.NonRedisError() != nil || !errors.Is(err, store.ErrUnavailable) {
			return nil, err
		}
	}
	return held, nil
}

// call is a script on one shard, whatever its state. Only with repair may it write.
func (x Index) call(script *runner.Script, shard int, repair bool, args ...[]string) runner.Call {
	return runner.Call{
		Script: script, Keys: epoch.ScriptKeys(x.prefix(shard)), Repeatable: true,
		Args: append([]string{"", runner.Flag(repair)}, slices.Concat(args...)...),
	}
}
