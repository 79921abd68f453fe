package httpcache

import (
	"context"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/backoff"
	"github.com/tagevict/tagevict/internal/store"
	"github.com/tagevict/tagevict/versioned"
	"github.com/tagevict/tagevict/versioned/kv"
)

func TestResponseBuiltFromAnOvertakenReadIsKeptFromTheCDN(t *testing.T) {
	var products *tagevict.Cache[string]
	s := newSite(t, Options{ForwardTags: SurrogateKey}, func(w http.ResponseWriter, r *http.Request) {
		_, err := products.GetOrLoad(r.Context(), r.RequestURI, func(ctx context.Context, fill *tagevict.Fill) (string, error) {
			fill.Tag("t")
			if !r.URL.Query().Has("purge") {
				return "current", nil
			}
			_, err := products.Purge(ctx, "t")
			return "old", err
		})
		if err != nil {
			t.Error(err)
		}
		sends(r.URL.Path)(w, r)
	})
	products, err := tagevict.New[string](s.store, tagevict.Options{})
	s.ok(err)
	t.Cleanup(func() { _ = products.Close() })

	for query, want := range map[string]string{"": "", "?purge": "no-store"} {
		equal(t, query, s.do(s.request(t.Context(), "/"+query)).header.Get("Cdn-Cache-Control"), want)
	}
}

func TestAnEarlierResponseDoesNotKeepAPageFromTheCDN(t *testing.T) {
	s := newSite(t, Options{ForwardTags: SurrogateKey}, func(w http.ResponseWriter, r *http.Request) {
		sends("x", r.Header["Reply"]...)(w, r)
	})
	for _, c := range []struct{ reply, want string }{
		{"Cache-Control: private", missed}, {"X-Tags: none", stored}, {"Surrogate-Key: t", stored},
	} {
		s.want(c.want, "/", "Reply: "+c.reply)
		for _, r := range []reply{s.want("tagevict; fwd=method", "POST /"), s.want(stored, "/", "Reply: Surrogate-Key: t")} {
			equal(t, "the CDN after "+c.reply, r.header.Get("Cdn-Cache-Control"), "")
		}
		s.purge("t")
	}
}

// noProbes fails the lookup or the write of the entry that watches for purges.
type noProbes struct {
	store.Backend
	lookups bool
}

func (n noProbes) Lookup(ctx context.Context, q store.Query) ([]store.Found, error) {
	if n.lookups && strings.HasSuffix(q.Keys[0], "?") {
		return []store.Found{{Err: tagevict.ErrUnavailable}}, nil
	}
	return n.Backend.Lookup(ctx, q)
}

func (n noProbes) Write(ctx context.Context, entries []store.Entry) ([]store.Verdict, error) {
	if !n.lookups && entries[0].Absent {
		return nil, tagevict.ErrUnavailable
	}
	return n.Backend.Write(ctx, entries)
}

func TestAPageThatCouldNotBeCheckedIsKeptFromTheCDN(t *testing.T) {
	t.Parallel()
	for _, lookups := range []bool{true, false} {
		synctest.Test(t, func(t *testing.T) {
			m, err := New(wrapped{noProbes{inMemory(t, Options{}).store.Backend(), lookups}}, Options{ForwardTags: XKey})
			equal(t, "error", err, nil)
			defer m.Close()
			handler := m.Handler(sends("x", "Xkey: t", "Cache-Control: public"))
			equal(t, "the miss", ask(handler, "/").Header().Get("Cdn-Cache-Control"), "no-store")
			equal(t, "the hit", ask(handler, "/").Header().Get("Cdn-Cache-Control"), "")
		})
	}
}

func TestAPageGoesWithAnEntryInItAndItsKeyStaysOutOfTheHeader(t *testing.T) {
	s := readingSite(t, Options{ForwardTags: XKey, MemoryBytes: 1 << 20})
	for _, change := range []func() error{
		func() error { return nil },
		func() error { return s.store.Delete(t.Context(), "ptag=t") },
		func() error { return s.store.Set(t.Context(), "ptag=t", []byte("pot"), 0, "t") },
	} {
		s.ok(change())
		for _, r := range []reply{s.want(stored, "/?tag=t"), s.want(hit, "/?tag=t")} {
			equal(t, r.cache(), r.header.Get("Xkey")+r.header.Get("Cdn-Cache-Control"), "t")
		}
	}
	equal(t, "passing through", s.want(bypassed, "/?tag=t", "Cookie: a=b").header.Get("Xkey"), "t")
}

func TestAResponseThatWasNotFencedIsKeptFromTheCDNAndIsNeverA304(t *testing.T) {
	s := newSite(t, Options{ForwardTags: XKey, MaxBodyBytes: 10, TTL: noTTL}, func(w http.ResponseWriter, r *http.Request) {
		addLines(w.Header(), "Xkey: t", `Etag: "1"`)
		if r.URL.Path != "/no-lifetime" {
			addLines(w.Header(), "Cache-Control: s-maxage=60, stale-while-revalidate=60, stale-if-error=60")
		}
		if r.URL.Path == "/404" {
			w.WriteHeader(http.StatusNotFound)
			return
		}
		http.ServeContent(w, r, "", time.Time{}, strings.NewReader(r.URL.Path))
	})
	check := func(cacheStatus, target string, header ...string) {
		t.Helper()
		r := s.want(cacheStatus, target, append(header, `If-None-Match: "1"`)...)
		equal(t, target+" is a 304", r.status == http.StatusNotModified, false)
		equal(t, target, r.header.Get("Cdn-Cache-Control")+"; "+r.header.Get("Surrogate-Control"),
			"no-store; no-store, max-age=0, stale-while-revalidate=0, stale-if-error=0")
	}
	for _, target := range []string{"/404", "/over-the-limit", "/no-lifetime", "HEAD /"} {
		check(missed, target)
	}
	check(missed, "/", "Range: bytes=0-0")
	check(bypassed, "/", "Cookie: a=b")
	s.store.Client().Close()
	check(missed, "/")
}

func TestACDNGetsA304OnlyForAFreshPageWithTheSameTags(t *testing.T) {
	s := newSite(t, Options{ForwardTags: XKey}, func(w http.ResponseWriter, r *http.Request) {
		sends("x", append(r.Header["Reply"], "Xkey: t")...)(w, r)
	})
	old := "If-None-Match: " + s.want(stored, "/").header.Get("Etag")
	equal(t, "a hit", s.want(hit, "/", old).status, http.StatusNotModified)
	s.purge("t")
	equal(t, "built again", s.want(stored, "/", old).status, http.StatusNotModified)
	s.softPurge(time.Minute)
	equal(t, "stale", s.want(staleHit, "HEAD /", old).status, http.StatusOK)
	equal(t, "a range of it", s.want(staleHit, "/", old, "Range: bytes=0-0").status, http.StatusPartialContent)
	s.purge("t")
	equal(t, "other tags", s.want(stored, "/", old, "Reply: Xkey: u").status, http.StatusOK)

	const date = "Wed, 01 Jan 2020 00:00:00 GMT"
	s.want(stored, "/own", `Reply: Etag: "1"`)
	equal(t, "the handler's ETag", s.want(hit, "/own", `If-None-Match: "1"`).status, http.StatusOK)
	s.want(stored, "/dated", "Reply: Last-Modified: "+date)
	equal(t, "a date", s.want(hit, "/dated", "If-Modified-Since: "+date).status, http.StatusOK)
}

// slowLeases lets requests gather on a page before its handler starts.
type slowLeases struct{ store.Backend }

func (s slowLeases) Lease(ctx context.Context, keys []string, ttl time.Duration) ([]store.Found, error) {
	time.Sleep(10 * time.Millisecond)
	return s.Backend.Lease(ctx, keys, ttl)
}

func TestOvertakenPageIsKeptFromTheCDNForWaitingRequestsToo(t *testing.T) {
	t.Parallel()
	for purged, want := range map[string]string{"other": "", "t": "no-store"} {
		synctest.Test(t, func(t *testing.T) {
			store, err := versioned.NewStoreOn(kv.NewMemory(kv.MemoryOptions{}), versioned.Options{})
			if err != nil {
				t.Fatal(err)
			}
			defer store.Close()
			m, err := New(wrapped{slowLeases{store.Backend()}}, Options{ForwardTags: SurrogateKey, TTL: time.Hour, Logger: quiet})
			if err != nil {
				t.Fatal(err)
			}
			defer m.Close()
			handler := m.Handler(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				if _, err := store.Purge(r.Context(), purged); err != nil {
					t.Error(err)
				}
				sends("x", "Surrogate-Key: t")(w, r)
			}))
			leader, waiter := httptest.NewRecorder(), httptest.NewRecorder()
			var wg sync.WaitGroup
			for _, w := range []*httptest.ResponseRecorder{leader, waiter} {
				wg.Go(func() { handler.ServeHTTP(w, httptest.NewRequest(http.MethodGet, "/", nil)) })
				synctest.Wait()
			}
			wg.Wait()
			equal(t, "Cache-Status", waiter.Header().Get("Cache-Status"), collapsed)
			equal(t, "the CDN after a purge of "+purged, waiter.Header().Get("Cdn-Cache-Control"), want)
		})
	}
}

// silent is a store that is known to be down, so that only calls that insist time out.
type silent struct{ store.Backend }

func (s silent) Lookup(ctx context.Context, q store.Query) ([]store.Found, error) {
	if !q.Optional {
		backoff.Sleep(ctx, 5*time.Second)
	}
	return s.Lease(ctx, q.Keys, 0)
}

func (silent) Lease(context.Context, []string, time.Duration) ([]store.Found, error) {
	return []store.Found{{Err: store.ErrDown}}, nil
}

func TestRequestsThatShareAPageDoNotWaitForAStoreThatIsDown(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		m, err := New(wrapped{silent{inMemory(t, Options{}).store.Backend()}}, Options{ForwardTags: SurrogateKey, TTL: time.Hour, Logger: quiet})
		equal(t, "error", err, nil)
		defer m.Close()
		handler := m.Handler(slowly(sends("x", "Surrogate-Key: t")))
		ask(handler, "/first")
		time.Sleep(time.Minute)

		ask(handler, "/")
		late := []*httptest.ResponseRecorder{ask(handler, "/"), ask(handler, "/")} // these share a second build
		time.Sleep(2 * time.Second)
		synctest.Wait()
		equal(t, "body after two builds", late[0].Body.String()+late[1].Body.String(), "xx")
		time.Sleep(time.Minute)
	})
}

func TestPageThatAClearOrAPostHasOvertakenIsKeptFromTheCDN(t *testing.T) {
	for name, overtake := range map[string]func(*site) error{
		"clear": func(s *site) error { _, err := s.store.Clear(s.Context()); return err },
		"POST":  func(s *site) error { return s.do(s.request(s.Context(), "POST /")).err },
	} {
		t.Run(name, func(t *testing.T) {
			var s *site
			s = newSite(t, Options{ForwardTags: SurrogateKey}, func(w http.ResponseWriter, r *http.Request) {
				if r.Method == http.MethodGet {
					equal(t, "error", overtake(s), nil)
				}
				sends("old", r.Header["Reply"]...)(w, r)
			})
			for _, reply := range []string{"Reply: Surrogate-Key: t", "Reply: X-Tags: none"} {
				equal(t, "the CDN after "+reply, s.want(missed, "/", reply).header.Get("Cdn-Cache-Control"), "no-store")
			}
		})
	}
}
