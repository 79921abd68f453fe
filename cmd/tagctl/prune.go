package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"github.com/tagevict/tagevict/internal/redis/engine"
	"github.com/tagevict/tagevict/internal/redis/index"
)

func pruneCommand(a *app) *cobra.Command {
	return &cobra.Command{
		Use:   "prune",
		Short: "Drop dead memberships and empty tags, and repair after eviction",
		Long: `Make one whole pass over a namespace, in bounded steps. It drops dead
memberships and empty tags, and deletes orphans: entries that eviction has taken
out of one of their tags' sets. Writers sweep as they go, so it is needed only
when writes have stopped, or to make reads plain again after leaving an
allkeys-* eviction policy.`,
		Example: `  tagctl prune -n shop`,
		Args:    cobra.ExactArgs(0),
		RunE: func(cmd *cobra.Command, _ []string) error {
			ctx := cmd.Context()
			store, err := a.openStore(ctx, engine.Config{})
			if err == nil && !store.Status().Recorded {
				err = a.unknownNamespace(ctx)
			}
			if err != nil {
				return err
			}
			before := store.Status()
			bar := a.progress("pruning", 0)
			pruned, err := index.Prune(ctx, store, func(p index.Pruned) { bar.set(p.Orphans + p.Members) })
			bar.stop()
			freed := fmt.Sprintf("%s, %s and %s", count(pruned.Members, "dead membership", "dead memberships"),
				count(pruned.Tags, "empty tag set", "empty tag sets"), count(pruned.Orphans, "orphaned entry", "orphaned entries"))
			if err != nil {
				return fmt.Errorf("%w; %s removed so far, and it is safe to repeat the prune", err, freed)
			}
			after := store.Status()
			if a.json {
				return a.printJSON(struct {
					place
					DeadMembers int  `json:"dead_members"`
					EmptySets   int  `json:"empty_sets"`
					Orphans     int  `json:"orphans"`
					Verified    bool `json:"verified_reads"`
				}{a.place(), pruned.Members, pruned.Tags, pruned.Orphans, after.Verified})
			}
			a.printf("Pruned %s: %s removed.\n", a.where(), freed)
			if before.NeedsRepair && !after.NeedsRepair {
				a.printf("Reads no longer need to be verified.\n")
			}
			return nil
		},
	}
}
