package httpcache

import (
	"context"
	"fmt"
	"net/http"
	"net/http/httptest"
	"sync/atomic"
	"testing"
	"time"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/testing/testserver"
)

const staleHit = hit + "; detail=stale"

// origin is a handler whose body counts its calls, and which a test can hold up
// or break.
type origin struct {
	header []string
	calls  atomic.Int64
	status atomic.Int64
	during atomic.Pointer[func(*http.Request)]
}

func (o *origin) serve(w http.ResponseWriter, r *http.Request) {
	n := o.calls.Add(1)
	if during := o.during.Load(); during != nil {
		(*during)(r)
	}
	if status := o.status.Load(); status != 0 {
		http.Error(w, "broken", int(status))
		return
	}
	sends(fmt.Sprint(n), append(o.header, "Surrogate-Key: t")...)(w, r)
}

func (o *origin) on(during func(*http.Request)) { o.during.Store(&during) }

// hold blocks the handler until release is called.
func (o *origin) hold() (release func()) {
	gate := make(chan struct{})
	o.on(func(*http.Request) { <-gate })
	return func() { close(gate) }
}

func (s *site) softPurge(window time.Duration) {
	s.Helper()
	_, err := s.store.SoftPurge(s.Context(), window, "t")
	s.ok(err)
}

// get returns the Cache-Status and body of "/".
func (s *site) get(header ...string) string {
	r := s.do(s.request(s.Context(), "/", header...))
	return r.header.Get("Cache-Status") + " " + r.body
}

func (s *site) refreshed() {
	s.Helper()
	testserver.Eventually(s, "no refresh is running", func() bool { return s.running.Load() == 0 })
}

func TestASoftlyPurgedPageIsServedAtOnceWhileOneRequestRefreshesIt(t *testing.T) {
	o := &origin{header: []string{"Cache-Control: s-maxage=300"}}
	s := newSite(t, Options{ForwardTags: XKey, MemoryBytes: 1 << 20}, o.serve)
	s.Client().Transport = &http.Transport{MaxConnsPerHost: 1} // a refresh must not hold up its connection
	defer s.Client().CloseIdleConnections()
	s.want(stored, "/")
	release := o.hold()
	s.softPurge(time.Minute)
	for range 5 {
		r := s.want(staleHit, "/")
		equal(t, "body", r.body, "1")
		equal(t, "the CDN", r.header.Get("Cdn-Cache-Control"), "no-store")
	}
	release()
	s.refreshed()
	r := s.want(hit, "/")
	equal(t, "refreshed", r.body+r.header.Get("Cdn-Cache-Control")+r.header.Get("Connection"), "2")
	equal(t, "calls", o.calls.Load(), 2)
}

func TestAFailedRefreshLeavesThePageUntilTheWindowEnds(t *testing.T) {
	o := new(origin)
	s := newSite(t, Options{}, o.serve)
	s.want(stored, "/")
	s.softPurge(time.Minute)
	o.on(func(*http.Request) { panic("a bug") })
	equal(t, "during a panic", s.get(), staleHit+" 1")
	s.refreshed()
	o.on(func(*http.Request) {})
	o.status.Store(http.StatusServiceUnavailable)
	for range 2 {
		equal(t, "during an error", s.get(), staleHit+" 1")
		s.refreshed()
	}
	s.store.Advance(time.Minute + time.Second)
	equal(t, "after the window", s.get(), missed+" broken\n")
}

func TestARefreshThatFindsThePageGoneRemovesIt(t *testing.T) {
	o := new(origin)
	s := newSite(t, Options{}, o.serve)
	s.want(stored, "/")
	s.softPurge(time.Minute)
	o.status.Store(http.StatusNotFound)
	equal(t, "first", s.get(), staleHit+" 1")
	s.refreshed()
	equal(t, "status", s.want(missed, "/").status, http.StatusNotFound)
}

func TestEachRequestGetsTheStalePageOfItsOwnVariant(t *testing.T) {
	o := &origin{header: []string{"Vary: Accept-Language"}}
	s := newSite(t, Options{}, o.serve)
	const english, french = "Accept-Language: en", "Accept-Language: fr"
	s.want(stored, "/", english)
	s.want(variantStored, "/", french)
	s.softPurge(time.Minute)
	equal(t, "the second variant", s.get(french), staleHit+" 2")
	s.refreshed()
	equal(t, "refreshed", s.get(french), hit+" 3")
	equal(t, "the first variant", s.get(english), staleHit+" 1")
	s.refreshed()
	equal(t, "refreshed", s.get(english), hit+" 4")
	equal(t, "the second, which was found through the old first", s.get(french), varied+" 5")
}

func TestRefreshingAPageRefreshesTheValuesInIt(t *testing.T) {
	var price atomic.Int64
	var prices *tagevict.Cache[int64]
	s := newSite(t, Options{}, func(w http.ResponseWriter, r *http.Request) {
		cents, _ := prices.GetOrLoad(r.Context(), "p", func(_ context.Context, fill *tagevict.Fill) (int64, error) {
			fill.Tag("t")
			return price.Load(), nil
		})
		fmt.Fprint(w, cents)
	})
	prices, err := tagevict.New[int64](s.store, tagevict.Options{})
	s.ok(err)
	defer prices.Close()
	s.want(stored, "/")
	price.Store(999)
	s.softPurge(time.Minute)
	equal(t, "old", s.get(), staleHit+" 0")
	s.refreshed()
	equal(t, "new", s.get(), hit+" 999")
}

// A router may hand the request's state to another once ServeHTTP has returned.
func TestARefreshEndsBeforeServeHTTPReturnsUnlessItIsDetached(t *testing.T) {
	for _, detach := range []bool{false, true} {
		t.Run(fmt.Sprint(detach), func(t *testing.T) {
			o, returned := new(origin), make(chan struct{}, 2)
			s := newSite(t, Options{DetachRefresh: detach}, o.serve, func(next http.Handler) http.Handler {
				return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
					next.ServeHTTP(w, r)
					returned <- struct{}{}
				})
			})
			s.want(stored, "/")
			<-returned
			s.softPurge(time.Minute)
			release := o.hold()
			equal(t, "page", s.get(), staleHit+" 1")
			testserver.Eventually(t, "the refresh runs", func() bool { return o.calls.Load() == 2 })
			if detach {
				<-returned
			}
			equal(t, "returns during the refresh", len(returned), 0)
			release()
		})
	}
}

func TestCloseEndsADetachedRefresh(t *testing.T) {
	o := new(origin)
	s := newSite(t, Options{}, o.serve)
	call := func() {
		s.Config.Handler.ServeHTTP(httptest.NewRecorder(), httptest.NewRequest(http.MethodGet, "/", nil))
	}
	call()
	s.softPurge(time.Minute)
	var ended atomic.Bool
	o.on(func(r *http.Request) { <-r.Context().Done(); ended.Store(true) })
	call()
	testserver.Eventually(t, "the refresh runs", func() bool { return o.calls.Load() == 2 })
	s.ok(s.middleware.Close())
	equal(t, "ended", ended.Load(), true)
}

func TestARefreshThatOuterMiddlewareMakesPersonalIsNotShared(t *testing.T) {
	for _, line := range []string{"Set-Cookie: session=1", "Cdn-Cache-Control: private", "Content-Security-Policy: script-src 'nonce-a'"} {
		for _, forward := range []TagHeader{"", XKey} {
			t.Run(line+string(forward), func(t *testing.T) {
				o := new(origin)
				s := newSite(t, Options{ForwardTags: forward}, o.serve, func(next http.Handler) http.Handler {
					return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
						late(-1, r.Header["Late"]...)(next).ServeHTTP(w, r)
					})
				})
				s.want(stored, "/")
				s.softPurge(time.Minute)
				equal(t, "the visitor", s.get("Late: "+line), staleHit+" 1")
				s.refreshed()
				equal(t, "the next", s.get(), missed+" 3")
			})
		}
	}
}

func TestStaleWhileRevalidateIsHonouredWithinItsWindow(t *testing.T) {
	for _, c := range []struct {
		control string
		after   time.Duration
		want    string
	}{
		{"max-age=60, stale-while-revalidate=120", 100, staleHit + " 1"},
		{"max-age=0, stale-while-revalidate=120", 1, staleHit + " 1"},
		{"max-age=60, stale-while-revalidate=120", 181, missed + " 2"},
		{"max-age=60, stale-while-revalidate=120, stale-if-error=600", 181, missed + " 2"},
		{"max-age=60, stale-while-revalidate=120, must-revalidate", 100, missed + " 2"},
	} {
		t.Run(fmt.Sprint(c.control, " ", int(c.after)), func(t *testing.T) {
			s := newSite(t, Options{}, (&origin{header: []string{"Cache-Control: " + c.control}}).serve)
			s.want(stored, "/")
			s.store.Advance(c.after * time.Second)
			equal(t, "page", s.get(), c.want)
			s.refreshed()
			equal(t, "pages stored", s.pages.Load(), 2)
		})
	}
}

func TestStaleIfErrorStandsInForErrorsButNeverForAPurgedPage(t *testing.T) {
	o := &origin{header: []string{"Cache-Control: max-age=60, stale-if-error=600"}}
	s := newSite(t, Options{}, o.serve)
	expire := func(by time.Duration) {
		o.status.Store(0)
		s.want(stored, "/")
		s.store.Advance(time.Minute + by)
		o.status.Store(http.StatusBadGateway)
	}
	expire(time.Second)
	r := s.want("tagevict; fwd=stale; fwd-status=502; detail=stale", "/")
	equal(t, "page", fmt.Sprint(r.status, " ", r.body, r.header["X-Content-Type-Options"]), "200 1[]")
	o.status.Store(http.StatusNotFound)
	equal(t, "no error of the server", s.want(missed, "/").status, http.StatusNotFound)

	expire(601 * time.Second)
	equal(t, "after the window", s.want(missed, "/").status, http.StatusBadGateway)

	expire(time.Second)
	o.on(func(r *http.Request) { _, _ = s.store.Purge(r.Context(), "t") })
	equal(t, "purged meanwhile", s.want(missed, "/").status, http.StatusBadGateway)
}

func TestAPageExpiresWithWhatItWasBuiltFromUnlessItsHeaderSaysOtherwise(t *testing.T) {
	var sale *tagevict.Cache[string]
	s := newSite(t, Options{TTL: time.Hour}, func(w http.ResponseWriter, r *http.Request) {
		price, _ := sale.GetOrLoad(r.Context(), "p", func(context.Context, *tagevict.Fill) (string, error) { return "5", nil })
		sends(price, r.Header["Reply"]...)(w, r)
	})
	sale, err := tagevict.New[string](s.store, tagevict.Options{TTL: time.Minute})
	s.ok(err)
	defer sale.Close()
	s.want(stored, "/on-a-miss")
	s.want(stored, "/on-a-hit")
	s.want(stored, "/own", "Reply: Cache-Control: max-age=600")
	s.store.Advance(61 * time.Second)
	equal(t, "on a miss", s.do(s.request(t.Context(), "HEAD /on-a-miss")).header.Get("Cache-Status"), missed)
	equal(t, "on a hit", s.do(s.request(t.Context(), "HEAD /on-a-hit")).header.Get("Cache-Status"), missed)
	s.want(hit, "/own")
}
