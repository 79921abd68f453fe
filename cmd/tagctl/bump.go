package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"github.com/tagevict/tagevict/internal/limits"
	"github.com/tagevict/tagevict/internal/redis/purgehistory"
)

func bumpCommand(a *app) *cobra.Command {
	var (
		replicas int
		reason   reasonText
	)
	cmd := &cobra.Command{
		Use:   "bump TAG...",
		Short: "Invalidate versioned keys by raising their counters",
		Long: `Raise the version counter of each tag, and print the new versions. Every
versioned key of those scopes becomes a miss; tag sets and the lazy store are
not touched. Repeating a bump is safe.

A tag that has no counter gets one, at a random version, with a warning: nothing
was cached under it, so the tag or the namespace may be mistyped.`,
		Example: `  tagctl bump tenant:7
  tagctl -n shop bump site --json`,
		Args:              cobra.MinimumNArgs(1),
		ValidArgsFunction: cobra.NoFileCompletions,
		RunE: func(cmd *cobra.Command, tags []string) error {
			ctx := cmd.Context()
			if err := limits.NotNegative("--wait-replicas", replicas); err != nil {
				return err
			}
			counters, err := a.openCounters(ctx, tags)
			if err != nil {
				return err
			}
			counters.Replicas = replicas
			// This only serves the warning, so its failure must not stop the bump.
			before, unknown := counters.Peek(ctx, tags)
			versions, err := counters.Bump(ctx, tags)
			a.addToHistory(ctx, reason, purgehistory.Change{Kind: purgehistory.Bump, Names: tags, Uncounted: true, Incomplete: err != nil})
			if err != nil {
				return fmt.Errorf("%s may not have been bumped, and repeating is safe: %w", withoutVersion(tags, versions), err)
			}
			if started := withoutVersion(tags, before); started != "" && unknown == nil {
				a.warnf("there was no counter for %s in %s", started, a.where())
			}
			return a.printVersions(versions)
		},
	}
	reasonFlag(cmd, &reason)
	waitReplicasFlag(cmd, &replicas)
	return cmd
}
