package main

import "github.com/spf13/cobra"

func manifestExportCommand(a *manifestApp) *cobra.Command {
	return &cobra.Command{
		Use:   "export",
		Short: "Write a build as a manifest file",
		Long: `Export writes the build to standard output in the JSON that import reads, with or
without --json. If Redis may have lost pairs, it writes the others and exits 1.`,
		Example: `  tagctl manifest export --build b42 > tags-manifest.json`,
		Args:    cobra.ExactArgs(0),
		RunE: func(cmd *cobra.Command, _ []string) error {
			m, err := a.openExisting(cmd.Context())
			if err != nil {
				return err
			}
			return m.Export(cmd.Context(), a.stdout)
		},
	}
}
