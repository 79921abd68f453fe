package cdn_test

import (
	"context"
	"fmt"
	"log"
	"net/http"
	"net/http/httptest"

	"github.com/tagevict/tagevict/purge"
	"github.com/tagevict/tagevict/purge/cdn"
)

func Example() {
	// Stand-ins for a store and for Varnish.
	store := purge.TargetFunc(func(context.Context, ...string) (int, error) { return 3, nil })
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		fmt.Println(r.Method, r.Header.Get("xkey"))
		fmt.Fprint(w, "200 Invalidated 1 objects")
	}))
	defer server.Close()

	varnish, err := cdn.NewVarnish(server.URL, cdn.Options{})
	if err != nil {
		log.Panic(err)
	}
	purger, err := purge.New(purge.Options{
		Stages:     []purge.Stage{{{Name: "data", Target: store}}},
		Background: []purge.Stage{{{Name: "varnish", Target: varnish}}},
	})
	if err != nil {
		log.Panic(err)
	}
	ctx := context.Background()
	result, err := purger.PurgeWithResult(ctx, "product:42")
	fmt.Println(result.Status, result.Removed, err)
	_, _ = purger.Close(ctx) // waits for the background stage
	// Output:
	// scheduled 3 <nil>
	// PURGE product:42
}
