package goredis_test

import (
	"context"
	"fmt"
	"time"

	"github.com/alicebob/miniredis/v2"
	"github.com/redis/go-redis/v9"

	"github.com/tagevict/tagevict/tagset"
	"github.com/tagevict/tagevict/tagset/goredis"
)

func ExampleNewClient() {
	ctx := context.Background()
	server, err := miniredis.Run()
	if err != nil {
		panic(err)
	}
	defer server.Close()
	rdb := redis.NewClient(&redis.Options{Addr: server.Addr()}) // the service's own client
	defer rdb.Close()

	client, err := goredis.NewClient(ctx, rdb)
	if err != nil {
		panic(err)
	}
	defer client.Close()
	store, err := tagset.New(ctx, client, tagset.Options{Namespace: "shop"})
	if err != nil {
		panic(err)
	}
	defer store.Close()

	if err := store.Set(ctx, "/products/42", []byte("Grinder"), time.Hour, "product:42"); err != nil {
		panic(err)
	}
	fmt.Println(store.Purge(ctx, "product:42"))
	// Output: 1 <nil>
}
