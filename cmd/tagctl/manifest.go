package main

import (
	"context"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/tagevict/tagevict/internal/limits"
	"github.com/tagevict/tagevict/internal/text/manifestfile"
	"github.com/tagevict/tagevict/tagset/manifest"
)

const defaultBuild = "default"

// manifestApp adds the flag that all manifest commands share.
type manifestApp struct {
	*app
	build string
}

func manifestCommands(a *app) []*cobra.Command {
	m := &manifestApp{app: a}
	cmd := &cobra.Command{
		Use:   "manifest",
		Short: "Track which pages a tag outdates, for pages stored elsewhere",
		Long: `The tag manifest pairs tags with the paths of pages that are stored elsewhere, such
as on a CDN, and says which of them must be rebuilt. Each build has its own.

A build that does not exist is exit status 3, except for import and check.`,
		Example: `  tagctl manifest import tags-manifest.json --build b42
  tagctl manifest revalidate product:42 --build b42
  tagctl manifest check /products/42 --modified 2026-01-02T15:04:05Z --build b42`,
	}
	cmd.PersistentFlags().StringVar(&m.build, "build", defaultBuild, "the build's `ID`")
	cmd.AddCommand(
		manifestImportCommand(m), manifestExportCommand(m), manifestTagsCommand(m), manifestPathsCommand(m),
		manifestRevalidateCommand(m), manifestCheckCommand(m), manifestBuildsCommand(m), manifestDropCommand(m),
	)
	return []*cobra.Command{cmd}
}

func (a *manifestApp) open(ctx context.Context) (*manifest.Manifest, error) {
	client, err := a.connect(ctx)
	if err != nil {
		return nil, err
	}
	m, err := manifest.New(ctx, client, manifest.Options{Namespace: a.namespace, Build: a.build, Timeout: a.timeout, Logger: a.logger()})
	if err == nil {
		a.onExit(func() { _ = m.Close() })
	}
	return m, err
}

// openExisting keeps a mistyped build or namespace from looking like an empty one.
func (a *manifestApp) openExisting(ctx context.Context) (*manifest.Manifest, error) {
	m, err := a.open(ctx)
	if err != nil {
		return nil, err
	}
	return m, a.requireBuild(ctx, m)
}

func (a *manifestApp) requireBuild(ctx context.Context, m *manifest.Manifest) error {
	builds, err := m.Builds(ctx)
	if err != nil || slices.ContainsFunc(builds, func(b manifest.Build) bool { return b.ID == a.build }) {
		return err
	}
	if len(builds) == 0 {
		return notFoundf("no %s, which has no builds", a.whereBuild())
	}
	var ids []string
	for _, b := range builds[max(len(builds)-10, 0):] {
		ids = append(ids, limits.Quote(b.ID))
	}
	return notFoundf("no %s; its latest builds are %s", a.whereBuild(), strings.Join(ids, ", "))
}

func (a *manifestApp) whereBuild() string {
	return "build " + limits.Quote(a.build) + " in " + a.where()
}

// buildPlace is the part of a JSON result that says which build was changed.
type buildPlace struct {
	place
	Build string `json:"build"`
}

func (a *manifestApp) buildPlace() buildPlace { return buildPlace{a.place(), jsonName(a.build)} }

// manifestTime reads the value of a flag that takes a time.
func manifestTime(flag, text string) (time.Time, error) {
	if ms, err := strconv.ParseInt(text, 10, 64); err == nil && ms >= 0 && ms <= manifestfile.MaxTime {
		if manifestfile.LooksLikeSeconds(ms) {
			return time.Time{}, usagef("--%s takes milliseconds, and %d looks like seconds; write %d000", flag, ms, ms)
		}
		return time.UnixMilli(ms), nil
	}
	if t, err := time.Parse(time.RFC3339, strings.Replace(text, " ", "T", 1)); err == nil {
		return t, nil
	}
	if t, err := http.ParseTime(text); err == nil {
		return t, nil
	}
	return time.Time{}, usagef("--%s must be milliseconds since 1970, a time such as 2026-01-02T15:04:05Z or an HTTP date, got %s", flag, limits.Quote(text))
}

func manifestShowTime(t time.Time) string { return t.UTC().Format("2006-01-02T15:04:05.000Z") }

func manifestPairs(n int) string { return count(n, "pair", "pairs") }
