package httpcache

import (
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	sdkmetric "go.opentelemetry.io/otel/sdk/metric"
	"go.opentelemetry.io/otel/sdk/metric/metricdata"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/cache/page"
	"github.com/tagevict/tagevict/tagset"
	"github.com/tagevict/tagevict/tagset/tagsettest"
)

func TestHitRepeatsTheResponse(t *testing.T) {
	s := newSite(t, Options{MemoryBytes: 1 << 20}, sends("<html>hi", "X-Many: 1", "X-Many: 2", "Cache-Status: origin; hit"))
	first, second := s.want("origin; hit, "+stored, "/"), s.want("origin; hit, "+hit, "/")
	equal(t, "calls", s.calls.Load(), 1)
	equal(t, "body", second.body, "<html>hi")
	equal(t, "type", second.header.Get("Content-Type"), "text/html; charset=utf-8")
	equal(t, "has Age", fmt.Sprint(len(first.header["Age"]), len(second.header["Age"])), "0 1")
	for _, name := range []string{"Cache-Status", "Age"} {
		first.header.Del(name)
		second.header.Del(name)
	}
	equal(t, "header", fmt.Sprint(second.header), fmt.Sprint(first.header))
}

func TestURLsDoNotShareAPage(t *testing.T) {
	strip := func(next http.Handler) http.Handler {
		return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			r.URL.Path = r.Header.Get("Rewrite") + strings.TrimPrefix(r.URL.Path, "/mount")
			next.ServeHTTP(w, r)
		})
	}
	s := newSite(t, Options{}, sends("x"), strip)
	long := "/" + strings.Repeat("p", 5000)
	for _, want := range []string{stored, hit} {
		for _, target := range []string{"/a", "/A", "/a/", "/a?", "/a?b", "/a%3Fb", "/a/b", "/a%2Fb", "/a?b&c", "/a?c&b", "/mount/a", long + "1", long + "2"} {
			s.want(want, target)
		}
		s.want(want, "/a", "Host: one.example")
		s.want(want, "/a", "Host: one.example:81")
		s.want(want, "/a", "Rewrite: /fr")
	}
	s.want(hit, "/a", "Host: ONE.example")

	plain, secure := httptest.NewRequest("GET", "http://a/", nil), httptest.NewRequest("GET", "https://a/", nil)
	plain.RequestURI, secure.RequestURI = "/", "/"
	if page.Key(plain) == page.Key(secure) {
		t.Error("http and https share a key")
	}
}

// echoHeaders sends the status and header lines that the query names.
func echoHeaders(w http.ResponseWriter, r *http.Request) {
	addLines(w.Header(), r.URL.Query()["h"]...)
	if status, err := strconv.Atoi(r.FormValue("status")); err == nil {
		w.WriteHeader(status)
	}
	_, _ = io.WriteString(w, "body")
}

func with(header ...string) string { return "/?" + url.Values{"h": header}.Encode() }

func TestWhatASharedCacheMayNotStorePassesThrough(t *testing.T) {
	s := newSite(t, Options{}, echoHeaders)
	for _, target := range []string{
		with("Cache-Control: private"), with("cache-control: max-age=60, Private"), with(`Cache-Control: private="X-A, X-B"`),
		with("Cache-Control: public", "Cache-Control: no-store"), with("Cache-Control: public; no-store"), with("Cache-Control: no-cache"),
		with("Cache-Control: max-age=0"), with("Cache-Control: max-age=60, s-maxage=0"), with("Cache-Control: max-age=soon"),
		with("Cache-Control: max-age=-1"), with("Cache-Control: max-age=60", "Age: 60"), with("Expires: 0"),
		with("Set-Cookie: a=b"), with("set-cookie: a=b"), with("Vary: Accept, *"), with("Content-Type: text/event-stream"),
		"/?status=206", "/?status=302", "/?status=404", with("Cache-Control: max-age=60") + "&status=500",
	} {
		s.want(missed, target)
		equal(t, target, s.want(missed, target).body, "body")
	}
	for target, status := range map[string]int{"/?status=204": 204, "/?status=301": 301, with("Cache-Control: max-age=60") + "&status=302": 302} {
		s.want(stored, target)
		equal(t, target, s.want(hit, target, "If-None-Match: *").status, status)
	}
}

func TestPersonalRequestsNeitherUseNorFillTheCache(t *testing.T) {
	s := newSite(t, Options{}, sends("x", "Cache-Control: public, max-age=60"))
	for _, then := range []string{stored, hit} {
		for _, header := range []string{"Authorization: Bearer x", "Cookie: a=b", "Upgrade: websocket", `If-Match: "x"`} {
			s.want(bypassed, "/", header)
		}
		fat := s.request(t.Context(), "/")
		fat.Body, fat.ContentLength = io.NopCloser(strings.NewReader("q")), 1
		equal(t, "GET with a body", s.do(fat).cache(), bypassed)
		s.want(then, "/")
	}
	s.want(missed, "/other", "Cache-Control: no-store")
	s.want(stored, "/other")
	s.want(hit, "/other", "Cache-Control: no-cache")
}

func TestCookiesCanBeAllowed(t *testing.T) {
	s := newSite(t, Options{AllowCookies: true}, sends("x"))
	s.want(stored, "/", "Cookie: a=1")
	s.want(hit, "/", "Cookie: a=2")
	s.want(bypassed, "/", "Authorization: x")
}

func TestPagesLastAsLongAsTheirHeadersSay(t *testing.T) {
	t.Parallel()
	date := time.Date(2000, 1, 1, 0, 0, 0, 0, time.UTC) // when a bubble begins
	for target, lifetime := range map[string]time.Duration{
		with():                              100,
		with(`Cache-Control: max-age="20"`): 20,
		with("Cache-Control: max-age=5, S-MAXAGE=300", "Expires: 0"):                                    300,
		with("Cache-Control: max-age=50, max-age=30"):                                                   30,
		with("Cache-Control: max-age=60", "Age: 45"):                                                    15,
		with("Cache-Control: max-age=99999999999999999999"):                                             1<<31 - 1,
		with("Date: "+date.Format(http.TimeFormat), "Expires: "+date.Add(40e9).Format(http.TimeFormat)): 40,
	} {
		synctest.Test(t, func(t *testing.T) {
			lasts(t, inMemory(t, Options{TTL: 100 * time.Second}).Handler(http.HandlerFunc(echoHeaders)), target, lifetime*time.Second)
		})
	}
}

// lasts checks, in a bubble, for how long a page is a hit.
func lasts(t *testing.T, handler http.Handler, target string, lifetime time.Duration) {
	t.Helper()
	var got []string
	for _, pause := range []time.Duration{0, lifetime - time.Millisecond, time.Millisecond} {
		time.Sleep(pause)
		w := httptest.NewRecorder()
		handler.ServeHTTP(w, httptest.NewRequest(http.MethodGet, target, nil))
		got = append(got, w.Header().Get("Cache-Status"))
	}
	equal(t, target, fmt.Sprint(got), fmt.Sprint([]string{missed, hit, missed}))
}

func TestAgeIncludesTheHandlersOwn(t *testing.T) {
	s := newSite(t, Options{}, sends("x", "Age: 45"))
	s.want(stored, "/")
	if age, _ := strconv.Atoi(s.want(hit, "/").header.Get("Age")); age < 45 {
		t.Errorf("Age is %d", age)
	}
}

func TestEachVariantGoesToItsOwnRequests(t *testing.T) {
	variant := func(h http.Header) string { return fmt.Sprintf("%q %q", h["A"], h["B"]) }
	s := newSite(t, Options{}, func(w http.ResponseWriter, r *http.Request) {
		body := variant(r.Header)
		r.Header.Del("A")
		sends(body, "Vary: a", "Vary: b", "Cache-Tag: t")(w, r)
	})
	variants := [][]string{{"A: 1"}, {}, {"A: "}, {"B: 1"}, {"A: 1", "B: 2"}, {"A: 12"}, {"A: 1", "A: 2"}}
	round := func(first, others string) {
		t.Helper()
		for _, lines := range variants {
			header := http.Header{}
			addLines(header, lines...)
			equal(t, "body", s.want(first, "/", lines...).body, variant(header))
			first = others
		}
	}
	round(stored, variantStored)
	round(hit, hit)
	s.purge("t")
	round(stored, variantStored)
	s.want("tagevict; fwd=method", "POST /")
	round(stored, variantStored)
}

func TestVariantsMayDifferInTheirVary(t *testing.T) {
	s := newSite(t, Options{}, func(w http.ResponseWriter, r *http.Request) {
		if r.Header.Get("A") == "" {
			sends("", "Vary: A")(w, r)
		} else {
			sends(r.Header.Get("B"), "Vary: A, B")(w, r)
		}
	})
	s.want(stored, "/")
	for _, want := range []string{variantStored, hit} {
		for _, b := range []string{"1", "2"} {
			equal(t, "body", s.want(want, "/", "A: x", "B: "+b).body, b)
		}
	}
}

func TestOnlyASuccessfulUnsafeMethodRemovesThePage(t *testing.T) {
	s := newSite(t, Options{}, func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path = "/rewritten"; r.Method == http.MethodDelete {
			w.WriteHeader(http.StatusForbidden)
		}
	})
	s.want(stored, "/")
	for _, method := range []string{"OPTIONS", "DELETE"} {
		s.want("tagevict; fwd=method", method+" /")
		s.want(hit, "/")
	}
	s.want("tagevict; fwd=method", "PUT /")
	s.want(stored, "/")
}

func TestConditionalRangeAndHeadRequests(t *testing.T) {
	modified := time.Date(2020, 1, 1, 0, 0, 0, 0, time.UTC)
	s := newSite(t, Options{}, func(w http.ResponseWriter, r *http.Request) {
		addLines(w.Header(), r.URL.Query()["h"]...)
		http.ServeContent(w, r, "a.txt", modified, strings.NewReader("0123456789"))
	})
	check := func(cacheStatus string, status int, body, target string, header ...string) reply {
		t.Helper()
		r := s.want(cacheStatus, target, header...)
		equal(t, fmt.Sprint(target, header), fmt.Sprint(r.status, r.body), fmt.Sprint(status, body))
		return r
	}
	since := "If-Modified-Since: " + modified.Format(http.TimeFormat)
	check(missed, 200, "", "HEAD /")
	check(missed, 206, "23", "/", "Range: bytes=2-3")
	check(stored, 304, "", "/", since)
	etag := check(hit, 200, "0123456789", "/").header.Get("Etag")
	equal(t, "HEAD's length", check(hit, 200, "", "HEAD /").header.Get("Content-Length"), "10")
	equal(t, "304's ETag", check(hit, 304, "", "/", `If-None-Match: "a,b", W/`+etag).header.Get("Etag"), etag)
	check(hit, 200, "0123456789", "/", `If-None-Match: "other"`, since)
	check(hit, 200, "0123456789", "/", "If-Modified-Since: "+modified.Add(-time.Second).Format(http.TimeFormat))
	check(hit, 206, "23", "/", "Range: bytes=2-3", "If-Range: "+etag)
	check(hit, 200, "0123456789", "/", "Range: bytes=2-3", `If-Range: "other"`)
	equal(t, "status", s.want(hit, "/", "Range: bytes=20-").status, 416)

	check(stored, 304, "", with(`Etag: "v,1"`), `If-None-Match: "v,1"`)
	check(hit, 200, "0123456789", with(`Etag: "v,1"`))
	private := with(`Etag: "v1"`, "Cache-Control: private")
	check(missed, 304, "", private, `If-None-Match: "v1"`)
	check(missed, 200, "0123456789", private, `If-None-Match: "v0"`)
}

func TestETagFollowsTheBody(t *testing.T) {
	s := newSite(t, Options{}, func(w http.ResponseWriter, r *http.Request) { sends(r.FormValue("body"))(w, r) })
	etag := "If-None-Match: " + s.want(stored, "/?body=1").header.Get("Etag")
	equal(t, "same body", s.want(stored, "/again?body=1", etag).status, 304)
	equal(t, "other body", s.want(stored, "/?body=2", etag).status, 200)
}

func TestOnlyTheHandlersEndToEndHeadersAreStored(t *testing.T) {
	var requests atomic.Int64
	outer := func(next http.Handler) http.Handler {
		return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			n := fmt.Sprint(requests.Add(1))
			addLines(w.Header(), "X-Request-Id: "+n, "Link: outer"+n, "X-Replaced: outer", "X-Removed: outer", "Vary: Origin")
			next.ServeHTTP(w, r)
		})
	}
	s := newSite(t, Options{}, func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("X-Replaced", "inner")
		w.Header().Del("X-Removed")
		sends("x", "Link: inner", "Connection: x-hop", "X-Hop: 1", "Keep-Alive: timeout=5", "Proxy-Authenticate: Basic")(w, r)
		w.Header().Set("X-Late", "1")
	}, outer)
	equal(t, "late header", s.want(stored, "/").header.Get("X-Late"), "")
	header := s.want(hit, "/").header
	for name, want := range map[string]string{
		"X-Request-Id": "2", "Link": "outer2,inner", "X-Replaced": "inner", "Vary": "Origin",
		"X-Removed": "", "X-Hop": "", "Keep-Alive": "", "Proxy-Authenticate": "", "X-Late": "",
	} {
		equal(t, name, strings.Join(header[name], ","), want)
	}
	s.want(variantStored, "/", "Origin: elsewhere")
}

func TestHandlerAnswersWhenTheStoreIsDown(t *testing.T) {
	s := newSite(t, Options{}, sends("x"))
	s.store.Client().Close()
	equal(t, "body", s.want(missed, "/").body, "x")
	equal(t, "body", s.want("tagevict; fwd=method", "POST /").body, "x")
}

func TestBadOptionsAreRefused(t *testing.T) {
	t.Parallel()
	store := tagsettest.New(t, tagset.Options{})
	for _, options := range []Options{{TTL: -1}, {MaxBodyBytes: -1}, {MaxWait: -1}, {AuditRate: 2}, {ForwardTags: "X-Tags"}, {Prefix: strings.Repeat("p", 2000)}} {
		if _, err := New(store, options); !errors.Is(err, tagevict.ErrInvalid) {
			t.Errorf("%+v: %v", options, err)
		}
	}
}

func TestResponsesThatAreNotStoredAreNoLoadErrors(t *testing.T) {
	reader := sdkmetric.NewManualReader()
	s := newSite(t, Options{MeterProvider: sdkmetric.NewMeterProvider(sdkmetric.WithReader(reader))}, echoHeaders)
	s.want(missed, "/?status=404")
	s.want(missed, "HEAD /")
	var data metricdata.ResourceMetrics
	s.ok(reader.Collect(t.Context(), &data))
	got := map[string]int64{}
	for _, m := range data.ScopeMetrics[0].Metrics {
		if sum, ok := m.Data.(metricdata.Sum[int64]); ok {
			got[m.Name] = sum.DataPoints[0].Value
		}
	}
	equal(t, "metrics", fmt.Sprint(got), "map[tagevict.cache.loads:2 tagevict.cache.misses:2]")
}
