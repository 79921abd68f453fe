package tagsettest_test

import (
	"testing"
	"time"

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
