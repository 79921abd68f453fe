package httpcache

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"testing"

	"github.com/tagevict/tagevict/internal/testing/testserver"
	"github.com/tagevict/tagevict/tagset"
)

// BenchmarkPage compares hits and misses on real Redis with the handler alone, which
// only writes its body in pieces, as a template does.
func BenchmarkPage(b *testing.B) {
	store, err := tagset.New(b.Context(), testserver.Redis(b).Client(b), tagset.Options{Namespace: "bench"})
	if err != nil {
		b.Fatal(err)
	}
	defer store.Close()
	piece := make([]byte, 1<<10)
	for _, kib := range []int{1, 256} {
		var handler http.Handler = http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
			addLines(w.Header(), "Content-Type: text/html", "Cache-Control: max-age=0, s-maxage=3600", "Surrogate-Key: a b c")
			for range kib {
				_, _ = w.Write(piece)
			}
		})
		for _, c := range []struct {
			name    string
			options *Options
			misses  bool
		}{
			{"uncached", nil, false},
			{"memory-hit", &Options{MemoryBytes: 64 << 20}, false},
			{"redis-hit", &Options{}, false},
			{"miss", &Options{}, true},
			{"miss-behind-cdn", &Options{ForwardTags: XKey}, true},
		} {
			b.Run(fmt.Sprintf("%dKiB/%s", kib, c.name), func(b *testing.B) {
				served := handler
				if c.options != nil {
					m, err := New(store, *c.options)
					if err != nil {
						b.Fatal(err)
					}
					defer m.Close()
					served = m.Handler(handler)
				}
				b.ReportAllocs()
				r, w := httptest.NewRequest(http.MethodGet, "/products/42", nil), &discarder{header: http.Header{}, status: http.StatusOK}
				for n := 0; b.Loop(); n++ {
					if c.misses {
						r.RequestURI = fmt.Sprint("/products/42?", n)
					}
					clear(w.header)
					if served.ServeHTTP(w, r); c.misses && n%256 == 255 {
						_, _ = store.Purge(b.Context(), "a") // keeps Redis small
					}
				}
				_, _ = store.Purge(b.Context(), "a")
			})
		}
	}
}
