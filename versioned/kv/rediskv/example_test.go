package rediskv_test

import (
	"context"
	"fmt"
	"log"
	"time"

	"github.com/alicebob/miniredis/v2"
	"github.com/redis/rueidis"

	"github.com/tagevict/tagevict/versioned"
	"github.com/tagevict/tagevict/versioned/kv/rediskv"
)

func Example() {
	server, err := miniredis.Run()
	if err != nil {
		log.Fatal(err)
	}
	defer server.Close()
	client, err := rueidis.NewClient(rueidis.ClientOption{InitAddress: []string{server.Addr()}, DisableCache: true, ForceSingleClient: true})
	if err != nil {
		log.Fatal(err)
	}
	defer client.Close()

	backend, err := rediskv.New(client, rediskv.Options{})
	if err != nil {
		log.Fatal(err)
	}
	store, err := versioned.NewStoreOn(backend, versioned.Options{Namespace: "shop"})
	if err != nil {
		log.Fatal(err)
	}
	defer store.Close()

	ctx := context.Background()
	if err := store.Set(ctx, "/products/42", []byte("Grinder"), time.Hour, "product:42"); err != nil {
		log.Fatal(err)
	}
	value, ok, err := store.Get(ctx, "/products/42")
	fmt.Println(string(value), ok, err)
	// Output: Grinder true <nil>
}
