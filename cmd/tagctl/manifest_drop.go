package main

import "github.com/spf13/cobra"

func manifestDropCommand(a *manifestApp) *cobra.Command {
	return &cobra.Command{
		Use:   "drop --build ID",
		Short: "Remove a build's manifest",
		Long: `Drop removes the manifest of the build that --build names, which is required. Redis
frees the memory in the background.`,
		Example: `  tagctl manifest drop --build b41`,
		Args:    cobra.ExactArgs(0),
		RunE: func(cmd *cobra.Command, _ []string) error {
			if !cmd.Flags().Changed("build") {
				return usagef("name the build to drop with --build")
			}
			m, err := a.openExisting(cmd.Context())
			if err != nil {
				return err
			}
			if _, err := m.Drop(cmd.Context(), a.build); err != nil {
				return err
			}
			if a.json {
				return a.printJSON(a.buildPlace())
			}
			a.printf("Dropped %s.\n", a.whereBuild())
			return nil
		},
	}
}
