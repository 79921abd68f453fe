package frameworks

import (
	"context"
	"fmt"
	"net/http"
	"net/http/httptest"
	"testing"

	"github.com/gin-gonic/gin"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/tagset"
	"github.com/tagevict/tagevict/tagset/httpcache"
	"github.com/tagevict/tagevict/tagset/tagsettest"
)

func TestNoPageOutlivesAPurgeUnderGin(t *testing.T) {
	t.Parallel()
	for _, fallback := range []bool{false, true} {
		store := tagsettest.New(t, tagset.Options{})
		prices, err := tagevict.New[int](store, tagevict.Options{})
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { _ = prices.Close() })
		pages, err := httpcache.New(store, httpcache.Options{})
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { _ = pages.Close() })

		price, router := 1, gin.New()
		router.ContextWithFallback = fallback
		router.GET("/", func(c *gin.Context) {
			cents, err := prices.GetOrLoad(c, "p", func(_ context.Context, fill *tagevict.Fill) (int, error) {
				fill.Tag("product:1")
				return price, nil
			})
			if err != nil {
				t.Error(err)
			}
			c.Header("Cache-Control", "s-maxage=3600")
			c.String(http.StatusOK, fmt.Sprint(cents))
		})
		get := func() *httptest.ResponseRecorder {
			w := httptest.NewRecorder()
			pages.Handler(router).ServeHTTP(w, httptest.NewRequest(http.MethodGet, "/", nil))
			return w
		}

		get()
		if got := get().Header().Get("Cache-Status"); got != "tagevict; hit" {
			t.Errorf("ContextWithFallback %v: the second request got %q", fallback, got)
		}
		price = 2
		if _, err := store.Purge(t.Context(), "product:1"); err != nil {
			t.Fatal(err)
		}
		if got := get().Body.String(); got != "2" {
			t.Errorf("ContextWithFallback %v: got the price %s", fallback, got)
		}
	}
}
