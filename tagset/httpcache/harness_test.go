package httpcache

import (
	"context"
	"io"
	"log"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/tagevict/tagevict/internal/testserver"
	"github.com/tagevict/tagevict/tagset"
	"github.com/tagevict/tagevict/tagset/tagsettest"
)

func TestMain(m *testing.M) {
	testserver.VerifyNoLeaks(m)
}

const (
	hit       = "tagevict; hit"
	missed    = "tagevict; fwd=uri-miss"
	stored    = missed + "; stored"
	collapsed = missed + "; collapsed"
	bypassed  = "tagevict; fwd=bypass"
)

var quiet = slog.New(slog.DiscardHandler)

// site is a real HTTP server with a handler behind the cache.
type site struct {
	*testing.T
	*httptest.Server
	store *tagsettest.Store
	calls atomic.Int64 // of the handler
}

func newSite(t *testing.T, options Options, handler http.HandlerFunc, outer ...func(http.Handler) http.Handler) *site {
	t.Helper()
	t.Parallel()
	s := &site{T: t, store: tagsettest.New(t, tagset.Options{Logger: quiet})}
	options.Logger = quiet
	m, err := New(s.store, options)
	s.ok(err)
	t.Cleanup(func() { _ = m.Close() })
	h := m.Handler(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		s.calls.Add(1)
		handler(w, r)
	}))
	for _, wrap := range outer {
		h = wrap(h)
	}
	s.Server = httptest.NewUnstartedServer(h)
	s.Config.ErrorLog = log.New(io.Discard, "", 0)
	s.Start()
	t.Cleanup(s.Close)
	s.Client().CheckRedirect = func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }
	// A client repeats a request that fails on a connection that it has used before.
	s.Client().Transport = &http.Transport{DisableKeepAlives: true, DisableCompression: true}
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
}

func (r reply) cache() string { return strings.Join(r.header["Cache-Status"], ", ") }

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
	res, err := s.Client().Do(r)
	if err != nil {
		return reply{err: err}
	}
	defer res.Body.Close()
	body, err := io.ReadAll(res.Body)
	return reply{res.StatusCode, res.Header, res.Trailer, string(body), err}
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

// page is a handler that sends body with the given header lines.
func page(body string, header ...string) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) {
		addLines(w.Header(), header...)
		_, _ = io.WriteString(w, body)
	}
}
