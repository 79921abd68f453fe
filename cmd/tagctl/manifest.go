package main

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"slices"

	"github.com/spf13/cobra"

	"github.com/tagevict/tagevict/internal/limits"
	"github.com/tagevict/tagevict/internal/text/manifestfile"
	"github.com/tagevict/tagevict/tagset/manifest"
)

const defaultBuild = "default"

// manifestApp adds the build that all manifest commands work on.
type manifestApp struct {
	*app
	build    string
	manifest *manifest.Manifest // set by openBuild
}

func manifestCommand(a *app) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "manifest",
		Short: "Track which pages a tag outdates, for pages stored elsewhere",
		Long: `The tag manifest pairs tags with the paths of pages that are stored elsewhere, such
as on a CDN, and says which of them must be rebuilt. Each build has its own.

A build that does not exist is exit status 3, except for import and check. If Redis
may have lost pairs, export, tags and paths print the others and exit with status 1.`,
		Example: `  tagctl manifest import tags-manifest.json --build b42
  tagctl manifest revalidate product:42 --build b42
  tagctl manifest check /products/42 --modified 2026-01-02T15:04:05Z --build b42`,
	}
	m := &manifestApp{app: a, build: defaultBuild}
	parsedFlag(cmd.PersistentFlags(), &m.build, "build", "the build's `ID` (default \"default\")", notEmpty)
	cmd.AddCommand(
		m.importCommand(), m.exportCommand(), m.buildsCommand(), m.dropCommand(),
		m.tagsCommand(), m.pathsCommand(), m.revalidateCommand(), m.checkCommand(),
	)
	return cmd
}

// openBuild needs an open namespace.
func (a *manifestApp) openBuild(ctx context.Context) (err error) {
	a.manifest, err = manifest.New(ctx, a.ns.Runner.Client(), manifest.Options{
		Namespace: a.namespace, Build: a.build, Timeout: a.timeout, WaitReplicas: a.replicas, Logger: a.logger(), MeterProvider: a.meters,
	})
	if err == nil {
		a.onExit(func() { _ = a.manifest.Close() })
	}
	return err
}

// onAnyBuild is opens for a command that works on a build, which need not exist.
func (a *manifestApp) onAnyBuild(cmd *cobra.Command, work func(context.Context, []string) error) *cobra.Command {
	cmd.ValidArgsFunction = cobra.NoFileCompletions
	return a.opens(cmd, readWrite, func(ctx context.Context, args []string) error {
		if err := a.openBuild(ctx); err != nil {
			return err
		}
		return work(ctx, args)
	})
}

// onBuild keeps a mistyped build or namespace from looking like an empty one.
func (a *manifestApp) onBuild(cmd *cobra.Command, work func(context.Context, []string) error) *cobra.Command {
	return a.onAnyBuild(cmd, func(ctx context.Context, args []string) error {
		if err := a.requireBuild(ctx); err != nil {
			return err
		}
		return work(ctx, args)
	})
}

func (a *manifestApp) requireBuild(ctx context.Context) error {
	builds, err := a.manifest.Builds(ctx)
	var ids []string
	for _, b := range slices.Backward(builds) {
		ids = append(ids, b.ID)
	}
	switch {
	case err != nil || slices.Contains(ids, a.build):
		return err
	case len(ids) == 0:
		return notFoundf("no %s, which has no builds", a.whereBuild())
	}
	return notFoundf("no %s; its latest builds are %s", a.whereBuild(), quoteSome(ids))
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

func (a *manifestApp) importCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "import FILE",
		Short: "Merge a manifest file into a build",
		Long: `Import merges FILE, or standard input for -, into the build. It reads three files:

  Azion's cache-tags-manifest.cache, which export also writes
  OpenNext's dynamodb-cache.json
  Next.js's tags-manifest.json

In the first two, the build's ID and a slash are stripped from the start of tags and
paths. A malformed file changes nothing. After any other failure, repeating the import
is safe.`,
		Example: `  tagctl manifest import .open-next/dynamodb-provider/dynamodb-cache.json --build "$(cat .next/BUILD_ID)" --new
  tagctl manifest export --build old | tagctl manifest import - --build new`,
	}
	fresh := cmd.Flags().Bool("new", false, "the build is new: on a server that evicts keys, do not take it for an evicted one")
	return runs(cmd, func(ctx context.Context, args []string) error {
		in, err := a.openInput(ctx, args[0])
		if err != nil {
			return err
		}
		// A malformed file is refused without a server, and before --new has
		// created the build.
		var text bytes.Buffer
		if _, err := manifestfile.Read(io.TeeReader(in, &text), a.build); err != nil {
			return fmt.Errorf("%s: %w; nothing was imported", in.name, err)
		}
		if err = a.open(ctx, readWrite); err == nil {
			err = a.openBuild(ctx)
		}
		if err == nil && *fresh {
			err = a.manifest.Begin(ctx)
		}
		if err != nil {
			return err
		}
		a.progress("importing", 0)
		pairs, err := a.manifest.Import(ctx, &text)
		if err != nil {
			return fmt.Errorf("%w; some pairs may have been imported, and repeating is safe", err)
		}
		return a.print(struct {
			buildPlace
			Pairs int `json:"pairs"`
		}{a.buildPlace(), pairs}, "Imported %s into %s.", count(pairs, "pair", "pairs"), a.whereBuild())
	})
}

func (a *manifestApp) exportCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "export",
		Short: "Write a build as a manifest file of Azion's adapter",
		Example: `  tagctl manifest export --build b42 > manifest.json
  tagctl manifest export --build b42 --prefix > cache-tags-manifest.cache`,
	}
	prefixed := cmd.Flags().Bool("prefix", false, "put the build's ID and a slash before each tag and path, as the adapter expects")
	return a.onBuild(cmd, func(ctx context.Context, _ []string) error {
		if *prefixed {
			return a.manifest.ExportPrefixed(ctx, a.stdout)
		}
		return a.manifest.Export(ctx, a.stdout)
	})
}

func (a *manifestApp) buildsCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "builds", Short: "List the builds, oldest first", Example: `  tagctl manifest builds`}
	a.nullFlag(cmd)
	return a.onAnyBuild(cmd, func(ctx context.Context, _ []string) error {
		builds, err := a.manifest.Builds(ctx)
		if len(builds) == 0 && err == nil {
			a.warnf("%s has no builds", a.where())
		}
		return printList(a.app, builds, err, func(b manifest.Build) item {
			created, data := "-", "intact"
			if !b.Created.IsZero() {
				created = manifestTime(b.Created)
			}
			if b.Lost {
				data = "may have been lost"
			}
			object := map[string]any{"build": jsonName(b.ID), "pairs": b.Pairs, "created_at_ms": unixMillis(b.Created), "lost": b.Lost}
			return item{b.ID, object, []any{b.ID, b.Pairs, created, data}}
		}, "BUILD", "PAIRS", "CREATED", "DATA")
	})
}

func (a *manifestApp) dropCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "drop --build ID",
		Short:   "Remove a build's manifest",
		Long:    `Drop removes the manifest of the build that --build names, which is required.`,
		Example: `  tagctl manifest drop --build b41`,
		PreRunE: func(cmd *cobra.Command, _ []string) error {
			if !cmd.Flags().Changed("build") {
				return usagef("name the build to drop with --build")
			}
			return nil
		},
	}
	return a.onBuild(cmd, func(ctx context.Context, _ []string) error {
		if _, err := a.manifest.Drop(ctx, a.build); err != nil {
			return err
		}
		return a.print(a.buildPlace(), "Dropped %s.", a.whereBuild())
	})
}
