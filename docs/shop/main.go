// Shop is an example: a small web shop whose pages are cached, and purged when a
// price changes. It uses only tagevict's public API.
//
// On PostgreSQL no tag is written by hand (postgres.go), and every change to the
// table reaches the pages, whoever makes it:
//
//	go run ./docs/shop -postgres postgres://localhost/shop
//	psql shop -c "update products set cents = 999 where id = '1'"
//
// Any other source names its own tags, as the stand-in does (database.go):
//
//	go run ./docs/shop                                 # needs only Go
//	go run ./docs/shop -redis redis://127.0.0.1:6379   # instances share it
//
//	curl -i http://127.0.0.1:8080/products/1               # see Cache-Status
//	curl -d cents=1999 http://127.0.0.1:8080/products/1/price
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/alicebob/miniredis/v2"
	"github.com/redis/rueidis"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/tagset"
	"github.com/tagevict/tagevict/tagset/httpcache"
)

type config struct{ listen, redisURL, postgresURL, varnishURL string }

func main() {
	var c config
	flag.StringVar(&c.listen, "listen", "127.0.0.1:8080", "the `address` to serve on")
	flag.StringVar(&c.redisURL, "redis", "", "the `URL` of a Redis server (default an embedded one)")
	flag.StringVar(&c.postgresURL, "postgres", "", "the `URL` of a PostgreSQL database to keep the products in (default a stand-in)")
	flag.StringVar(&c.varnishURL, "varnish", "", "the `URL` of a Varnish in front of the shop")
	if flag.Parse(); flag.NArg() > 0 {
		flag.Usage()
		os.Exit(2)
	}
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	err := run(ctx, c, os.Stdout)
	stop()
	if err != nil {
		fmt.Fprintln(os.Stderr, "shop:", err)
		os.Exit(1)
	}
}

func run(ctx context.Context, c config, out io.Writer) error {
	client, disconnect, err := connect(c.redisURL)
	if err != nil {
		return err
	}
	defer disconnect()

	// Products and pages share one store, and so they share its tags.
	store, err := tagset.New(ctx, client, tagset.Options{Namespace: "shop"})
	if err != nil {
		return err
	}
	defer store.Close()
	products, err := tagevict.New[product](store, tagevict.Options{Name: "products", Prefix: "product:", TTL: time.Hour})
	if err != nil {
		return err
	}
	defer products.Close()
	pageOptions := httpcache.Options{
		Name:         "pages",
		MemoryBytes:  16 << 20,
		AllowCookies: true, // no page reads one
	}
	if c.varnishURL != "" {
		pageOptions.ForwardTags = httpcache.XKey
	}
	pages, err := httpcache.New(store, pageOptions)
	if err != nil {
		return err
	}
	defer pages.Close()
	purger, err := newPurger(store, c.varnishURL)
	if err != nil {
		return err
	}
	defer purger.Close(context.WithoutCancel(ctx))

	s := &shop{db: standIn{client, purger}, products: products}
	if c.postgresURL != "" {
		db, err := openPostgres(ctx, c.postgresURL, purger)
		if err != nil {
			return err
		}
		defer db.close()
		s.db = db
	}
	return serve(ctx, c.listen, http.NewCrossOriginProtection().Handler(pages.Handler(s.routes())), out)
}

func connect(redisURL string) (client rueidis.Client, disconnect func(), err error) {
	var option rueidis.ClientOption
	stopServer := func() {}
	if redisURL == "" {
		server, err := miniredis.Run()
		if err != nil {
			return nil, nil, err
		}
		server.ClockTTL(true)
		option, stopServer = rueidis.ClientOption{InitAddress: []string{server.Addr()}, ForceSingleClient: true}, server.Close
	} else if option, err = rueidis.ParseURL(redisURL); err != nil {
		// The error can quote the password.
		return nil, nil, errors.New("-redis must be a URL such as redis://host:6379")
	}
	option.DisableCache = true
	if client, err = rueidis.NewClient(option); err != nil {
		stopServer()
		return nil, nil, fmt.Errorf("connect to Redis: %w", err)
	}
	return client, func() { client.Close(); stopServer() }, nil
}

// serve returns when ctx has ended and the running requests are answered.
func serve(ctx context.Context, listen string, handler http.Handler, out io.Writer) error {
	listener, err := net.Listen("tcp", listen)
	if err != nil {
		return err
	}
	fmt.Fprintf(out, "The shop is open at http://%s\n", listener.Addr())
	server := &http.Server{Handler: handler, ReadTimeout: 10 * time.Second, IdleTimeout: time.Minute}
	failed := make(chan error, 1)
	go func() { failed <- server.Serve(listener) }()
	select {
	case err := <-failed:
		return err
	case <-ctx.Done():
	}
	grace, cancel := context.WithTimeout(context.WithoutCancel(ctx), 10*time.Second)
	defer cancel()
	return server.Shutdown(grace)
}
