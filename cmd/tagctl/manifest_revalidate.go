package main

import (
	"time"

	"github.com/spf13/cobra"

	"github.com/tagevict/tagevict/internal/limits"
)

func manifestRevalidateCommand(a *manifestApp) *cobra.Command {
	var when string
	cmd := &cobra.Command{
		Use:   "revalidate TAG...",
		Short: "Outdate the pages that have any of the tags",
		Long: `Revalidate outdates every page that has one of the tags and was modified before now,
by the server's clock, or before --at. A tag's time never moves backwards.`,
		Example:           `  tagctl manifest revalidate product:42 category:7 --build b42`,
		ValidArgsFunction: cobra.NoFileCompletions,
		Args:              cobra.MinimumNArgs(1),
	}
	cmd.Flags().StringVar(&when, "at", "", "the `TIME`: milliseconds since 1970, RFC 3339 or an HTTP date (default now)")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		var at time.Time
		err := limits.Tags(args...)
		if err == nil && cmd.Flags().Changed("at") {
			at, err = manifestTime("at", when)
		}
		if err != nil {
			return err
		}
		m, err := a.openExisting(cmd.Context())
		if err != nil {
			return err
		}
		tags := limits.Distinct(args)
		pairs, err := m.Revalidate(cmd.Context(), at, tags...)
		if err != nil {
			return err
		}
		a.suggestTags(cmd.Context(), m, tags...)
		if time.Until(at) > time.Hour { // more than clocks differ by
			a.warnf("%s is in the future, and until then no rebuild makes these pages fresh", manifestShowTime(at))
		}
		if a.json {
			return a.printJSON(struct {
				buildPlace
				Tags  []string `json:"tags"`
				Pairs int      `json:"pairs"`
			}{a.buildPlace(), jsonNames(tags), pairs})
		}
		a.printf("Revalidated %s with %s of %s.\n", count(len(tags), "tag", "tags"), manifestPairs(pairs), a.whereBuild())
		return nil
	}
	return cmd
}
