package engine

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/redis/keyname"
	"github.com/tagevict/tagevict/internal/redis/runner"
	"github.com/tagevict/tagevict/internal/redis/walk"
)

// clear removes every entry.
func (p *purge) clear(ctx context.Context) (int, error) {
	p.tags, p.notice = []string{everything}, tagevict.Notice{All: true}
	if p.chooseShards(ctx, p.tags, p.kind.findsEntries()) == 0 {
		return 0, nil
	}
	if !p.kind.findsEntries() {
		p.purgeSmall(ctx)
		p.afterStep(ctx)
		return p.result(ctx)
	}
	p.underLock(ctx, func() {
		p.lockShards(ctx, p.bus.Encode(p.notice))
		p.bus.Changed(p.notice, nil)
		p.afterStep(ctx)
		p.deleteAll(ctx)
	})
	if p.shardErr(ctx) == nil {
		// Only dead members go. Dropping whole sets would hide an entry that was
		// written meanwhile from later purges.
		if _, err := p.Tidy(ctx, nil); err != nil {
			return p.removed, fmt.Errorf("%w: the entries are gone, but not all their memberships: %w", tagevict.ErrIncomplete, err)
		}
	}
	return p.result(ctx)
}

// deleteAll deletes every entry, with or without tags, that a scan finds.
func (p *purge) deleteAll(ctx context.Context) {
	var indexes []int
	for _, s := range p.working() {
		indexes = append(indexes, s.index)
	}
	entries := p.keyspace(keyname.Entries)
	entries.confirm = p.replication
	err := p.walk(ctx, indexes, entries, func(pages map[int][]string) error {
		var shards []*purgeShard
		var calls []runner.Call
		for _, s := range p.working() {
			keys := pages[s.index]
			if len(keys) == 0 {
				continue
			}
			for i, key := range keys {
				keys[i] = s.entries + key
			}
			// Naming a key that never exists makes a half-moved slot answer TRYAGAIN.
			shards, calls = append(shards, s), append(calls, runner.Call{Command: "UNLINK", Keys: append(keys, s.keys[0]), Repeatable: true})
		}
		for i, reply := range p.replication.Do(ctx, calls) {
			removed, _ := reply.Message.AsInt64()
			shards[i].err, p.removed = reply.Err, p.removed+int(removed)
		}
		if p.afterStep(ctx); p.lock.lapsed {
			return errLapsed
		}
		return nil
	})
	var unreached *walk.UnreachedError
	if errors.As(err, &unreached) {
		for _, s := range p.shards {
			if slices.Contains(unreached.Parts, s.index) {
				s.err = unreached.Cause
			}
		}
	} else if err != nil && !errors.Is(err, errLapsed) { // underLock starts over for that
		p.fail(err)
	}
}
