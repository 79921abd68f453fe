package main

import (
	"context"
	"errors"
	"fmt"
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

func (a *manifestApp) tagsCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "tags PATH", Short: "List a path's tags", Example: `  tagctl manifest tags /products/42 --build b42`}
	a.nullFlag(cmd)
	return a.onBuild(cmd, func(ctx context.Context, args []string) error {
		a.suggestPath(ctx, args[0])
		return a.printNames(a.manifest.Tags(ctx, args[0]))
	})
}

func (a *manifestApp) pathsCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "paths TAG", Short: "List a tag's paths", Example: `  tagctl manifest paths product:42 --build b42 -0 | xargs -0 ./rebuild`}
	a.nullFlag(cmd)
	return a.onBuild(cmd, func(ctx context.Context, args []string) error {
		a.suggestTags(ctx, args)
		return a.printNames(collect(a.manifest.Paths(ctx, args[0])))
	})
}

func (a *manifestApp) revalidateCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "revalidate TAG...",
		Short: "Outdate the pages that have any of the tags",
		Long: `Revalidate outdates every page that has one of the tags and was modified before now,
by the server's clock, or before --at. A tag's time never moves backwards.`,
		Example: `  tagctl manifest revalidate product:42 category:7 --build b42`,
	}
	var at time.Time
	parsedFlag(cmd.Flags(), &at, "at", "the `TIME`: milliseconds since 1970, RFC 3339 or an HTTP date (default now)", parseManifestTime)
	return a.onBuild(cmd, func(ctx context.Context, args []string) error {
		tags := limits.Distinct(args)
		pairs, err := a.manifest.Revalidate(ctx, at, tags...)
		if err != nil {
			return err
		}
		a.suggestTags(ctx, tags)
		if time.Until(at) > time.Hour { // more than clocks differ by
			a.warnf("%s is in the future, and until then no rebuild makes these pages fresh", manifestTime(at))
		}
		return a.print(struct {
			buildPlace
			Tags  []string `json:"tags"`
			Pairs int      `json:"pairs"`
		}{a.buildPlace(), jsonNames(tags), pairs},
			"Revalidated %s with %s of %s.", count(len(tags), "tag", "tags"), count(pairs, "pair", "pairs"), a.whereBuild())
	})
}

func (a *manifestApp) checkCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "check PATH --modified TIME",
		Short: "Say whether a page must be rebuilt",
		Long: `Check prints "fresh", or "rebuild" and the reason: one of the path's tags was
revalidated after TIME, the path is unknown, or Redis has lost data. Both answers are
exit status 0.`,
		Example: `  tagctl manifest check /products/42 --modified 1700000000000 --build b42
  tagctl manifest check /products/42 --modified 2026-01-02T15:04:05Z --json | jq .rebuild`,
	}
	var modified time.Time
	parsedFlag(cmd.Flags(), &modified, "modified", "the `TIME` when the page was built, as for revalidate --at", parseManifestTime)
	_ = cmd.MarkFlagRequired("modified")
	return a.onAnyBuild(cmd, func(ctx context.Context, args []string) error {
		path, _ := manifestfile.Fold(args[0]) // checked already
		d, err := a.manifest.Check(ctx, path, modified)
		answer := "rebuild: Redis may have lost a revalidation of this page"
		switch {
		case err != nil:
			return err
		case !d.Rebuild:
			answer = "fresh"
		case d.Reason == manifest.Revalidated:
			answer = fmt.Sprintf("rebuild: tag %s was revalidated at %s", a.name(d.Tag), manifestTime(d.RevalidatedAt))
		case d.Reason == manifest.Unknown:
			answer = "rebuild: the path is not in the manifest"
			a.warn(a.requireBuild(ctx))
			a.suggestPath(ctx, path)
		}
		return a.print(struct {
			Path          string          `json:"path"`
			Rebuild       bool            `json:"rebuild"`
			Reason        manifest.Reason `json:"reason"`
			Tag           string          `json:"tag,omitempty"`
			RevalidatedAt *int64          `json:"revalidated_at_ms,omitempty"`
		}{jsonName(path), d.Rebuild, d.Reason, jsonName(d.Tag), unixMillis(d.RevalidatedAt)}, "%s", answer)
	})
}

func parseManifestTime(text string) (time.Time, error) {
	if ms, err := strconv.ParseInt(text, 10, 64); err == nil && ms >= 0 && ms <= manifestfile.MaxTime {
		if manifestfile.LooksLikeSeconds(ms) {
			return time.Time{}, fmt.Errorf("it takes milliseconds, and %d looks like seconds; write %[1]d000", ms)
		}
		return time.UnixMilli(ms), nil
	}
	if t, err := time.Parse(time.RFC3339, strings.Replace(text, " ", "T", 1)); err == nil {
		return t, nil
	}
	if t, err := http.ParseTime(text); err == nil {
		return t, nil
	}
	return time.Time{}, errors.New("it must be milliseconds since 1970, a time such as 2026-01-02T15:04:05Z or an HTTP date")
}

func manifestTime(t time.Time) string { return t.UTC().Format("2006-01-02T15:04:05.000Z") }

// suggestPath warns if the build lacks path but has another spelling of it, as Next.js
// and OpenNext store some names. It gives a hint, and so reports no fault.
func (a *manifestApp) suggestPath(ctx context.Context, path string) {
	known := func(path string) bool {
		d, _ := a.manifest.Check(ctx, path, time.Time{})
		return d.Reason != manifest.Unknown
	}
	others := manifestfile.OtherPaths(path)
	if i := slices.IndexFunc(others, known); i >= 0 && !known(path) {
		a.warnf("the build has no path %s, but it has %s", limits.Quote(path), limits.Quote(others[i]))
	}
}

// suggestTags warns of each tag that has no paths while another spelling of it,
// which was not given as well, has some.
func (a *manifestApp) suggestTags(ctx context.Context, tags []string) {
	hasPaths := func(tag string) bool {
		for _, err := range a.manifest.Paths(ctx, tag) {
			return err == nil
		}
		return false
	}
	for _, tag := range tags {
		others := slices.DeleteFunc(manifestfile.OtherTags(tag), func(other string) bool { return slices.Contains(tags, other) })
		if len(others) == 0 || hasPaths(tag) {
			continue
		}
		if i := slices.IndexFunc(others, hasPaths); i >= 0 {
			a.warnf("no path has the tag %s, but some have %s", limits.Quote(tag), limits.Quote(others[i]))
		}
	}
}
