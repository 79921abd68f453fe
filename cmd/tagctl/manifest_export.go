package main

import "github.com/spf13/cobra"

func manifestExportCommand(a *manifestApp) *cobra.Command {
	var prefixed bool
	cmd := &cobra.Command{
		Use:   "export",
		Short: "Write a build as a manifest file",
		Long: `Export writes the build to standard output in the JSON of Azion's adapter, with or
without --json. If Redis may have lost pairs, it writes the others and exits 1.`,
		Example: `  tagctl manifest export --build b42 > manifest.json
  tagctl manifest export --build b42 --prefix > cache-tags-manifest.cache`,
		Args: cobra.ExactArgs(0),
		RunE: func(cmd *cobra.Command, _ []string) error {
			m, err := a.openExisting(cmd.Context())
			if err != nil {
				return err
			}
			if prefixed {
				return m.ExportPrefixed(cmd.Context(), a.stdout)
			}
			return m.Export(cmd.Context(), a.stdout)
		},
	}
	cmd.Flags().BoolVar(&prefixed, "prefix", false, "put the build's ID and a slash before each tag and path, as Azion's adapter expects")
	return cmd
}
