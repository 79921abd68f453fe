package httpcache

import (
	"io"
	"net/http"
	"net/http/httptest"
	"testing"

	"github.com/tagevict/tagevict/tagset"
	"github.com/tagevict/tagevict/tagset/tagsettest"
)

func withDefaults(t *testing.T, h http.HandlerFunc) func(header ...string) *httptest.ResponseRecorder {
	m, err := New(tagsettest.New(t, tagset.Options{}), Options{Logger: quiet})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { m.Close() })
	return func(header ...string) *httptest.ResponseRecorder {
		w, r := httptest.NewRecorder(), httptest.NewRequest("GET", "/", nil)
		if len(header) > 0 {
			r.Header.Set(header[0], header[1])
		}
		m.Handler(h).ServeHTTP(w, r)
		return w
	}
}

func TestAPageWhoseHandlerFailsHalfWayIsNotStored(t *testing.T) {
	get := withDefaults(t, func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Cache-Control", "s-maxage=3600")
		_, _ = io.WriteString(w, "<h1>half a page")
		http.Error(w, "template: db timeout", 500)
	})
	get()
	if w := get(); w.Header().Get("Cache-Status") == hit {
		t.Errorf("hit: %d %q", w.Code, w.Body)
	}
}

func TestARequestWithCredentialsGetsNoPageThatIsNotPublic(t *testing.T) {
	get := withDefaults(t, func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Cache-Control", "max-age=60")
		_, _ = io.WriteString(w, "for:"+r.Header.Get("X-Api-Key"))
	})
	get()
	if w := get("X-Api-Key", "alice"); w.Body.String() != "for:alice" {
		t.Errorf("got %q", w.Body)
	}
}
