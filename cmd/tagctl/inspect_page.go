package main

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/tagevict/tagevict/cmd/tagctl/internal/operator"
	"github.com/tagevict/tagevict/internal/cache/page"
	"github.com/tagevict/tagevict/internal/limits"
	"github.com/tagevict/tagevict/internal/text/display"
)

// parsePageURL takes a URL as it is copied from a browser, which may leave out
// the scheme.
func parsePageURL(text string) (*url.URL, error) {
	if scheme, _, found := strings.Cut(text, "://"); !found || strings.ContainsAny(scheme, "/?") {
		text = "http://" + text
	}
	u, err := url.Parse(strings.TrimSpace(text))
	if err != nil || u.Host == "" || u.Scheme != "http" && u.Scheme != "https" {
		// The text may hold a password.
		return nil, usagef("--page must be a URL with its host, such as https://shop.example/products/42")
	}
	u.User, u.Fragment = nil, ""
	return u, nil
}

func (a *app) inspectPage(ctx context.Context, stores operator.Stores, u *url.URL) error {
	a.progress("searching", 0)
	pages, similar, err := stores.Pages(ctx, u)
	if err != nil {
		return err
	}
	if len(pages) == 0 {
		hint := "the host and port must be those of the Host header that the service sees"
		if len(similar) > 0 {
			hint = "its path may be cached with another query, under " + listSome(similar, len(similar))
		}
		return cmp.Or(stores.Require(ctx), notFoundf("no page %s in %s; %s", limits.Quote(u.String()), a.where(), hint))
	}
	purges, variants := a.lastPurges(ctx, stores, pages...), []entryJSON{}
	for _, e := range pages[1:] {
		variants = append(variants, jsonEntry(e, purges))
	}
	return a.printTable(struct {
		entryJSON
		Variants []entryJSON `json:"variants"`
	}{jsonEntry(pages[0], purges), variants}, func(t *table) {
		for i, e := range pages {
			if i > 0 {
				t.row()
			}
			describeEntry(t, e, purges)
		}
	})
}

// pageJSON has the fields that a page adds to the JSON of its entry.
type pageJSON struct {
	Status   int         `json:"status"`
	Headers  http.Header `json:"headers"`
	Vary     []string    `json:"vary"`
	BodySize int         `json:"body_size"`
}

func jsonPage(p *page.Page) *pageJSON {
	if p == nil {
		return nil
	}
	return &pageJSON{p.Status, headerOf(p), jsonNames(p.Vary), len(p.Body)}
}

func headerOf(p *page.Page) http.Header {
	header := http.Header{}
	p.ApplyHeader(header)
	return header
}

func describePage(t *table, p *page.Page) {
	t.row("Status", fmt.Sprint(p.Status, " ", http.StatusText(p.Status)))
	label, header := "Headers", headerOf(p)
	for _, name := range slices.Sorted(maps.Keys(header)) {
		for _, value := range header[name] {
			t.row(label, name+": "+value)
			label = ""
		}
	}
	t.row("Body", display.Bytes(int64(len(p.Body))))
}
