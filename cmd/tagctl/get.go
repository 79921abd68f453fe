package main

import (
	"strings"
	"unicode/utf8"

	"github.com/spf13/cobra"

	"github.com/tagevict/tagevict/cmd/tagctl/internal/operator"
	"github.com/tagevict/tagevict/internal/limits"
	"github.com/tagevict/tagevict/internal/redis/engine"
	"github.com/tagevict/tagevict/internal/text/display"
)

func getCommand(a *app) *cobra.Command {
	var lazy, body bool
	cmd := &cobra.Command{
		Use:   "get KEY",
		Short: "Print a key's value",
		Long: `Print a key's value, byte for byte and with nothing added. On a terminal,
control characters are escaped. A miss is exit status 3.

The value of a page of httpcache holds its status and headers too, in a binary
form. --body prints only the body, as get does on a terminal.`,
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
			if err != nil {
				return err
			} else if !ok {
				return a.missing(ctx, store, key)
			}
			if page := operator.DecodePage(key, value); page != nil && body {
				value = page.Body
			} else if page != nil && a.stdoutTTY && !a.json {
				a.warnf("this is the body of a cached page; 'tagctl inspect' shows its status and headers")
				value = page.Body
			} else if page != nil {
				a.warnf("this is a cached page in its binary form; --body prints its body, and 'tagctl inspect' the rest")
			} else if body {
				return usagef("--body needs a cached page, and %s is none", limits.Quote(key))
			}
			switch {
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
	cmd.Flags().BoolVar(&body, "body", false, "print only the body of a cached page")
	return cmd
}
