package main

import (
	"github.com/spf13/cobra"

	"github.com/tagevict/tagevict/internal/limits"
)

func manifestPathsCommand(a *manifestApp) *cobra.Command {
	cmd := &cobra.Command{
		Use:               "paths TAG",
		Short:             "List a tag's paths",
		Long:              `Paths lists a tag's paths in order. If Redis may have lost some, it lists the others and exits 1.`,
		Example:           `  tagctl manifest paths product:42 --build b42 -0 | xargs -0 ./rebuild`,
		ValidArgsFunction: cobra.NoFileCompletions,
		Args:              cobra.ExactArgs(1),
	}
	null := nullFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if err := limits.Tags(args[0]); err != nil {
			return err
		}
		m, err := a.openExisting(cmd.Context())
		if err != nil {
			return err
		}
		a.suggestTags(cmd.Context(), m, args[0])
		out := a.list(*null)
		for path, err := range m.Paths(cmd.Context(), args[0]) {
			if err == nil {
				err = out.add(path)
			}
			if err != nil {
				return out.close(err)
			}
		}
		return out.close(nil)
	}
	return cmd
}
