package tagsettest_test

import (
	"context"
	"testing"
	"time"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/tagset"
	"github.com/tagevict/tagevict/tagset/tagsettest"
)

func Example() {
	// In a test function:
	_ = func(t *testing.T) {
		store := tagsettest.New(t, tagset.Options{Namespace: "shop"})
		if err := store.Set(t.Context(), "page:home", []byte("<html>"), time.Minute, "product:42"); err != nil {
			t.Fatal(err)
		}
		store.Advance(time.Minute)
		if _, ok, _ := store.Get(t.Context(), "page:home"); ok {
			t.Error("the page has not expired")
		}
	}
}

func ExampleCheckTags() {
	// In a test function:
	_ = func(t *testing.T) {
		store := tagsettest.New(t, tagset.Options{})
		prices, err := tagevict.New[int](store, tagevict.Options{})
		if err != nil {
			t.Fatal(err)
		}
		defer prices.Close()

		cents := 399
		price := func(ctx context.Context) (int, error) {
			return prices.GetOrLoad(ctx, "tea", func(_ context.Context, fill *tagevict.Fill) (int, error) {
				fill.Tag("product:tea")
				return cents, nil
			})
		}
		reprice := func(ctx context.Context) error {
			cents = 449
			_, err := prices.Purge(ctx, "product:tea")
			return err
		}
		tagsettest.CheckTags(t, store, tagsettest.App{
			Reads:  []tagsettest.Read{tagsettest.NewRead("price", price)},
			Writes: []tagsettest.Write{tagsettest.NewWrite("reprice", reprice)},
		})
	}
}
