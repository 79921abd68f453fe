package tagevict_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"time"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/versioned"
	"github.com/tagevict/tagevict/versioned/kv"
)

// exampleStore needs no server. A service would use tagset.New.
func exampleStore() *versioned.Store {
	store, err := versioned.NewStoreOn(kv.NewMemory(kv.MemoryOptions{}), versioned.Options{})
	if err != nil {
		log.Fatal(err)
	}
	return store
}

func Example() {
	type Product struct {
		Category string
		Cents    int
	}
	ctx, store := context.Background(), exampleStore()
	defer store.Close()
	products, err := tagevict.New[Product](store, tagevict.Options{TTL: time.Hour, MemoryBytes: 64 << 20})
	if err != nil {
		log.Fatal(err)
	}
	defer products.Close()

	row := Product{Category: "tea", Cents: 450}
	show := func() {
		fmt.Println(products.GetOrLoad(ctx, "product:42", func(_ context.Context, fill *tagevict.Fill) (Product, error) {
			fill.Tag("product:42", "category:"+row.Category)
			return row, nil
		}))
	}
	show()
	row.Cents = 399
	show()
	if _, err := products.Purge(ctx, "category:tea"); err != nil {
		log.Fatal(err)
	}
	show()
	// Output:
	// {tea 450} <nil>
	// {tea 450} <nil>
	// {tea 399} <nil>
}

// A page gets the tags of every cached read that its loader makes.
func ExampleCache_GetOrLoad_nested() {
	ctx, store := context.Background(), exampleStore()
	defer store.Close()
	prices, _ := tagevict.New[int](store, tagevict.Options{Prefix: "price:"})
	defer prices.Close()
	pages, _ := tagevict.New[string](store, tagevict.Options{Prefix: "page:"})
	defer pages.Close()

	fmt.Println(pages.GetOrLoad(ctx, "/", func(ctx context.Context, page *tagevict.Fill) (string, error) {
		cents, err := prices.GetOrLoad(ctx, "42", func(_ context.Context, price *tagevict.Fill) (int, error) {
			price.Tag("product:42")
			return 450, nil
		})
		fmt.Println(page.Tags())
		return fmt.Sprint("Tea: ", cents), err
	}))
	// Output:
	// [product:42]
	// Tea: 450 <nil>
}

func ExampleCache_GetOrLoad_notFound() {
	ctx, store := context.Background(), exampleStore()
	defer store.Close()
	users, _ := tagevict.New[string](store, tagevict.Options{NotFoundTTL: time.Minute})
	defer users.Close()

	for range 2 {
		_, err := users.GetOrLoad(ctx, "user:7", func(_ context.Context, fill *tagevict.Fill) (string, error) {
			fmt.Println("asking the database")
			fill.Tag("user:7") // purged when the user is created
			return "", tagevict.ErrNotFound
		})
		fmt.Println(errors.Is(err, tagevict.ErrNotFound))
	}
	// Output:
	// asking the database
	// true
	// true
}

func ExampleCache_GetOrLoadMany() {
	ctx, store := context.Background(), exampleStore()
	defer store.Close()
	names, _ := tagevict.New[string](store, tagevict.Options{Prefix: "name:"})
	defer names.Close()

	load := func(_ context.Context, missing []string, fills map[string]*tagevict.Fill) (map[string]string, error) {
		fmt.Println("loading", missing)
		rows := map[string]string{}
		for _, id := range missing {
			fills[id].Tag("product:" + id)
			rows[id] = "item " + id
		}
		return rows, nil
	}
	fmt.Println(names.GetOrLoadMany(ctx, []string{"1", "2"}, load))
	fmt.Println(names.GetOrLoadMany(ctx, []string{"2", "3"}, load))
	// Output:
	// loading [1 2]
	// map[1:item 1 2:item 2] <nil>
	// loading [3]
	// map[2:item 2 3:item 3] <nil>
}

// A transaction reads its own writes, which no one else may see before the commit.
func ExampleBypass() {
	ctx, store := context.Background(), exampleStore()
	defer store.Close()
	prices, _ := tagevict.New[int](store, tagevict.Options{})
	defer prices.Close()

	price := func(ctx context.Context, inDatabase int) int {
		cents, _ := prices.GetOrLoad(ctx, "42", func(_ context.Context, fill *tagevict.Fill) (int, error) {
			fill.Tag("product:42")
			return inDatabase, nil
		})
		return cents
	}
	fmt.Println(price(ctx, 450), price(tagevict.Bypass(ctx), 399), price(ctx, 450))
	// Output: 450 399 450
}
