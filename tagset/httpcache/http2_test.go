package httpcache

import (
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"
	"testing"
	"time"
)

// http2Site serves HTTP/2 over TLS, with all requests on one connection.
func http2Site(t *testing.T, options Options, handler http.HandlerFunc, outer ...func(http.Handler) http.Handler) *site {
	s := unstartedSite(t, options, func(w http.ResponseWriter, r *http.Request) {
		equal(t, "protocol", r.Proto, "HTTP/2.0")
		handler(w, r)
	}, outer...)
	s.EnableHTTP2 = true
	s.StartTLS()
	return s
}

func TestHTTP2PagesAreStoredServedAndPurged(t *testing.T) {
	body := strings.Repeat("0123456789", 20_000) // many frames
	s := http2Site(t, Options{ForwardTags: CacheTag}, func(w http.ResponseWriter, r *http.Request) {
		w.WriteHeader(http.StatusEarlyHints)
		sends(body, "Surrogate-Key: t", "Vary: Accept-Language")(w, r)
	})
	for range 2 {
		first, second := s.want(stored, "/"), s.want(hit, "/")
		equal(t, "bodies are whole", first.body == body && second.body == body, true)
		equal(t, "tags", first.header.Get("Cache-Tag")+second.header.Get("Cache-Tag"), "tt")
		head := s.want(hit, "HEAD /")
		equal(t, "HEAD", head.header.Get("Content-Length")+head.body, fmt.Sprint(len(body)))
		equal(t, "status", s.want(hit, "/", "If-None-Match: "+first.header.Get("Etag")).status, http.StatusNotModified)
		equal(t, "range", s.want(hit, "/", "Range: bytes=2-3").body, "23")
		equal(t, "status", s.want(variantStored, "/", "Accept-Language: fr", "If-None-Match: *").status, http.StatusNotModified)
		s.want(bypassed, "/", "Cookie: a=b")
		s.purge("t")
	}
	s.want(stored, "/", "Host: other.example")
}

func TestHTTP2RequestWithABodyOfUnknownLengthPassesThrough(t *testing.T) {
	s := http2Site(t, Options{}, func(w http.ResponseWriter, r *http.Request) { _, _ = io.Copy(w, r.Body) })
	r := s.request(t.Context(), "/")
	r.Body, r.ContentLength = io.NopCloser(strings.NewReader("q")), -1
	reply := s.do(r)
	equal(t, "response", reply.cache()+" "+reply.body, bypassed+" q")
}

func TestHTTP2LateCookieKeepsThePageFromOthers(t *testing.T) {
	s := http2Site(t, Options{}, usersPage, late(-1, "Set-Cookie: a=b"))
	for _, user := range []string{"ann", "bob"} {
		equal(t, "body", s.want(missed, "/", "Visitor: "+user).body, user+padding+".")
	}
}

func TestHTTP2StreamPassesThroughWithItsTrailer(t *testing.T) {
	received := make(chan struct{}, 1)
	s := http2Site(t, Options{}, func(w http.ResponseWriter, r *http.Request) {
		_, _ = io.WriteString(w, "begin")
		w.(http.Flusher).Flush()
		select {
		case <-received:
			_, _ = io.WriteString(w, " end")
			w.Header().Set(http.TrailerPrefix+"X-Sum", "42")
		case <-r.Context().Done():
		}
	})
	s.Client().Timeout = time.Minute
	for range 2 {
		res, err := s.Client().Get(s.URL)
		s.ok(err)
		received <- struct{}{}
		body, err := io.ReadAll(res.Body)
		s.ok(err)
		s.ok(res.Body.Close())
		equal(t, "response", fmt.Sprint(res.Header["Cache-Status"], string(body), res.Trailer), "["+missed+"]begin endmap[X-Sum:[42]]")
	}
}

func TestHTTP2HandlerThatCannotHijackStillAnswers(t *testing.T) {
	s := http2Site(t, Options{}, func(w http.ResponseWriter, r *http.Request) {
		_, _, err := http.NewResponseController(w).Hijack()
		sends(fmt.Sprint(errors.Is(err, http.ErrNotSupported)))(w, r)
	})
	equal(t, "Hijack is not supported", s.want(missed, "/").body, "true")
}

func TestHTTP2AbortedResponseResetsOnlyItsOwnStream(t *testing.T) {
	s := http2Site(t, Options{}, func(w http.ResponseWriter, r *http.Request) {
		if sends("page")(w, r); r.Header.Get("Abort") != "" {
			panic(http.ErrAbortHandler)
		}
	})
	if r := s.do(s.request(t.Context(), "/", "Abort: yes")); r.err == nil {
		t.Errorf("got %+v", r)
	}
	equal(t, "body", s.want(stored, "/").body, "page")
}
