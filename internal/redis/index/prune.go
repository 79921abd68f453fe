package index

import (
	"context"
	"fmt"

	"github.com/tagevict/tagevict/internal/redis/engine"
	"github.com/tagevict/tagevict/internal/redis/keyname"
	"github.com/tagevict/tagevict/internal/redis/runner"
)

// Pruned says what Prune removed.
type Pruned struct {
	Orphans int // entries that were missing from one of their sets
	Members int // dead memberships
	Tags    int // tag sets that had no live member, counted on each shard
}

// Prune makes one whole pass over a namespace. It deletes orphans, which lets
// reads be plain again after a time under an allkeys policy, then drops dead
// memberships and empty tags. progress, unless it is nil, is called after each
// step.
func Prune(ctx context.Context, e *engine.Engine, progress func(Pruned)) (Pruned, error) {
	var orphans int
	var tidied engine.Tidied
	total := func() Pruned { return Pruned{Orphans: orphans, Members: tidied.Members, Tags: tidied.Tags} }
	report := func() {
		if progress != nil {
			progress(total())
		}
	}
	err := e.Repair(ctx, func() error {
		return e.Scan(ctx, e.Status().Live, keyname.Entries, func(shard int, keys []string) error {
			defer report()
			return describe(ctx, e, shard, keys, true, func(info Info) {
				if info.Orphan {
					orphans++
				}
			})
		})
	})
	if err == nil {
		tidied, err = e.Tidy(ctx, e.Status().Live, func(t engine.Tidied) {
			tidied = t
			report()
		})
	}
	if err == nil {
		// Sets that the registry has lost are found only by a scan.
		err = scanSets(ctx, e, e.Status().Live, func(shard int, tags []string) error {
			defer report()
			lost, err := unregistered(ctx, e, shard, tags)
			if err != nil || len(lost) == 0 {
				return err
			}
			return e.TidyTags(ctx, shard, lost, &tidied)
		})
	}
	if err != nil {
		return total(), fmt.Errorf("prune: %w", err)
	}
	return total(), nil
}

func unregistered(ctx context.Context, e *engine.Engine, shard int, tags []string) (lost []string, err error) {
	msg, err := e.Runner().Do(ctx, runner.Call{Command: "SMISMEMBER", Keys: []string{e.Space().Shard(shard).Registry()}, Args: tags, Repeatable: true})
	if err != nil {
		return nil, err
	}
	registered, err := msg.AsIntSlice()
	for i, is := range registered {
		if is == 0 {
			lost = append(lost, tags[i])
		}
	}
	return lost, err
}
