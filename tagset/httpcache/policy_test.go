package httpcache

import (
	"fmt"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/tagevict/tagevict/internal/cache/page"
	"github.com/tagevict/tagevict/internal/testing/manual"
	"github.com/tagevict/tagevict/internal/testing/testserver"
)

func TestHeadersDecideWhetherAndHowLongAPageIsKept(t *testing.T) {
	t.Parallel()
	const refused = -1
	now := time.Date(2050, 8, 18, 2, 0, 0, 0, time.UTC)
	follow, require := Options{FollowCDNHeaders: true}, Options{RequireLifetime: true}
	for _, c := range []struct {
		options Options
		header  string
		seconds time.Duration
	}{
		{Options{}, "Cache-Control: max-age=60|CDN-Cache-Control: private", refused},
		{Options{}, "Cache-Control: max-age=60|cdn-cache-control: No-Store", refused},
		{Options{}, "Surrogate-Control: no-store;edge", refused},
		{follow, "CDN-Cache-Control: max-age=60|Surrogate-Control: private", refused},
		{Options{}, "Cache-Control: max-age=60|CDN-Cache-Control: max-age=600", 60},
		{follow, "Cache-Control: max-age=60|CDN-Cache-Control: max-age=600|Surrogate-Control: max-age=5", 600},
		{follow, "Expires: 0|Surrogate-Control: max-age=5", 5},
		{follow, "Cache-Control: no-store|CDN-Cache-Control: max-age=600", 600},
		{follow, "Cache-Control: private|CDN-Cache-Control: max-age=600", refused},
		{follow, "Cache-Control: max-age=60|CDN-Cache-Control: no-cache", refused},
		{follow, "Cache-Control: max-age=60|CDN-Cache-Control: max-age=0", refused},
		{follow, `Cache-Control: max-age=60|Surrogate-Control: content="ESI/1.0"`, 60},
		{Options{}, "Cache-Control: max-age=3600|Age: 7200, 0", refused},
		{Options{}, "Cache-Control: max-age=3600|Age: 600 , 7200", 3000},
		{Options{}, "Cache-Control: max-age=60, stale-while-revalidate=60|Age: 120", refused},
		{Options{}, "Expires: Thu, 18 Aug 2050 02:01:18 GMT", 78},
		{Options{}, "Expires: Thursday, 18-Aug-50 02:01:18 GMT", 78},
		{Options{}, "Expires: Thu Aug 18 02:01:18 2050", 78},
		{Options{}, "Expires: Thu, 18 Aug 2050 2:01:18 GMT", refused},
		{Options{}, "Expires: Thu, 18  Aug  2050 02:01:18 GMT", refused},
		{Options{}, "Expires: Thursday, 18-Aug-50 02:01:18 UTC", refused},
		{Options{}, "Expires: Thu, 18 Aug 2050 02:01:18 GMT|Expires: Thu, 18 Aug 2050 02:01:19 GMT", refused},
		{Options{}, "Cache-Control: public", 0},
		{Options{}, "Surrogate-Key: t", refused},
		{Options{}, "Cache-Control: must-revalidate", refused},
		{Options{}, "CDN-Cache-Control: max-age=60", refused},
		{Options{TTL: time.Hour}, "Surrogate-Key: t", 0},
		{Options{}, "Cache-Control: max-age=60|Content-Security-Policy: script-src 'self'", 60},
		{Options{}, "Cache-Control: max-age=60|Content-Security-Policy: img-src *|content-security-policy: style-src 'NONCE-a'", refused},
		{Options{}, "Cache-Control: max-age=60|Content-Security-Policy-Report-Only: script-src 'nonce-a'", refused},
		{follow, "Cache-Control: no-store|CDN-Cache-Control: max-age=600, &&&", refused},
		{follow, `Cache-Control: no-store|CDN-Cache-Control: max-age="600"`, refused},
		{follow, "Cache-Control: no-store|CDN-Cache-Control: max-age =600", refused},
		{follow, "Cache-Control: no-store|CDN-Cache-Control: Max-Age=600", refused},
		{follow, "Cache-Control: no-store|CDN-Cache-Control: max-age=600,", refused},
		{follow, "Cache-Control: no-store|Surrogate-Control: max-age=600, &&&", refused},
		{follow, "Cache-Control: max-age=60|CDN-Cache-Control: max-age=1.5", 60},
		{follow, "Cache-Control: max-age=60|CDN-Cache-Control: &&&, no-store", refused},
		{follow, `Cache-Control: no-store|CDN-Cache-Control: a;b=?1, max-age=600|CDN-Cache-Control: c="d, e"`, 600},
		{require, "Cache-Control: public", refused},
		{require, "Cache-Control: s-maxage=9", 9},
	} {
		header := http.Header{}
		addLines(header, strings.Split(c.header, "|")...)
		f, why := c.options.judge(&http.Request{}, http.StatusOK, canonical(header), now)
		if why != "" {
			f.ttl = refused * time.Second
		}
		equal(t, c.header, f.ttl, c.seconds*time.Second)
	}
}

func TestAPageThatIsPrivateForCDNsIsNeverShared(t *testing.T) {
	s := newSite(t, Options{ForwardTags: SurrogateKey}, sends("mine", "CDN-Cache-Control: private"))
	s.want(missed, "/")
	s.want(missed, "/")
}

func TestANormalisedQueryDoesNotSplitTheCache(t *testing.T) {
	s := newSite(t, Options{NormalizeQuery: true, IgnoreParams: "ref, x-*"}, func(w http.ResponseWriter, r *http.Request) {
		fmt.Fprint(w, r.URL.RawQuery, " ", r.RequestURI)
	})
	equal(t, "what the handler sees", s.want(stored, "/?utm_source=mail&b=2&a=%41&b=1").body, "a=%41&b=2&b=1 /?a=%41&b=2&b=1")
	s.want(hit, "/?a=%41&b=2&b=1")
	s.want(hit, "/?b=2&ref=1&&b=1&x-y&a=%41&gclid=3")
	s.want(stored, "/?a=%41&b=1&b=2")
	s.want(stored, "/?a=%41&b=2&b=1&referrer=1")
	s.want("tagevict; fwd=method", "POST /?b=2&b=1&a=%41&utm_medium=x")
	s.want(stored, "/?a=%41&b=2&b=1")

	s.want(stored, "/p?b=1&a=2", "Host: shop.example")
	u, err := url.Parse("https://Shop.example/p?utm_source=x&b=1&a=2")
	s.ok(err)
	found := 0
	for _, key := range page.Keys(u) {
		if _, ok, _ := s.store.Get(t.Context(), page.DefaultPrefix+key); ok {
			found++
		}
	}
	equal(t, "pages found by the URL", found, 1)
}

func TestXKeyIsReadAndWrittenOnlyWhenItIsForwarded(t *testing.T) {
	for forward, want := range map[TagHeader]string{XKey: "a b read", SurrogateKey: "b,a"} {
		t.Run(string(forward), func(t *testing.T) {
			s := readingSite(t, Options{ForwardTags: forward}, "xkey: b,a")
			equal(t, "miss", s.want(stored, "/?tag=read").header.Get("Xkey"), want)
			equal(t, "hit", s.want(hit, "/?tag=read").header.Get("Xkey"), want)
		})
	}
}

func TestAPageKeptFromTheCDNLosesCloudflaresOwnHeader(t *testing.T) {
	s := readingSite(t, Options{ForwardTags: CacheTag}, "cloudflare-cdn-cache-control: max-age=600")
	equal(t, "purgeable", s.want(stored, "/?tag=a").header.Get("Cloudflare-Cdn-Cache-Control"), "max-age=600")
	for _, status := range []string{stored, hit} {
		equal(t, status, s.want(status, "/?tag=a,b").header.Get("Cloudflare-Cdn-Cache-Control"), "")
	}
}

func TestAPageWithManyTagsPassesDefaultNginxAndVarnish(t *testing.T) {
	var tags []string
	for i := range 1000 {
		tags = append(tags, fmt.Sprint("product:", i))
	}
	handler := sends("x", "Surrogate-Key: "+strings.Join(tags, " "), "Content-Security-Policy: "+strings.Repeat("x", 1000))
	s := newSite(t, Options{ForwardTags: SurrogateKey}, handler)
	large, err := New(s.store, Options{Prefix: "large:", TTL: time.Hour, ForwardTags: SurrogateKey, MaxTagBytes: 16_000})
	s.ok(err)
	defer large.Close()
	mux := http.NewServeMux()
	mux.Handle("/default", s.Config.Handler)
	mux.Handle("/large", large.Handler(handler))
	backend := httptest.NewServer(mux)
	defer backend.Close()

	nginx, varnish := testserver.FreeAddr(), testserver.FreeAddr()
	testserver.Nginx(t, nginx, backend.Listener.Addr().String())
	testserver.Varnish(t, varnish, manual.VCL(t, backend.Listener.Addr().String()))
	for addr, failure := range map[string]int{nginx: http.StatusBadGateway, varnish: http.StatusServiceUnavailable} {
		s.URL = "http://" + addr
		s.want(stored, "/default")
		r := s.want(hit, "/default") // so Varnish has not kept what it could not purge
		equal(t, "the default", fmt.Sprint(r.status, r.header["Cdn-Cache-Control"]), "200 [no-store]")
		equal(t, "with all tags", s.do(s.request(t.Context(), "/large")).status, failure)
	}
}

// logBook is a log that requests may write to while a test reads it.
type logBook struct {
	mu   sync.Mutex
	text strings.Builder
}

func (b *logBook) Write(p []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.text.Write(p)
}

func (b *logBook) String() string {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.text.String()
}

func (b *logBook) count(phrase string) int { return strings.Count(b.String(), phrase) }

func TestPagesWithoutTagsAreWarnedOfOnceInAWhile(t *testing.T) {
	log := new(logBook)
	s := readingSite(t, Options{Logger: slog.New(slog.NewTextHandler(log, nil))})
	s.want(stored, "/?tag=a")
	equal(t, "warnings of a tagged page", log.count("has no tags"), 0)
	s.want(stored, "/one")
	s.want(stored, "/two")
	equal(t, "warnings", log.count("has no tags"), 1)
}

func TestPageThatIsNotStoredNeedsNoTags(t *testing.T) {
	log := new(logBook)
	s := readingSite(t, Options{Logger: slog.New(slog.NewTextHandler(log, nil))})
	s.store.SetDown(true)
	s.want(missed, "/")
	equal(t, "warnings", log.count("has no tags"), 0)
}
