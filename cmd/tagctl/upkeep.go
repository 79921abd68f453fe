package main

import (
	"context"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/tagevict/tagevict/cmd/tagctl/internal/operator"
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
