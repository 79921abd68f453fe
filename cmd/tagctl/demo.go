package main

import (
	"context"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/tagevict/tagevict/cmd/tagctl/internal/connect"
	"github.com/tagevict/tagevict/cmd/tagctl/internal/demo"
	"github.com/tagevict/tagevict/internal/limits"
)

func demoCommand(a *app) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "demo",
		Short: "Show a purge on an embedded server; needs no Redis",
		Long: `Cache a small shop's pages on an embedded server, purge ` + demo.Tag + `, and show
which pages went and which stayed. It never connects to --url.

With --listen the server stays up until Ctrl-C, with the pages cached again, so
that you can try the other commands from a second terminal.`,
		Example: `  tagctl demo
  tagctl demo --listen 127.0.0.1:7379`,
	}
	address := "127.0.0.1:0"
	parsedFlag(cmd.Flags(), &address, "listen", "keep the server up at `ADDR`, a loopback address or a bare port", parseListen)
	return runs(cmd, func(ctx context.Context, _ []string) error {
		return a.demo(ctx, address, cmd.Flags().Changed("listen"))
	})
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
	store, err := a.storeToFill(ctx)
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
	for _, page := range demo.Pages() {
		if left[page.Key] == nil {
			result.Gone = append(result.Gone, page.Key)
		} else {
			result.Kept = append(result.Kept, page.Key)
		}
	}
	err = a.printTable(result, func(t *table) { a.narrateDemo(t, result, stay) })
	if err == nil && stay {
		<-ctx.Done()
	}
	return err
}

func (a *app) narrateDemo(t *table, result demoResult, stay bool) {
	t.linef("A shop has cached %d pages, each tagged with what it shows. One price changes:\n", len(demo.Pages()))
	t.linef("  tagctl purge %s\n", result.Tag)
	t.row("PAGE", "AFTERWARDS", "TAGS")
	for _, page := range demo.Pages() {
		fate := "kept"
		if slices.Contains(result.Gone, page.Key) {
			fate = "gone"
		}
		t.row(page.Key, fate, strings.Join(page.Tags, " "))
	}
	t.linef("\nThe purge removed %s and left %d.", count(result.Deleted, "page", "pages"), len(result.Kept))
	if !stay {
		t.linef("To try the commands yourself: tagctl demo --listen 127.0.0.1:7379")
		return
	}
	variables := "TAGCTL_URL=" + a.server
	if a.namespace != limits.DefaultNamespace {
		variables += " TAGCTL_NAMESPACE=" + a.namespace
	}
	t.linef(`
The pages are cached again, and the server is listening on %s until Ctrl-C.
In another terminal:

  export %s
  tagctl tags
  tagctl keys %[3]s
  tagctl get /products/42
  tagctl purge %[3]s`, a.server, variables, result.Tag)
}
