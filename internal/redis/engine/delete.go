package engine

import (
	"cmp"
	"context"
	"fmt"
	"slices"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/limits"
	"github.com/tagevict/tagevict/internal/redis/purgehistory"
	"github.com/tagevict/tagevict/internal/redis/runner"
)

var deleteScript = runner.Load("store/delete.lua")

// Delete removes the keys' entries.
func (e *Engine) Delete(ctx context.Context, keys ...string) error {
	_, err := e.delete(ctx, keys)
	return err
}

func (e *Engine) delete(ctx context.Context, keys []string) (removed int, err error) {
	defer func() {
		if err != nil {
			err = fmt.Errorf("delete %s: %w", describe("key", keys), err)
		}
	}()
	if err := limits.Keys(keys...); err != nil {
		return 0, err
	}
	status, err := e.invalidatable()
	if err != nil || len(keys) == 0 {
		return 0, err
	}
	ctx, span := e.telemetry.Start(ctx, "tagevict.store.delete")
	removed, err = e.deleteKeys(ctx, status, keys)
	if !e.kind.findsEntries() {
		removed = 0 // the count would include outdated entries
	}
	e.addToHistory(ctx, purgehistory.Change{Kind: purgehistory.Delete, Names: keys}, removed, err)
	span.End(err)
	return removed, err
}

// deleteKeys goes on with the other shards when one fails.
func (e *Engine) deleteKeys(ctx context.Context, status *Status, keys []string) (removed int, err error) {
	replication, failed := e.run.Replicate(e.config.WaitReplicas), map[*shard]bool{}
	for _, round := range e.deleteRounds(ctx, status, keys, keysPerStep) {
		var calls []runner.Call
		var notices []tagevict.Notice
		round = slices.DeleteFunc(round, func(p part) bool { return failed[p.shard] })
		for _, p := range round {
			notice := tagevict.Notice{Keys: pick(nil, keys, p)}
			args := append([]string{e.channel, e.bus.Encode(notice), nonce()}, notice.Keys...)
			calls, notices = append(calls, runner.Call{Script: deleteScript, Keys: p.shard.keys, Args: args, Repeatable: true}), append(notices, notice)
		}
		for i, reply := range replication.Do(ctx, calls) {
			e.bus.Changed(notices[i], reply.Err)
			if reply.Err != nil {
				failed[round[i].shard], err = true, cmp.Or(err, reply.Err)
			} else {
				n, _ := reply.Message.AsInt64()
				removed += int(n)
			}
		}
	}
	if err != nil {
		e.bus.Changed(tagevict.Notice{Keys: keys}, err)
	}
	return removed, incomplete(cmp.Or(err, replication.Err()))
}
