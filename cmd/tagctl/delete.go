package main

import (
	"cmp"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/cmd/tagctl/internal/operator"
	"github.com/tagevict/tagevict/internal/limits"
	"github.com/tagevict/tagevict/internal/redis/engine"
	"github.com/tagevict/tagevict/internal/redis/purgehistory"
)

func deleteCommand(a *app) *cobra.Command {
	var (
		lazy     bool
		replicas int
		reason   reasonText
	)
	cmd := &cobra.Command{
		Use:   "delete KEY...",
		Short: "Remove entries by key",
		Long:  `Remove entries by key. A key that has no entry is not an error.`,
		Example: `  tagctl delete /products/42 /products/43
  tagctl delete --lazy session:9f2c`,
		Args:              cobra.MinimumNArgs(1),
		ValidArgsFunction: cobra.NoFileCompletions,
		RunE: func(cmd *cobra.Command, keys []string) error {
			ctx := cmd.Context()
			if err := cmp.Or(limits.Keys(keys...), limits.NotNegative("--wait-replicas", replicas)); err != nil {
				return err
			}
			store, err := a.openStore(ctx, engine.Config{Kind: storeKind(lazy), WaitReplicas: replicas, HistoryBytes: noHistory})
			if err != nil {
				return err
			}
			invalidate := store.Invalidate
			if lazy {
				invalidate = operator.Lazy{Engine: store}.Invalidate
			}
			result, err := invalidate(ctx, tagevict.InvalidateRequest{Keys: keys})
			// A mistyped namespace must not come into being.
			if result.Removed > 0 || storeExists(ctx, store) || lazy && a.lazyInUse(ctx) {
				a.addToHistory(ctx, reason, purgehistory.Change{
					Kind: purgehistory.Delete, Names: keys, Deleted: result.Removed, Uncounted: lazy, Incomplete: err != nil,
				})
			}
			if err != nil {
				return fmt.Errorf("%w; it is safe to repeat the delete", err)
			}
			if result.Removed == 0 && !store.Status().Recorded {
				if err := a.unknownNamespace(ctx); err != nil {
					return err
				}
			}
			named := len(limits.Distinct(keys))
			if !lazy && result.Removed < named && a.lazyInUse(ctx) {
				a.warnf("the namespace has a lazy store too; --lazy deletes from that")
			}
			switch {
			case a.json:
				return a.printJSON(struct {
					place
					Deleted int `json:"deleted"`
				}{a.place(), result.Removed})
			case lazy:
				a.printf("Deleted %s from the lazy store of %s.\n", count(named, "key", "keys"), a.where())
			default:
				a.printf("Deleted %s from %s.\n", count(result.Removed, "entry", "entries"), a.where())
			}
			return nil
		},
	}
	cmd.Flags().BoolVar(&lazy, "lazy", false, "delete from the lazy store")
	reasonFlag(cmd, &reason)
	waitReplicasFlag(cmd, &replicas)
	return cmd
}
