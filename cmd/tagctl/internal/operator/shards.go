package operator

import (
	"cmp"
	"context"
	"errors"
	"slices"

	"github.com/tagevict/tagevict/internal/redis/engine"
	"github.com/tagevict/tagevict/internal/redis/epoch"
	"github.com/tagevict/tagevict/internal/redis/keyname"
	"github.com/tagevict/tagevict/internal/redis/runner"
	"github.com/tagevict/tagevict/internal/store"
)

// Migrate brings a store of format 1 to the present format.
func (n *Namespace) Migrate(ctx context.Context, kind Kinds) error {
	_, err := n.engine(ctx, kind, engine.Config{MustExist: true, Migrate: true})
	return err
}

// Sharded returns the tag sets, or else the lazy store. It is nil without either.
func (s Stores) Sharded() *engine.Engine { return cmp.Or(s.tagSets, s.lazy) }

// Shards returns the shards of the stores that have been found. Without a store it
// returns all that one can have, which lie on every primary.
func (n *Namespace) Shards() []int {
	var union keyname.Layout
	for _, e := range (Stores{tagSets: n.tagSets.Load(), lazy: n.lazy.Load()}).engines() {
		union.Mask |= e.Status().Layout.Mask
	}
	if union.Mask == 0 && n.Runner.Cluster() {
		union = keyname.Even(0, store.MaxShards)
	}
	return keyname.Layout{Mask: cmp.Or(union.Mask, 1)}.Shards()
}

// Probe returns those of Shards that do not serve, and the first error. It asks for the
// keys that scripts declare, so it is refused exactly where a purge would be.
func (n *Namespace) Probe(ctx context.Context) (down []int, err error) {
	shards := n.Shards()
	calls := make([]runner.Call, len(shards))
	for i, shard := range shards {
		calls[i] = runner.Call{Command: "EXISTS", Keys: epoch.ScriptKeys(string(keyname.TagSets(n.Options.Namespace).Shard(shard))), Repeatable: true}
	}
	for i, reply := range n.Runner.DoAll(ctx, calls) {
		if err = cmp.Or(err, reply.Err); errors.Is(reply.Err, store.ErrUnavailable) {
			down = append(down, shards[i])
		}
	}
	return down, err
}

// Status describes Sharded, and is zero without it.
func (s Stores) Status() engine.Status {
	if s.Sharded() == nil {
		return engine.Status{}
	}
	return s.Sharded().Status()
}

// FullestPurgeLog describes the purge log that is closest to its limit.
func (s Stores) FullestPurgeLog(ctx context.Context) (fullest engine.PurgeLog, err error) {
	for _, e := range s.engines() {
		log, err := e.FullestPurgeLog(ctx)
		if err != nil {
			return log, err
		}
		if log.NearLimit() || log.Size > fullest.Size && !fullest.NearLimit() {
			fullest = log
		}
	}
	return fullest, s.unopened
}

func (s Stores) engines() []*engine.Engine {
	return slices.DeleteFunc([]*engine.Engine{s.tagSets, s.lazy}, func(e *engine.Engine) bool { return e == nil })
}
