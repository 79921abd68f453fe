package engine

import (
	"cmp"
	"context"
	"errors"
	"slices"

	"github.com/tagevict/tagevict/internal/redis/keyname"
	"github.com/tagevict/tagevict/internal/redis/runner"
)

// layoutUnknown reports whether the engine is a tool's and has found no record.
// The namespace may be unused, or have lost its record and have any layout.
func (e *Engine) layoutUnknown(status *Status) bool { return e.config.Attach && !status.Recorded }

// Shards returns the indexes of the shards that may hold the engine's data.
func (e *Engine) Shards() []int {
	status := e.Status()
	if e.layoutUnknown(&status) {
		status.Shards = keyname.ClusterShards
	}
	return keyname.Layout(status.Shards)
}

// shardsToPurge returns the indexes, in rising order, of the shards that a purge
// of the stored tags must visit. A later call may return more, or none.
func (e *Engine) shardsToPurge(ctx context.Context, tags []string, clearing bool) []int {
	status := e.Status()
	if !e.layoutUnknown(&status) {
		return keyname.Layout(status.Shards)
	}
	families, names := e.kind.tagTraces(tags)
	count := e.shardsInUse(ctx, families, names)
	if count == 0 && clearing && e.hasEntries(ctx) {
		count = keyname.ClusterShards
	}
	return keyname.Layout(count)
}

// deleteRounds is splitKeys for a delete. Without a record, a key is deleted
// wherever any layout would put it.
func (e *Engine) deleteRounds(ctx context.Context, status *Status, keys []string, most int) (rounds [][]part) {
	if !e.layoutUnknown(status) {
		return e.splitKeys(status.Shards, keys, most)
	}
	for shards := e.shardsInUse(ctx, []keyname.Family{keyname.Entries}, keys); shards > 0; shards /= 2 {
		rounds = append(rounds, e.splitKeys(shards, keys, most)...)
	}
	return rounds
}

// shardsInUse returns the size of a layout that covers every trace of use, and
// the named keys. A shard that cannot be asked counts as used.
//
// With no trace there is nothing to invalidate: no entry that a verified read
// would return, no log to admit a ticket, and no head for a tier to trust.
func (e *Engine) shardsInUse(ctx context.Context, families []keyname.Family, names []string) int {
	used, _ := e.traces(ctx, families, names)
	if used == 1 && e.run.Cluster() {
		return keyname.ClusterShards
	}
	return used
}

// traces looks for each shard's bookkeeping and for the named keys. It returns 0
// if there are none, 1 if only the first shard has some, and else
// keyname.ClusterShards.
func (e *Engine) traces(ctx context.Context, families []keyname.Family, names []string) (shards int, err error) {
	if len(names) > tagsPerStep {
		for some := range slices.Chunk(names, tagsPerStep) {
			found, failure := e.traces(ctx, families, some)
			if shards, err = max(shards, found), cmp.Or(err, failure); shards == keyname.ClusterShards {
				break
			}
		}
		return shards, err
	}
	calls := make([]runner.Call, len(e.shards))
	for i := range calls {
		s := e.shards[i].name
		keys := []string{s.Head(), s.Log(), s.Registry()}
		for _, name := range names {
			for _, family := range families {
				keys = append(keys, s.Key(family, name))
			}
		}
		calls[i] = runner.Call{Command: "EXISTS", Keys: keys, Repeatable: true}
	}
	for i, reply := range e.run.DoAll(ctx, calls) {
		if n, _ := reply.Message.AsInt64(); n > 0 || reply.Err != nil {
			if shards = 1; i > 0 {
				shards = keyname.ClusterShards
			}
		}
		if err == nil {
			err = reply.Err
		}
	}
	return shards, err
}

// hasTagsOutside reports whether entries were written to a shard that a layout
// leaves out. Heads and logs do not show that: a tool's purge leaves them there.
func (e *Engine) hasTagsOutside(ctx context.Context, shards int) bool {
	var calls []runner.Call
	for _, i := range keyname.Outside(shards) {
		s := e.shards[i].name
		calls = append(calls, runner.Call{Command: "EXISTS", Keys: []string{s.Registry(), s.Key(keyname.Markers, everything)}, Repeatable: true})
	}
	return slices.ContainsFunc(e.run.DoAll(ctx, calls), func(reply runner.Reply) bool {
		found, _ := reply.Message.AsInt64()
		return found > 0
	})
}

var errFound = errors.New("found")

// Exists reports whether the store has ever been used in this namespace, as far
// as its record or any shard's bookkeeping shows. It does not SCAN.
func (e *Engine) Exists(ctx context.Context) (bool, error) {
	if e.Status().Recorded {
		return true, nil
	}
	shards, err := e.traces(ctx, nil, nil)
	return err == nil && shards > 0, err
}

// hasEntries scans for an entry, which can outlive all its bookkeeping.
func (e *Engine) hasEntries(ctx context.Context) bool {
	return e.Scan(ctx, e.Shards(), keyname.Entries, func(int, []string) error { return errFound }) != nil
}
