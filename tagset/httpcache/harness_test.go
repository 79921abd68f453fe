package httpcache

import (
	"cmp"
	"context"
	"io"
	"log"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/tagevict/tagevict/internal/store"
	"github.com/tagevict/tagevict/internal/testing/testserver"
	"github.com/tagevict/tagevict/tagset"
	"github.com/tagevict/tagevict/tagset/tagsettest"
)

func TestMain(m *testing.M) {
	testserver.VerifyNoLeaks(m)
}

const (
	hit       = "tagevict; hit"
	missed    = "tagevict; fwd=uri-miss"
	varied    = "tagevict; fwd=vary-miss"
	collapsed = missed + "; collapsed"
	bypassed  = "tagevict; fwd=bypass"

	// A site adds this to the Cache-Status of a request that stored a page.
	andStored     = " and stored"
	stored        = missed + andStored
	variantStored = varied + andStored
)

// noTTL asks a test's Middleware for the default Options.TTL. Otherwise it has an
// hour, so that handlers need no Cache-Control.
const noTTL = time.Nanosecond

func testTTL(options Options) time.Duration {
	if options.TTL == noTTL {
		return 0
	}
	return cmp.Or(options.TTL, time.Hour)
}

var quiet = slog.New(slog.DiscardHandler)

// site is a real HTTP server with a handler behind the cache.
type site struct {
	*testing.T
	*httptest.Server
	store      *tagsettest.Store
	middleware *Middleware
	calls      atomic.Int64 // of the handler
	pages      atomic.Int64 // stored so far
	running    atomic.Int64 // requests, with their refreshes unless those are detached
}

// wrapped is a store with another backend.
type wrapped struct{ backend store.Backend }

func (w wrapped) Backend() store.Backend { return w.backend }

// counting counts the pages that are stored.
type counting struct {
	store.Backend
	pages *atomic.Int64
}

func (c counting) Write(ctx context.Context, entries []store.Entry) ([]store.Verdict, error) {
	verdicts, err := c.Backend.Write(ctx, entries)
	if err == nil && verdicts[0] == store.Stored && !entries[0].Absent {
		c.pages.Add(1)
	}
	return verdicts, err
}

// Invalidate ignores deadlines, so that a stalled machine leaves no page in place.
func (c counting) Invalidate(ctx context.Context, change store.Change) (int, error) {
	return c.Backend.Invalidate(context.WithoutCancel(ctx), change)
}

func newSite(t *testing.T, options Options, handler http.HandlerFunc, outer ...func(http.Handler) http.Handler) *site {
	t.Helper()
	s := unstartedSite(t, options, handler, outer...)
	s.Start()
	s.Client().CheckRedirect = func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }
	// A client repeats a request that fails on a connection that it has used before.
	s.Client().Transport = &http.Transport{DisableKeepAlives: true, DisableCompression: true}
	return s
}

func unstartedSite(t *testing.T, options Options, handler http.HandlerFunc, outer ...func(http.Handler) http.Handler) *site {
	t.Helper()
	t.Parallel()
	s := &site{T: t, store: tagsettest.New(t, tagset.Options{Timeout: time.Minute, Logger: quiet})}
	options.Logger, options.TTL = cmp.Or(options.Logger, quiet), testTTL(options)
	m, err := New(wrapped{counting{s.store.Backend(), &s.pages}}, options)
	s.ok(err)
	s.middleware = m
	t.Cleanup(func() { _ = m.Close() })
	h := m.Handler(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		s.calls.Add(1)
		handler(w, r)
	}))
	for _, wrap := range outer {
		h = wrap(h)
	}
	s.Server = httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		s.running.Add(1)
		defer s.running.Add(-1)
		h.ServeHTTP(w, r)
	}))
	s.Config.ErrorLog = log.New(io.Discard, "", 0)
	t.Cleanup(s.Close)
	return s
}

func (s *site) ok(err error) {
	s.Helper()
	if err != nil {
		s.Fatal(err)
	}
}

type reply struct {
	status          int
	header, trailer http.Header
	body            string
	err             error
	stored          bool
}

func (r reply) cache() string {
	status := strings.Join(r.header["Cache-Status"], ", ")
	if r.stored {
		status += andStored
	}
	return status
}

// request takes a target with an optional method before it, and header lines.
func (s *site) request(ctx context.Context, target string, header ...string) *http.Request {
	method, path, found := strings.Cut(target, " ")
	if !found {
		method, path = http.MethodGet, target
	}
	r, err := http.NewRequestWithContext(ctx, method, s.URL+path, nil)
	if err != nil {
		panic(err)
	}
	addLines(r.Header, header...)
	r.Host = r.Header.Get("Host")
	return r
}

func addLines(header http.Header, lines ...string) {
	for _, line := range lines {
		name, value, _ := strings.Cut(line, ": ")
		header[name] = append(header[name], value)
	}
}

func (s *site) do(r *http.Request) reply {
	before := s.pages.Load()
	res, err := s.Client().Do(r)
	if err != nil {
		return reply{err: err}
	}
	defer res.Body.Close()
	body, err := io.ReadAll(res.Body)
	return reply{res.StatusCode, res.Header, res.Trailer, string(body), err, s.pages.Load() > before}
}

// want sends a request, and checks its Cache-Status.
func (s *site) want(cacheStatus, target string, header ...string) reply {
	s.Helper()
	r := s.do(s.request(s.Context(), target, header...))
	if r.err != nil || r.cache() != cacheStatus {
		s.Errorf("%s %q: got %q, %v; want %q", target, header, r.cache(), r.err, cacheStatus)
	}
	return r
}

func (s *site) purge(tags ...string) {
	s.Helper()
	_, err := s.store.Purge(s.Context(), tags...)
	s.ok(err)
}

func equal[T comparable](t testing.TB, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("%s: got %#v, want %#v", what, got, want)
	}
}

// sends is a handler that sends body with the given header lines.
func sends(body string, header ...string) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) {
		addLines(w.Header(), header...)
		_, _ = io.WriteString(w, body)
	}
}
