package engine

import (
	"context"
	"errors"

	"github.com/tagevict/tagevict/internal/redis/keyname"
	"github.com/tagevict/tagevict/internal/redis/runner"
	"github.com/tagevict/tagevict/internal/redis/walk"
)

// deleteAll deletes every entry, with or without tags, that a scan finds.
func (p *purge) deleteAll(ctx context.Context) {
	var indexes []int
	for _, s := range p.working() {
		indexes = append(indexes, s.index)
	}
	err := p.walk(ctx, indexes, p.keyspace(keyname.Entries), func(pages map[int][]string) error {
		var shards []*purgeShard
		var calls []runner.Call
		for index, keys := range pages {
			if s := p.shards[index]; s.err == nil {
				for i, key := range keys {
					keys[i] = s.entries + key
				}
				// The guard makes it wait for a slot that is half-moved.
				shards, calls = append(shards, s), append(calls, runner.Call{Command: "UNLINK", Keys: append(keys, s.keys[0]), Repeatable: true})
			}
		}
		for i, reply := range p.run.DoReplicated(ctx, calls, p.config.WaitReplicas) {
			removed, _ := reply.Message.AsInt64()
			shards[i].err, p.removed = reply.Err, p.removed+int(removed)
		}
		p.advanced(ctx)
		return nil
	})
	var unreached *walk.UnreachedError
	if errors.As(err, &unreached) {
		for _, index := range unreached.Parts {
			p.shards[index].err = unreached.Cause
		}
	} else if err != nil {
		p.fail(err)
	}
}
