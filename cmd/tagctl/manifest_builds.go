package main

import "github.com/spf13/cobra"

func manifestBuildsCommand(a *manifestApp) *cobra.Command {
	cmd := &cobra.Command{
		Use:     "builds",
		Short:   "List the builds, oldest first",
		Example: `  tagctl manifest builds`,
		Args:    cobra.ExactArgs(0),
	}
	null := nullFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		m, err := a.open(cmd.Context())
		if err != nil {
			return err
		}
		builds, err := m.Builds(cmd.Context())
		if err != nil {
			return err
		}
		if a.json || *null {
			out := a.list(*null)
			for _, b := range builds {
				if *null {
					err = out.add(b.ID)
				} else {
					err = out.addJSON(map[string]any{"build": jsonName(b.ID), "pairs": b.Pairs, "created_at_ms": unixMillis(b.Created), "lost": b.Lost})
				}
				if err != nil {
					break
				}
			}
			return out.close(err)
		}
		if len(builds) == 0 {
			a.warnf("%s has no builds", a.where())
			return nil
		}
		t := a.table("BUILD", "PAIRS", "CREATED", "DATA")
		for _, b := range builds {
			created, data := "-", "intact"
			if !b.Created.IsZero() {
				created = manifestShowTime(b.Created)
			}
			if b.Lost {
				data = "may have been lost"
			}
			t.row(b.ID, b.Pairs, created, data)
		}
		return t.flush()
	}
	return cmd
}
