package main

import (
	"bytes"
	"errors"
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"github.com/tagevict/tagevict/internal/text/manifestfile"
)

func manifestImportCommand(a *manifestApp) *cobra.Command {
	var fresh bool
	cmd := &cobra.Command{
		Use:   "import FILE",
		Short: "Merge a manifest file into a build",
		Long: `Import merges FILE, or standard input for -, into the build. The file is the JSON
that Next.js edge adapters keep, with times in milliseconds:

  {"items": [{"tag": "t", "path": "/p"}],
   "revalidations": [{"tag": "t", "path": "/p", "revalidatedAt": 1700000000000}]}

The build's ID and a slash are stripped from the start of tags and paths. A malformed
file changes nothing. After any other failure, repeating the import is safe.`,
		Example: `  tagctl manifest import tags-manifest.json --build "$(cat .next/BUILD_ID)" --new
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
		var text bytes.Buffer
		var malformed *manifestfile.Error
		if _, err := manifestfile.Read(io.TeeReader(in, &text), a.build); errors.As(err, &malformed) {
			return usagef("%s: %v; nothing was imported", in.name, malformed)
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
		pairs, err := m.Import(ctx, &text)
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
		return nil
	}
	return cmd
}
