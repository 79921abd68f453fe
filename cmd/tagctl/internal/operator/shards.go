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

// ErrUnmigrated refuses a store of format 1.
var ErrUnmigrated = engine.ErrUnmigrated

// Migrate brings a store of format 1 to the present format.
func (n *Namespace) Migrate(ctx context.Context, kind Kinds) error {
	_, err := n.engine(ctx, kind, engine.Config{MustExist: true, Migrate: true})
	return err
}

// Plan returns the layout that a reshard of the tag sets, or else of the lazy store,
// would give. With 0 shards, each primary gets one.
func (s Stores) Plan(ctx context.Context, shards int) (keyname.Layout, error) {
	return s.engines()[0].Plan(ctx, shards)
}

// Reshard gives that store a layout from Plan, and returns how many entries it lost.
func (s Stores) Reshard(ctx context.Context, layout keyname.Layout, progress func(removed int)) (int, error) {
	return s.engines()[0].Reshard(ctx, layout, progress)
}

// Owners returns the primary of each shard that a store on a Cluster can have.
func (s Stores) Owners(ctx context.Context) ([store.MaxShards]string, error) {
	return s.engines()[0].Owners(ctx)
}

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

// Status describes the tag sets, or else the lazy store. It is zero without either.
func (s Stores) Status() engine.Status {
	if engines := s.engines(); len(engines) > 0 {
		return engines[0].Status()
	}
	return engine.Status{}
}

// PurgeLog describes a shard's purge log, which holds PurgeLogLimit names at most.
type PurgeLog = engine.PurgeLog

// PurgeLogLimit bounds a PurgeLog's size.
const PurgeLogLimit = engine.PurgeLogLimit

// FullestPurgeLog describes the purge log that is closest to its limit.
func (s Stores) FullestPurgeLog(ctx context.Context) (fullest PurgeLog, err error) {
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
