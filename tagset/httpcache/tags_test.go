package httpcache

import (
	"context"
	"fmt"
	"net/http"
	"strings"
	"testing"

	"github.com/tagevict/tagevict"
)

// readingSite's handler reads a cached value that has the tags in the query.
func readingSite(t *testing.T, options Options, header ...string) *site {
	var products *tagevict.Cache[string]
	s := newSite(t, options, func(w http.ResponseWriter, r *http.Request) {
		name, err := products.GetOrLoad(r.Context(), "p"+r.URL.RawQuery, func(_ context.Context, fill *tagevict.Fill) (string, error) {
			fill.Tag(r.URL.Query()["tag"]...)
			return "kettle", nil
		})
		if err != nil {
			t.Error(err)
		}
		sends(name, header...)(w, r)
	})
	products, err := tagevict.New[string](s.store, tagevict.Options{})
	s.ok(err)
	t.Cleanup(func() { _ = products.Close() })
	return s
}

func TestPageIsPurgedByHeaderTagsAndByTheTagsOfItsReads(t *testing.T) {
	s := readingSite(t, Options{}, "Surrogate-Key:  a \tb,c", "Surrogate-Key: d", "cache-tag: e f, g,,")
	s.want(stored, "/?tag=read")
	for _, tag := range []string{"a", "b,c", "d", "e f", "g", "read"} {
		s.purge("b", "e", "other")
		s.want(hit, "/?tag=read")
		s.purge(tag)
		s.want(stored, "/?tag=read")
	}
	for _, r := range []reply{s.want(stored, "/new"), s.want(hit, "/new"), s.want(bypassed, "/new", "Cookie: a=b")} {
		equal(t, "tags sent to the client", r.header.Get("Surrogate-Key")+r.header.Get("Cache-Tag"), "")
	}
}

func TestEveryKindOfResponseForwardsItsTags(t *testing.T) {
	s := readingSite(t, Options{ForwardTags: SurrogateKey}, "Cache-Tag: b, a")
	const target = "/?tag=read&tag=a"
	for _, r := range []reply{
		s.want(missed, "HEAD "+target), s.want(stored, target), s.want(hit, target),
		s.want(hit, target, "If-None-Match: *"), s.want(bypassed, target, "Cookie: a=b"),
	} {
		equal(t, r.cache(), fmt.Sprint(r.header["Surrogate-Key"], r.header["Cache-Tag"]), "[a b read] []")
	}
}

func TestUnsafeTagsNeverReachAHeader(t *testing.T) {
	s := readingSite(t, Options{ForwardTags: CacheTag})
	for _, unsafe := range []string{"a,b", "a+b", "a%0D%0ASet-Cookie:x", "%C3%A9", "%00"} {
		target := "/?tag=ok&tag=fine&tag=" + unsafe
		for _, r := range []reply{s.want(stored, target), s.want(hit, target)} {
			equal(t, unsafe, r.header.Get("Cache-Tag"), "fine,ok")
			equal(t, "the CDN, which could not purge it", r.header.Get("Cdn-Cache-Control"), "no-store")
		}
	}
	s.purge("a,b")
	s.want(stored, "/?tag=ok&tag=fine&tag=a,b")
}

func TestPageWithATagThatCannotBeStoredIsServedUncached(t *testing.T) {
	s := newSite(t, Options{}, sends("x", "Surrogate-Key: "+strings.Repeat("t", 1025)))
	s.want(missed, "/")
	equal(t, "body", s.want(missed, "/").body, "x")
}

func TestPageOvertakenByAPurgeIsNotStored(t *testing.T) {
	var s *site
	s = newSite(t, Options{ForwardTags: SurrogateKey}, func(w http.ResponseWriter, r *http.Request) {
		if s.calls.Load() == 1 {
			if _, err := s.store.Purge(r.Context(), "t"); err != nil {
				t.Error(err)
			}
		}
		sends(fmt.Sprint(s.calls.Load()), "Surrogate-Key: t")(w, r)
	})
	first := s.want(missed, "/")
	equal(t, "its own client's body", first.body, "1")
	equal(t, "the CDN", first.header.Get("Cdn-Cache-Control"), "no-store")
	equal(t, "the next body", s.want(stored, "/").body, "2")
}

func TestHandlerCanDeclineThroughItsFill(t *testing.T) {
	s := newSite(t, Options{}, func(_ http.ResponseWriter, r *http.Request) { tagevict.FillFrom(r.Context()).Skip() })
	s.want(missed, "/")
	s.want(missed, "/")
}
