package main

import (
	"context"
	"fmt"
	"maps"
	"slices"

	"github.com/spf13/cobra"

	"github.com/tagevict/tagevict/internal/limits"
	"github.com/tagevict/tagevict/internal/redis/counter"
	"github.com/tagevict/tagevict/internal/redis/origin"
	"github.com/tagevict/tagevict/internal/text/display"
	"github.com/tagevict/tagevict/versioned"
)

func bumpCommand(a *app) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "bump TAG...",
		Short: "Invalidate versioned keys by raising their counters",
		Long: `Raise the version counter of each tag, and print the new versions. Every
versioned key of those scopes becomes a miss; tag sets and the lazy store are
not touched. Repeating a bump is safe.

A tag that has no counter gets one, at a random version, with a warning: nothing
was cached under it, so it may be mistyped. If the server has only other
namespaces, the exit status is 3.`,
		Example: `  tagctl bump tenant:7
  tagctl -n shop bump site --json`,
		ValidArgsFunction: cobra.NoFileCompletions,
	}
	a.changeFlags(cmd)
	return a.opens(cmd, readWrite, func(ctx context.Context, tags []string) error {
		counters, err := a.openCounters()
		if err != nil {
			return err
		}
		// With a node down, the counters on the others must still be bumped.
		before, unknown := a.counterReader().Peek(ctx, tags)
		if len(before) == 0 && unknown == nil && !a.allowMissing {
			if err := a.unlessMistyped(a.ns.Require(ctx)); err != nil {
				return err
			}
		}
		versions, err := counters.BumpMany(ctx, tags...)
		if err != nil {
			return fmt.Errorf("%s may not have been bumped, and repeating is safe: %w", quoteSome(withoutVersion(tags, versions)), err)
		}
		if started := withoutVersion(tags, before); len(started) > 0 && unknown == nil {
			a.warnf("there was no counter for %s in %s", quoteSome(started), a.where())
		}
		return a.printVersions(versions)
	})
}

func (a *app) openCounters() (*versioned.Counters, error) {
	counters, err := versioned.NewCounters(a.ns.Runner.Client(), versioned.CounterOptions{
		Namespace: a.namespace, Timeout: a.timeout, WaitReplicas: a.replicas, Actor: a.actor(), Logger: a.logger(), MeterProvider: a.meters,
	})
	if err == nil {
		a.onExit(func() { _ = counters.Close() })
	}
	return counters, err
}

// counterReader reads counters without starting or renewing them.
func (a *app) counterReader() *counter.Set {
	return &counter.Set{Guard: origin.Guard{Runner: a.ns.Runner, Logger: a.logger()}, Namespace: a.namespace, TTL: counter.DefaultTTL}
}

func versionsCommand(a *app) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "versions [TAG...]",
		Short: "Show version counters",
		Long: `Show the version counters of the given tags, or all of the namespace's, which
takes a scan of the server. Nothing is created or renewed.

A tag that has no counter is left out, and the exit status is then 3.`,
		Example: `  tagctl versions
  tagctl versions site tenant:7 --json`,
		ValidArgsFunction: cobra.NoFileCompletions,
	}
	return a.opens(cmd, readOnly, func(ctx context.Context, tags []string) (err error) {
		counters := a.counterReader()
		var versions map[string]int64
		if len(tags) > 0 {
			versions, err = counters.Peek(ctx, tags)
		} else if versions, err = counters.All(ctx); err == nil && len(versions) == 0 {
			a.warn(a.ns.Require(ctx))
		}
		if err == nil {
			err = a.printVersions(versions)
		}
		if missing := withoutVersion(tags, versions); err == nil && len(missing) > 0 {
			return notFoundf("no counter for %s in %s", quoteSome(missing), a.where())
		}
		return err
	})
}

func (a *app) printVersions(versions map[string]int64) error {
	object := make(map[string]int64, len(versions))
	for tag, version := range versions {
		object[jsonName(tag)] = version
	}
	return a.printTable(object, func(t *table) {
		for i, tag := range slices.Sorted(maps.Keys(versions)) {
			if i == 0 {
				t.row("TAG", "VERSION")
			}
			t.row(display.Name(tag), versions[tag])
		}
	})
}

func withoutVersion(tags []string, versions map[string]int64) []string {
	return slices.DeleteFunc(limits.Distinct(tags), func(tag string) bool { return versions[tag] != 0 })
}
