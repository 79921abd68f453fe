package httpcache_test

import (
	"context"
	"fmt"
	"log"
	"net/http"
	"net/http/httptest"

	"github.com/alicebob/miniredis/v2"
	"github.com/redis/rueidis"

	"github.com/tagevict/tagevict/tagset"
	"github.com/tagevict/tagevict/tagset/httpcache"
)

func Example() {
	must := func(err error) {
		if err != nil {
			log.Fatal(err)
		}
	}
	ctx := context.Background()
	server, err := miniredis.Run()
	must(err)
	defer server.Close()
	client, err := rueidis.NewClient(rueidis.ClientOption{InitAddress: []string{server.Addr()}, DisableCache: true, ForceSingleClient: true})
	must(err)
	defer client.Close()
	store, err := tagset.New(ctx, client, tagset.Options{Namespace: "shop"})
	must(err)
	defer store.Close()

	pages, err := httpcache.New(store, httpcache.Options{})
	must(err)
	defer pages.Close()

	price := 30
	handler := pages.Handler(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Cache-Control", "max-age=0, s-maxage=3600")
		w.Header().Set("Surrogate-Key", "product:42")
		fmt.Fprint(w, "price ", price)
	}))
	get := func() {
		w := httptest.NewRecorder()
		handler.ServeHTTP(w, httptest.NewRequest(http.MethodGet, "/products/42", nil))
		fmt.Printf("%s (%s)\n", w.Body, w.Header().Get("Cache-Status"))
	}

	get()
	get()
	price = 25
	_, err = store.Purge(ctx, "product:42")
	must(err)
	get()
	// Output:
	// price 30 (tagevict; fwd=uri-miss)
	// price 30 (tagevict; hit)
	// price 25 (tagevict; fwd=uri-miss)
}
