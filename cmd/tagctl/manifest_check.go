package main

import (
	"time"

	"github.com/spf13/cobra"

	"github.com/tagevict/tagevict/internal/text/manifestfile"
	"github.com/tagevict/tagevict/tagset/manifest"
)

func manifestCheckCommand(a *manifestApp) *cobra.Command {
	var when string
	cmd := &cobra.Command{
		Use:   "check PATH --modified TIME",
		Short: "Say whether a page must be rebuilt",
		Long: `Check prints "fresh", or "rebuild" and the reason: one of the path's tags was
revalidated after TIME, the path is unknown, or Redis has lost data. Both answers are
exit status 0.`,
		Example: `  tagctl manifest check /products/42 --modified 1700000000000 --build b42
  tagctl manifest check /products/42 --modified 2026-01-02T15:04:05Z --json | jq .rebuild`,
		Args: cobra.ExactArgs(1),
	}
	cmd.Flags().StringVar(&when, "modified", "", "when the page was built: a `TIME` in milliseconds since 1970, RFC 3339 or an HTTP date")
	_ = cmd.MarkFlagRequired("modified")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		var modified time.Time
		path, err := manifestfile.Fold(args[0])
		if err == nil {
			modified, err = manifestTime("modified", when)
		}
		if err != nil {
			return err
		}
		m, err := a.open(cmd.Context())
		if err != nil {
			return err
		}
		d, err := m.Check(cmd.Context(), path, modified)
		if err != nil {
			return err
		}
		if d.Reason == manifest.Unknown {
			if err := a.requireBuild(cmd.Context(), m); err != nil {
				a.warnf("%v", err)
			}
			a.suggestPath(cmd.Context(), m, path)
		}
		switch {
		case a.json:
			return a.printJSON(struct {
				Path          string          `json:"path"`
				Rebuild       bool            `json:"rebuild"`
				Reason        manifest.Reason `json:"reason"`
				Tag           string          `json:"tag,omitempty"`
				RevalidatedAt *int64          `json:"revalidated_at_ms,omitempty"`
			}{jsonName(path), d.Rebuild, d.Reason, jsonName(d.Tag), unixMillis(d.RevalidatedAt)})
		case !d.Rebuild:
			a.printf("fresh\n")
		case d.Reason == manifest.Revalidated:
			a.printf("rebuild: tag %s was revalidated at %s\n", a.name(d.Tag), manifestShowTime(d.RevalidatedAt))
		case d.Reason == manifest.Unknown:
			a.printf("rebuild: the path is not in the manifest\n")
		default:
			a.printf("rebuild: Redis may have lost a revalidation of this page\n")
		}
		return nil
	}
	return cmd
}
