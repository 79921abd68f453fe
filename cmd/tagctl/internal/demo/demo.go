// Package demo holds a small shop's cached pages and an embedded server to keep
// them on.
package demo

import (
	"context"
	"fmt"
	"net"
	"strconv"
	"strings"
	"time"

	"github.com/alicebob/miniredis/v2"

	"github.com/tagevict/tagevict"
)

// Tag is the tag that the demonstration purges.
const Tag = "product:42"

// ttl outlasts anyone's experiments.
const ttl = 24 * time.Hour

type product struct {
	id             int
	name, category string
}

var (
	products = []product{
		{41, "Paper filters", "coffee"}, {42, "Burr grinder", "coffee"}, {43, "Pour-over kettle", "coffee"},
		{51, "Cast-iron teapot", "tea"}, {52, "Bamboo whisk", "tea"},
	}
	featured = []product{products[1], products[3]}
)

// Pages returns the shop's pages. Each is tagged with every product that it shows.
func Pages() []tagevict.Entry {
	pages := []tagevict.Entry{page("/", "Featured", featured), page("/about", "About us", nil, "content")}
	for _, category := range []string{"coffee", "tea"} {
		var listed []product
		for _, p := range products {
			if p.category == category {
				listed = append(listed, p)
			}
		}
		pages = append(pages, page("/categories/"+category, "All "+category, listed, "category:"+category))
	}
	for _, p := range products {
		pages = append(pages, page(fmt.Sprint("/products/", p.id), "Product", []product{p}, "category:"+p.category))
	}
	return pages
}

func page(path, title string, shown []product, tags ...string) tagevict.Entry {
	var body strings.Builder
	fmt.Fprintf(&body, "<h1>%s</h1>\n", title)
	for _, p := range shown {
		fmt.Fprintf(&body, "<p>%s</p>\n", p.name)
		tags = append(tags, fmt.Sprint("product:", p.id))
	}
	return tagevict.Entry{Key: path, Value: []byte(body.String()), Tags: tags, TTL: ttl}
}

// Store is what Run needs of a store.
type Store interface {
	SetMany(ctx context.Context, entries []tagevict.Entry) error
	Purge(ctx context.Context, tags ...string) (int, error)
	GetMany(ctx context.Context, keys ...string) (map[string][]byte, error)
}

// Run caches the pages, purges Tag and reads them all back. It returns the
// purge's count and the pages that are left.
func Run(ctx context.Context, store Store) (deleted int, left map[string][]byte, err error) {
	pages := Pages()
	if err := store.SetMany(ctx, pages); err != nil {
		return 0, nil, err
	}
	if deleted, err = store.Purge(ctx, Tag); err != nil {
		return 0, nil, err
	}
	keys := make([]string, len(pages))
	for i, page := range pages {
		keys[i] = page.Key
	}
	left, err = store.GetMany(ctx, keys...)
	return deleted, left, err
}

// Serve starts an embedded server on a loopback address. It takes no other,
// because the server has no password and runs any script that it is sent.
func Serve(address string) (*miniredis.Miniredis, error) {
	if err := checkAddress(address); err != nil {
		return nil, err
	}
	server := miniredis.NewMiniRedis()
	if err := server.StartAddr(address); err != nil {
		return nil, err
	}
	server.ClockTTL(true)
	return server, nil
}

func checkAddress(address string) error {
	host, port, err := net.SplitHostPort(address)
	if _, portErr := strconv.ParseUint(port, 10, 16); err != nil || portErr != nil || host != "localhost" && !net.ParseIP(host).IsLoopback() {
		return fmt.Errorf("%w: the demo server has no password, so it needs a loopback address and a port, such as 127.0.0.1:7379; got %q", tagevict.ErrInvalid, address)
	}
	return nil
}
