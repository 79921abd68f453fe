package main

import (
	"github.com/spf13/cobra"

	"github.com/tagevict/tagevict/internal/text/manifestfile"
)

func manifestTagsCommand(a *manifestApp) *cobra.Command {
	cmd := &cobra.Command{
		Use:     "tags PATH",
		Short:   "List a path's tags",
		Long:    `Tags lists a path's tags in order. If Redis may have lost some, it lists the others and exits 1.`,
		Example: `  tagctl manifest tags /products/42 --build b42`,
		Args:    cobra.ExactArgs(1),
	}
	null := nullFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if _, err := manifestfile.Fold(args[0]); err != nil {
			return err
		}
		m, err := a.openExisting(cmd.Context())
		if err != nil {
			return err
		}
		tags, cause := m.Tags(cmd.Context(), args[0])
		if len(tags) == 0 {
			a.suggestPath(cmd.Context(), m, args[0])
		}
		out := a.list(*null)
		for _, tag := range tags {
			if err := out.add(tag); err != nil {
				return out.close(err)
			}
		}
		return out.close(cause)
	}
	return cmd
}
