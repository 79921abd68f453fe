package main

import (
	"github.com/spf13/cobra"

	"github.com/tagevict/tagevict/internal/redis/index"
)

func namespacesCommand(a *app) *cobra.Command {
	cmd := &cobra.Command{
		Use:     "namespaces",
		Short:   "List the server's namespaces",
		Long:    `List the namespaces that have any key on the server. It scans the keyspace of every node.`,
		Example: `  tagctl namespaces --url cache.internal:6379`,
		Args:    cobra.ExactArgs(0),
	}
	null := nullFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		run, err := a.runner(cmd.Context())
		if err != nil {
			return err
		}
		bar := a.progress("scanning", 0)
		names, err := index.Namespaces(cmd.Context(), run)
		bar.stop()
		out := a.list(*null)
		for _, name := range names {
			if err := out.add(name); err != nil {
				return err
			}
		}
		return out.close(err)
	}
	return cmd
}
