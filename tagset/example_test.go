package tagset_test

import (
	"context"
	"fmt"
	"time"

	"github.com/alicebob/miniredis/v2"
	"github.com/redis/rueidis"

	"github.com/tagevict/tagevict/tagset"
)

// exampleStore opens a store on miniredis, where a service would use Redis.
func exampleStore() (store *tagset.Store, stop func()) {
	server, err := miniredis.Run()
	if err != nil {
		panic(err)
	}
	client, err := rueidis.NewClient(rueidis.ClientOption{InitAddress: []string{server.Addr()}, DisableCache: true, ForceSingleClient: true})
	if err != nil {
		panic(err)
	}
	if store, err = tagset.New(context.Background(), client, tagset.Options{Namespace: "shop"}); err != nil {
		panic(err)
	}
	return store, func() {
		store.Close()
		client.Close()
		server.Close()
	}
}

func Example() {
	ctx := context.Background()
	store, stop := exampleStore()
	defer stop()

	_ = store.Set(ctx, "page:kettle", []byte("Kettle"), time.Hour, "product:42")
	_ = store.Set(ctx, "page:kitchen", []byte("Kettle, toaster"), time.Hour, "product:42", "product:43")
	_ = store.Set(ctx, "page:toaster", []byte("Toaster"), time.Hour, "product:43")

	fmt.Println(store.Purge(ctx, "product:42"))
	for key, err := range store.Keys(ctx, "product:43") {
		fmt.Println(key, err)
	}
	// Output:
	// 2 <nil>
	// page:toaster <nil>
}

func ExampleStore_SetFenced() {
	ctx := context.Background()
	store, stop := exampleStore()
	defer stop()

	ticket, _ := store.Ticket(ctx, "page:kettle")
	page := []byte("Kettle, 29.90") // read from the database

	_, _ = store.Purge(ctx, "product:42") // meanwhile, someone changes the price

	fmt.Println(store.SetFenced(ctx, ticket, page, time.Hour, "product:42"))
	// Output: false <nil>
}
