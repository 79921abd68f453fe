package main

import (
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/tagevict/tagevict/cmd/tagctl/internal/loadfile"
	"github.com/tagevict/tagevict/internal/redis/engine"
	"github.com/tagevict/tagevict/internal/text/textfile"
)

func loadCommand(a *app) *cobra.Command {
	var lazy bool
	cmd := &cobra.Command{
		Use:   "load FILE",
		Short: "Store the entries of a JSON Lines file",
		Long: `Store the entries of a JSON Lines file, or of stdin if FILE is -:

  {"key":"k","value":"text","tags":["a"],"ttl":"10m"}

"tags" and "ttl" are optional. A value that is not a string is stored as its
JSON; "value_base64" gives a binary one. A bad line stops the load, with every
line before it written and none after.`,
		Example: `  tagctl load pages.jsonl
  jq -c '.[] | {key: .url, value: ., tags: ["product:\(.id)"]}' products.json | tagctl load -`,
		Args: cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			ctx := cmd.Context()
			in, err := a.openText(ctx, args[0])
			if err != nil {
				return err
			}
			store, err := a.openStore(ctx, engine.Config{Kind: storeKind(lazy)})
			if err != nil {
				return err
			}
			bar, report := a.inputProgress("loading", in)
			written, err := loadfile.Load(ctx, in, store, report)
			bar.stop()
			done := count(written, "entry was", "entries were") + " written"
			if errors.As(err, new(*textfile.LineError)) {
				return usagef("%s: %w; %s", in.name, err, done)
			} else if err != nil {
				return fmt.Errorf("%s: %w; %s, and it is safe to repeat the load", in.name, err, done)
			}
			if written == 0 {
				a.warnf("%s has no entries", in.name)
			}
			return a.print(struct {
				place
				Written int `json:"written"`
			}{a.place(), written}, "Loaded %s into %s.", count(written, "entry", "entries"), a.where())
		},
	}
	cmd.Flags().BoolVar(&lazy, "lazy", false, "write to the lazy store")
	return cmd
}
