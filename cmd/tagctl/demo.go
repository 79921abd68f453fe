package main

import (
	"context"
	"strings"

	"github.com/spf13/cobra"

	"github.com/tagevict/tagevict/cmd/tagctl/internal/connect"
	"github.com/tagevict/tagevict/cmd/tagctl/internal/demo"
	"github.com/tagevict/tagevict/internal/limits"
	"github.com/tagevict/tagevict/internal/redis/engine"
)

func demoCommand(a *app) *cobra.Command {
	var address string
	cmd := &cobra.Command{
		Use:   "demo",
		Short: "Show a purge on an embedded server; needs no Redis",
		Long: `Cache a small shop's pages on an embedded server, purge ` + demo.Tag + `, and show
which pages went and which stayed. It never connects to --url.

With --listen the server stays up until Ctrl-C, with the pages cached again, so
that you can try the other commands from a second terminal.`,
		Example: `  tagctl demo
  tagctl demo --listen 127.0.0.1:7379`,
		Args: cobra.ExactArgs(0),
		RunE: func(cmd *cobra.Command, _ []string) error {
			stay := cmd.Flags().Changed("listen")
			if !stay {
				address = "127.0.0.1:0"
			}
			return a.demo(cmd.Context(), onLoopback(address), stay)
		},
	}
	cmd.Flags().StringVar(&address, "listen", "", "keep the server up at `ADDR`, a loopback address or a bare port")
	return cmd
}

// demoResult is the JSON of demo.
type demoResult struct {
	place
	Tag     string   `json:"tag"`
	Deleted int      `json:"deleted"`
	Gone    []string `json:"gone"`
	Kept    []string `json:"kept"`
}

func (a *app) demo(ctx context.Context, address string, stay bool) error {
	server, err := demo.Serve(address)
	if err != nil {
		return err
	}
	a.onExit(server.Close)
	a.options = connect.Options{URL: server.Addr(), Timeout: a.timeout}
	store, err := a.openStore(ctx, engine.Config{Actor: a.actor()})
	if err != nil {
		return err
	}
	deleted, left, err := demo.Run(ctx, store)
	if err == nil && stay {
		err = store.SetMany(ctx, demo.Pages())
	}
	if err != nil {
		return err
	}
	result := demoResult{place: a.place(), Tag: demo.Tag, Deleted: deleted}
	pages := a.table("PAGE", "AFTERWARDS", "TAGS")
	for _, page := range demo.Pages() {
		fate, list := "kept", &result.Kept
		if left[page.Key] == nil {
			fate, list = "gone", &result.Gone
		}
		*list = append(*list, page.Key)
		pages.row(page.Key, fate, strings.Join(page.Tags, " "))
	}
	if a.json {
		err = a.printJSON(result)
	} else {
		err = a.narrateDemo(result, pages, stay)
	}
	if err == nil && stay {
		<-ctx.Done()
	}
	return err
}

func (a *app) narrateDemo(result demoResult, pages *table, stay bool) error {
	a.printf("A shop has cached %d pages, each tagged with what it shows. One price changes:\n\n", len(result.Gone)+len(result.Kept))
	a.printf("  tagctl purge %s\n\n", result.Tag)
	err := pages.flush()
	a.printf("\nThe purge removed %s and left %d.\n", count(result.Deleted, "page", "pages"), len(result.Kept))
	if !stay {
		a.printf("To try the commands yourself: tagctl demo --listen 127.0.0.1:7379\n")
		return err
	}
	variables := "TAGCTL_URL=" + a.server
	if a.namespace != limits.DefaultNamespace {
		variables += " TAGCTL_NAMESPACE=" + a.namespace
	}
	a.printf(`
The pages are cached again, and the server is listening on %s until Ctrl-C.
In another terminal:

  export %s
  tagctl tags
  tagctl keys %[3]s
  tagctl get /products/42
  tagctl purge %[3]s
`, a.server, variables, result.Tag)
	return err
}
