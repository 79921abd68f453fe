package main

import (
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/tagevict/tagevict/internal/limits"
	"github.com/tagevict/tagevict/internal/text/manifestfile"
)

func manifestImportCommand(a *manifestApp) *cobra.Command {
	var fresh bool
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
		Args: cobra.ExactArgs(1),
	}
	cmd.Flags().BoolVar(&fresh, "new", false, "the build is new: on a server that evicts keys, do not take it for an evicted one")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		ctx := cmd.Context()
		in, err := a.openBytes(ctx, args[0])
		if err != nil {
			return err
		}
		// A malformed file is refused without a server, and before --new has
		// created the build.
		file, err := manifestfile.Read(in, a.build)
		if errors.Is(err, limits.ErrInvalid) {
			return usagef("%s: %v; nothing was imported", in.name, err)
		} else if err != nil {
			return fmt.Errorf("read %s: %w", in.name, err)
		}
		m, err := a.open(ctx)
		if err == nil && fresh {
			err = m.Begin(ctx)
		}
		if err != nil {
			return err
		}
		bar := a.spinner("importing")
		pairs, err := m.Import(ctx, manifestfile.Parsed{Reader: in, File: file})
		bar.stop()
		if err != nil {
			return fmt.Errorf("%w; some pairs may have been imported, and repeating is safe", err)
		}
		if a.json {
			return a.printJSON(struct {
				buildPlace
				Pairs int `json:"pairs"`
			}{a.buildPlace(), pairs})
		}
		a.printf("Imported %s into %s.\n", manifestPairs(pairs), a.whereBuild())
		if revalidated := len(file.Revalidated); revalidated > 0 {
			a.printf("The file revalidates %s.\n", count(revalidated, "tag", "tags"))
		}
		return nil
	}
	return cmd
}
