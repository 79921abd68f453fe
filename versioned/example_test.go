package versioned_test

import (
	"context"
	"fmt"
	"log"
	"time"

	"github.com/alicebob/miniredis/v2"
	"github.com/redis/rueidis"

	"github.com/tagevict/tagevict/versioned"
	"github.com/tagevict/tagevict/versioned/kv"
)

// connect stands in for rueidis.NewClient on your own server.
func connect() (client rueidis.Client, stop func()) {
	server, err := miniredis.Run()
	if err != nil {
		log.Fatal(err)
	}
	client, err = rueidis.NewClient(rueidis.ClientOption{InitAddress: []string{server.Addr()}, DisableCache: true, ForceSingleClient: true})
	if err != nil {
		log.Fatal(err)
	}
	return client, func() { client.Close(); server.Close() }
}

func ExampleCounters() {
	ctx := context.Background()
	client, stop := connect()
	defer stop()
	counters, err := versioned.NewCounters(client, versioned.CounterOptions{Namespace: "shop"})
	if err != nil {
		log.Fatal(err)
	}
	defer counters.Close()

	price := func() ([]byte, error) {
		// The key is resolved once, before the load.
		key, err := counters.Key(ctx, "price", "site", "product:42")
		if err != nil {
			return nil, err
		}
		if value, ok, err := counters.Get(ctx, key); ok || err != nil {
			return value, err
		}
		fmt.Println("loading")
		value := []byte("9.99")
		return value, counters.Set(ctx, key, value, time.Hour)
	}
	show := func() {
		value, err := price()
		if err != nil {
			log.Fatal(err)
		}
		fmt.Println(string(value))
	}

	show()
	show()
	if _, err := counters.Bump(ctx, "site"); err != nil {
		log.Fatal(err)
	}
	show()
	// Output:
	// loading
	// 9.99
	// 9.99
	// loading
	// 9.99
}

func ExampleNewStore() {
	ctx := context.Background()
	client, stop := connect()
	defer stop()
	store, err := versioned.NewStore(ctx, client, versioned.Options{Namespace: "shop"})
	if err != nil {
		log.Fatal(err)
	}
	defer store.Close()

	if err := store.Set(ctx, "product:42", []byte("kettle"), time.Hour, "category:7"); err != nil {
		log.Fatal(err)
	}
	if _, err := store.Purge(ctx, "category:7"); err != nil {
		log.Fatal(err)
	}
	_, ok, err := store.Get(ctx, "product:42")
	fmt.Println(ok, err)
	// Output: false <nil>
}

func ExampleNewStoreOn() {
	ctx := context.Background()
	store, err := versioned.NewStoreOn(kv.NewMemory(kv.MemoryOptions{MaxBytes: 64 << 20}), versioned.Options{})
	if err != nil {
		log.Fatal(err)
	}
	defer store.Close()

	if err := store.Set(ctx, "product:42", []byte("kettle"), time.Hour, "category:7"); err != nil {
		log.Fatal(err)
	}
	value, _, err := store.Get(ctx, "product:42")
	fmt.Println(string(value), err)
	// Output: kettle <nil>
}
