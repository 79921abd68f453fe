package main

import (
	"strings"
	"unicode/utf8"

	"github.com/spf13/cobra"

	"github.com/tagevict/tagevict/internal/limits"
	"github.com/tagevict/tagevict/internal/redis/engine"
	"github.com/tagevict/tagevict/internal/text/display"
)

func getCommand(a *app) *cobra.Command {
	var lazy bool
	cmd := &cobra.Command{
		Use:   "get KEY",
		Short: "Print a key's value",
		Long: `Print a key's value, byte for byte and with nothing added. On a terminal,
control characters are escaped. A miss is exit status 3.`,
		Example: `  tagctl get /products/42
  tagctl get logo > logo.png`,
		Args:              cobra.ExactArgs(1),
		ValidArgsFunction: cobra.NoFileCompletions,
		RunE: func(cmd *cobra.Command, args []string) error {
			ctx, key := cmd.Context(), args[0]
			if err := limits.Keys(key); err != nil {
				return err
			}
			store, err := a.openStore(ctx, engine.Config{Kind: storeKind(lazy), ReadOnly: true})
			if err != nil {
				return err
			}
			value, ok, err := store.Get(ctx, key)
			switch {
			case err != nil:
				return err
			case !ok:
				return a.missing(ctx, store, key)
			case a.json && utf8.Valid(value):
				return a.printJSON(struct {
					Key   string `json:"key"`
					Value string `json:"value"`
				}{jsonName(key), string(value)})
			case a.json:
				return a.printJSON(struct {
					Key   string `json:"key"`
					Value []byte `json:"value_base64"`
				}{jsonName(key), value})
			case a.stdoutTTY:
				a.printf("%s\n", display.Text(strings.TrimSuffix(string(value), "\n")))
				return nil
			}
			_, err = a.stdout.Write(value)
			return err
		},
	}
	cmd.Flags().BoolVar(&lazy, "lazy", false, "read from the lazy store")
	return cmd
}
