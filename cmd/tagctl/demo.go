package main

import (
	"cmp"
	"context"
	"errors"
	"net"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/alicebob/miniredis/v2"

	"github.com/tagevict/tagevict/cmd/tagctl/internal/connect"
	"github.com/tagevict/tagevict/internal/limits"
	"github.com/tagevict/tagevict/internal/store"
)

const demoTag = "product:42"

// demoPages are a small shop's. Each is tagged with every product that it shows.
var demoPages = []store.Entry{
	demoPage("/", "Featured: Burr grinder, Cast-iron teapot", "product:42", "product:51"),
	demoPage("/about", "About us", "content"),
	demoPage("/categories/coffee", "Coffee: Paper filters, Burr grinder, Pour-over kettle", "category:coffee", "product:41", "product:42", "product:43"),
	demoPage("/categories/tea", "Tea: Cast-iron teapot, Bamboo whisk", "category:tea", "product:51", "product:52"),
	demoPage("/products/41", "Paper filters", "category:coffee", "product:41"),
	demoPage("/products/42", "Burr grinder", "category:coffee", "product:42"),
	demoPage("/products/43", "Pour-over kettle", "category:coffee", "product:43"),
	demoPage("/products/51", "Cast-iron teapot", "category:tea", "product:51"),
	demoPage("/products/52", "Bamboo whisk", "category:tea", "product:52"),
}

func demoPage(path, title string, tags ...string) store.Entry {
	return store.Entry{Key: path, Value: []byte("<h1>" + title + "</h1>\n"), Tags: tags, TTL: 24 * time.Hour}
}

// parseLoopback takes no other address, because the embedded server has no password and
// runs any script that it is sent.
func parseLoopback(text string) (string, error) {
	address, err := parseListen(text)
	if host, _, _ := net.SplitHostPort(address); err == nil && host != "localhost" && !net.ParseIP(host).IsLoopback() {
		err = errors.New("the demo server has no password, so it needs a loopback address and a port, such as 127.0.0.1:7379")
	}
	return address, err
}

func demoCommand(a *app) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "demo",
		Short: "Show a purge on an embedded server; needs no Redis",
		Long: `Cache a small shop's pages on an embedded server, purge ` + demoTag + `, and show
which pages went and which stayed. It never connects to --url.

With --listen the server stays up until Ctrl-C, with the pages cached again, so
that you can try the other commands from a second terminal.`,
		Example: `  tagctl demo
  tagctl demo --listen 127.0.0.1:7379`,
	}
	address := "127.0.0.1:0"
	parsedFlag(cmd.Flags(), &address, "listen", "keep the server up at `ADDR`, a loopback address or a bare port", parseLoopback)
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
	server := miniredis.NewMiniRedis()
	if err := server.StartAddr(address); err != nil {
		return err
	}
	server.ClockTTL(true)
	a.onExit(server.Close)
	a.options = connect.Options{URL: server.Addr(), Timeout: a.timeout}
	cache, err := a.storeToFill(ctx)
	if err == nil {
		err = cache.SetMany(ctx, demoPages)
	}
	if err != nil {
		return err
	}
	result := demoResult{place: a.place(), Tag: demoTag}
	result.Deleted, err = cache.Purge(ctx, demoTag)
	for _, page := range demoPages {
		_, kept, getErr := cache.Get(ctx, page.Key)
		if err = cmp.Or(err, getErr); kept {
			result.Kept = append(result.Kept, page.Key)
		} else {
			result.Gone = append(result.Gone, page.Key)
		}
	}
	if err == nil && stay {
		err = cache.SetMany(ctx, demoPages)
	}
	if err != nil {
		return err
	}
	err = a.printTable(result, func(t *table) { a.narrateDemo(t, result, stay) })
	if err == nil && stay {
		<-ctx.Done()
	}
	return err
}

func (a *app) narrateDemo(t *table, result demoResult, stay bool) {
	t.linef("A shop has cached %d pages, each tagged with what it shows. One price changes:\n", len(demoPages))
	t.linef("  tagctl purge %s\n", result.Tag)
	t.row("PAGE", "AFTERWARDS", "TAGS")
	for _, page := range demoPages {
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
