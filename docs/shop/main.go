// Shop is an example: a small web shop whose pages are cached, and purged when a
// price changes. It uses only tagevict's public API.
//
//	go run ./docs/shop                                 # on an embedded server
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

func main() {
	listen := flag.String("listen", "127.0.0.1:8080", "the `address` to serve on")
	redisURL := flag.String("redis", "", "the `URL` of a Redis server (default an embedded one)")
	if flag.Parse(); flag.NArg() > 0 {
		flag.Usage()
		os.Exit(2)
	}
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	err := run(ctx, *listen, *redisURL, os.Stdout)
	stop()
	if err != nil {
		fmt.Fprintln(os.Stderr, "shop:", err)
		os.Exit(1)
	}
}

func run(ctx context.Context, listen, redisURL string, out io.Writer) error {
	client, disconnect, err := connect(redisURL)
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
	products, err := tagevict.New[product](store, tagevict.Options{Prefix: "product:", TTL: time.Hour})
	if err != nil {
		return err
	}
	defer products.Close()
	pages, err := httpcache.New(store, httpcache.Options{
		MemoryBytes:  16 << 20,
		AllowCookies: true, // no page reads one
	})
	if err != nil {
		return err
	}
	defer pages.Close()

	s := &shop{db: database{client}, products: products}
	return serve(ctx, listen, http.NewCrossOriginProtection().Handler(pages.Handler(s.routes())), out)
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
