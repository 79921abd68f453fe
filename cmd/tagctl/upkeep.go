package main

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/cmd/tagctl/internal/operator"
	"github.com/tagevict/tagevict/internal/limits"
	"github.com/tagevict/tagevict/internal/redis/engine"
	"github.com/tagevict/tagevict/internal/redis/epoch"
	"github.com/tagevict/tagevict/internal/store"
)

func pruneCommand(a *app) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "prune",
		Short: "Drop dead memberships and empty tags, and repair after eviction",
		Long: `Make one whole pass over a namespace, in bounded steps. It drops dead
memberships and empty tags, and deletes orphans: entries that eviction has taken
out of one of their tags' sets. Writers sweep as they go, so it is needed only
when writes have stopped, or to make reads plain again after leaving an
allkeys-* eviction policy.`,
		Example: `  tagctl prune -n shop`,
	}
	return a.opens(cmd, readWrite, func(ctx context.Context, _ []string) error {
		stores, _ := a.ns.Stores(ctx, operator.TagSets) // Require has the error
		if err := a.unlessMistyped(stores.Require(ctx)); err != nil {
			return err
		}
		before := stores.Status()
		pruned, err := stores.Prune(ctx, a.progress("pruning", 0).set)
		freed := fmt.Sprintf("%s, %s and %s removed", count(pruned.Members, "dead membership", "dead memberships"),
			count(pruned.Tags, "empty tag set", "empty tag sets"), count(pruned.Orphans, "orphaned entry", "orphaned entries"))
		if err != nil {
			return fmt.Errorf("%w; %s so far, and it is safe to repeat the prune", err, freed)
		}
		after := stores.Status()
		if before.NeedsRepair && !after.NeedsRepair {
			freed += ".\nReads no longer need to be verified"
		}
		return a.print(struct {
			place
			DeadMembers int  `json:"dead_members"`
			EmptySets   int  `json:"empty_sets"`
			Orphans     int  `json:"orphans"`
			Verified    bool `json:"verified_reads"`
		}{a.place(), pruned.Members, pruned.Tags, pruned.Orphans, after.Verified}, "Pruned %s: %s.", a.where(), freed)
	})
}

// shardedKinds are the stores that have a format and shards of their own.
var shardedKinds = []operator.Kinds{operator.TagSets, operator.Lazy}

func migrateCommand(a *app) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "migrate",
		Short: "Bring a namespace of an older release to the present format",
		Long: `Migrate a namespace of format 1 in place, with its entries. A service of this
release does so itself when it opens the namespace. From then on, services of
older releases can neither cache nor purge there. It is safe to repeat.`,
		Example: `  tagctl -n shop migrate`,
	}
	a.yesFlag(cmd)
	return a.opens(cmd, readWrite, func(ctx context.Context, _ []string) error {
		var old []operator.Kinds
		for _, kind := range shardedKinds {
			if _, err := a.ns.Stores(ctx, kind); errors.Is(err, engine.ErrUnmigrated) {
				old = append(old, kind)
			} else if err != nil {
				return err
			}
		}
		outcome, err := "Migrated %s to format %s.", error(nil)
		if len(old) > 0 {
			err = a.confirm(ctx, a.yes, "migrate "+a.where()+", where services of older releases can then neither cache nor purge")
		} else {
			outcome, err = "Nothing to migrate: %s has format %s.", a.ns.Require(ctx)
		}
		for i := 0; i < len(old) && err == nil; i++ {
			err = a.ns.Migrate(ctx, old[i])
		}
		if err != nil {
			return err
		}
		return a.print(struct {
			place
			Migrated bool        `json:"migrated"`
			Format   json.Number `json:"format"`
		}{a.place(), len(old) > 0, epoch.Format}, outcome, a.where(), epoch.Format)
	})
}

func reshardCommand(a *app) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "reshard [N]",
		Short: "Spread a namespace over a Cluster's primaries anew, which empties it",
		Long: `Give the namespace N shards, from 1 to 32, or by default one on each primary.
Services may keep running, and follow unless they set Shards. Every entry is lost.
A store that has those shards already is left alone.`,
		Example: `  tagctl -n shop reshard`,
	}
	a.yesFlag(cmd)
	return runs(cmd, func(ctx context.Context, args []string) (err error) {
		shards := 0
		if len(args) == 1 {
			if shards, err = wholeNumber(1)(args[0]); err != nil || shards > store.MaxShards {
				return usagef("N must be from 1 to %d, got %s", store.MaxShards, limits.Quote(args[0]))
			}
		}
		if err := a.open(ctx, readWrite); err != nil {
			return err
		}
		return a.reshard(tagevict.WithReason(ctx, "reshard"), shards)
	})
}

func (a *app) reshard(ctx context.Context, shards int) error {
	result := struct {
		place
		Shards    int  `json:"shards"`
		Resharded bool `json:"resharded"`
		Deleted   int  `json:"deleted"`
	}{place: a.place()}
	for _, kind := range shardedKinds {
		stores, err := a.ns.Stores(ctx, kind)
		present := stores.Status().Layout
		if err != nil {
			return err
		} else if present.Mask == 0 {
			continue
		}
		layout, err := stores.Sharded().Plan(ctx, shards)
		if err != nil {
			return err
		} else if result.Shards = len(layout.Shards()); layout.Mask == present.Mask {
			continue
		}
		action := fmt.Sprintf("empty %s, and go from %d to %s", a.where(), len(present.Shards()), count(result.Shards, "shard", "shards"))
		if err := a.confirm(ctx, a.yes || result.Resharded, action); err != nil {
			return err
		}
		removed, err := stores.Sharded().Reshard(ctx, layout, a.progress("emptying", 0).set)
		if err != nil {
			return fmt.Errorf("%w; it is safe to repeat the reshard", err)
		}
		result.Resharded, result.Deleted = true, result.Deleted+removed
	}
	switch size := count(result.Shards, "shard", "shards"); {
	case result.Shards == 0:
		return cmp.Or(a.ns.Require(ctx), notFoundf("%s has no store with shards", a.where()))
	case result.Resharded:
		return a.print(result, "Resharded %s to %s: %s removed.", a.where(), size, count(result.Deleted, "entry", "entries"))
	default:
		return a.print(result, "Nothing to reshard: %s has %s.", a.where(), size)
	}
}
