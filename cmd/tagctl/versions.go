package main

import (
	"context"
	"maps"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/tagevict/tagevict/internal/limits"
	"github.com/tagevict/tagevict/internal/redis/counter"
	"github.com/tagevict/tagevict/internal/redis/origin"
	"github.com/tagevict/tagevict/internal/redis/runner"
)

func versionCommands(a *app) []*cobra.Command {
	return []*cobra.Command{bumpCommand(a), versionsCommand(a)}
}

func versionsCommand(a *app) *cobra.Command {
	return &cobra.Command{
		Use:   "versions [TAG...]",
		Short: "Show version counters",
		Long: `Show the version counters of the given tags, or all of the namespace's, which
takes a scan of the server. Nothing is created or renewed.

A tag that has no counter is left out, and the exit status is then 3.`,
		Example: `  tagctl versions
  tagctl versions site tenant:7 --json`,
		ValidArgsFunction: cobra.NoFileCompletions,
		RunE: func(cmd *cobra.Command, tags []string) error {
			ctx := cmd.Context()
			counters, err := a.openCounters(ctx, tags)
			if err != nil {
				return err
			}
			var versions map[string]int64
			if len(tags) == 0 {
				versions, err = counters.All(ctx)
			} else {
				versions, err = counters.Peek(ctx, tags)
			}
			if err != nil {
				return err
			}
			if err := a.printVersions(versions); err != nil {
				return err
			}
			if len(tags) == 0 && len(versions) == 0 {
				if err := a.unknownNamespace(ctx); err != nil {
					a.warnf("%v", err) // finding nothing is no failure
				}
			}
			if missing := withoutVersion(tags, versions); missing != "" {
				return notFoundf("no counter for %s in %s", missing, a.where())
			}
			return nil
		},
	}
}

// openCounters checks tags, and then connects.
func (a *app) openCounters(ctx context.Context, tags []string) (*counter.Set, error) {
	if err := limits.Tags(tags...); err != nil {
		return nil, err
	}
	client, err := a.connect(ctx)
	if err != nil {
		return nil, err
	}
	return &counter.Set{Guard: origin.Guard{Runner: runner.New(client, a.timeout)}, Namespace: a.namespace, TTL: counter.DefaultTTL}, nil
}

func (a *app) printVersions(versions map[string]int64) error {
	if a.json {
		object := make(map[string]int64, len(versions))
		for tag, version := range versions {
			object[jsonName(tag)] = version
		}
		return a.printJSON(object)
	}
	if len(versions) == 0 {
		return nil
	}
	t := a.table("TAG", "VERSION")
	for _, tag := range slices.Sorted(maps.Keys(versions)) {
		t.row(tag, versions[tag])
	}
	return t.flush()
}

// withoutVersion names, for a message, the tags that are not in versions.
func withoutVersion(tags []string, versions map[string]int64) string {
	const most = 5
	var names []string
	for _, tag := range limits.Distinct(tags) {
		if _, ok := versions[tag]; !ok {
			names = append(names, limits.Quote(tag))
		}
	}
	if len(names) > most {
		return strings.Join(names[:most], ", ") + " and " + count(len(names)-most, "other", "others")
	}
	return strings.Join(names, ", ")
}
