package main

import (
	"strings"

	"github.com/spf13/cobra"

	"github.com/tagevict/tagevict/cmd/tagctl/internal/plain"
	"github.com/tagevict/tagevict/internal/limits"
	"github.com/tagevict/tagevict/internal/redis/engine"
	"github.com/tagevict/tagevict/internal/redis/index"
)

func keysCommand(a *app) *cobra.Command {
	var prefix string
	cmd := &cobra.Command{
		Use:   "keys TAG",
		Short: "List the live keys that carry a tag",
		Long:  `List the live keys that carry a tag, one a line: those that a purge of it would remove.`,
		Example: `  tagctl keys product:42
  tagctl keys -0 category:7 | xargs -0 -n 1 tagctl inspect
  tagctl keys --plain-prefix tag: product:42`,
		Args: cobra.ExactArgs(1),
	}
	null := nullFlag(cmd)
	plainPrefixFlag(cmd, &prefix)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		ctx, tag, out := cmd.Context(), args[0], a.list(*null)
		if cmd.Flags().Changed("plain-prefix") {
			if err := plain.Check(prefix, tag); err != nil {
				return err
			}
			run, err := a.runner(ctx)
			if err != nil {
				return err
			}
			return out.close(inRuns(plain.New(run, prefix).Keys(ctx, tag), strings.Compare, out.add))
		}
		if err := limits.Tags(tag); err != nil {
			return err
		}
		store, err := a.openStore(ctx, engine.Config{ReadOnly: true})
		if err != nil {
			return err
		}
		if err = out.close(inRuns(index.Keys(ctx, store, tag), strings.Compare, out.add)); err == nil && out.count == 0 {
			a.explainEmpty(ctx, store)
		}
		return err
	}
	return cmd
}
