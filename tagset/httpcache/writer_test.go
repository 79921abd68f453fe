package httpcache

import (
	"io"
	"net/http"
	"net/http/httptrace"
	"net/textproto"
	"strings"
	"testing"
	"time"
)

// opaque is outer middleware whose writer has no optional method but Unwrap.
type opaque struct{ http.ResponseWriter }

func (o opaque) Unwrap() http.ResponseWriter { return o.ResponseWriter }

func hide(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { next.ServeHTTP(opaque{w}, r) })
}

func TestStreamReachesItsClientWhileTheHandlerRuns(t *testing.T) {
	const size = 64 << 10 // more than net/http buffers
	for name, begin := range map[string]func(http.ResponseWriter) error{
		"flushed": func(w http.ResponseWriter) error {
			_, _ = io.WriteString(w, "x")
			w.Header().Set("X-Late", "1")
			return http.NewResponseController(w).Flush()
		},
		"oversized": func(w http.ResponseWriter) error {
			_, _ = io.WriteString(w, "x")
			_, err := io.Copy(w, io.LimitReader(strings.NewReader(strings.Repeat("y", size)), size))
			return err
		},
	} {
		t.Run(name, func(t *testing.T) {
			received := make(chan struct{}, 1)
			s := newSite(t, Options{MaxBodyBytes: 1000}, func(w http.ResponseWriter, r *http.Request) {
				if err := http.NewResponseController(w).SetWriteDeadline(time.Time{}); err != nil {
					t.Error(err)
				}
				if err := begin(w); err != nil {
					t.Error(err)
				}
				select {
				case <-received:
					_, _ = io.WriteString(w, "end")
				case <-r.Context().Done():
				}
			}, hide)
			s.Client().Timeout = 30 * time.Second
			for range 2 {
				res, err := s.Client().Get(s.URL)
				s.ok(err)
				first := make([]byte, 1)
				_, err = io.ReadFull(res.Body, first)
				s.ok(err)
				received <- struct{}{}
				rest, err := io.ReadAll(res.Body)
				s.ok(err)
				s.ok(res.Body.Close())
				equal(t, "response", string(first)+strings.TrimLeft(string(rest), "y")+res.Header.Get("X-Late"), "xend")
				equal(t, "Cache-Status", res.Header.Get("Cache-Status"), missed)
			}
		})
	}
}

func TestBodyOfExactlyTheLimitIsStored(t *testing.T) {
	s := newSite(t, Options{MaxBodyBytes: 4}, func(w http.ResponseWriter, r *http.Request) { sends(r.URL.RawQuery)(w, r) })
	s.want(stored, "/?1234")
	equal(t, "body", s.want(missed, "/?12345").body, "12345")
}

func TestTrailersPassThrough(t *testing.T) {
	s := newSite(t, Options{}, func(w http.ResponseWriter, r *http.Request) {
		name := http.TrailerPrefix + "X-Sum"
		if r.URL.Path == "/declared" {
			name = "X-Sum"
			w.Header().Set("Trailer", name)
		}
		_, _ = w.Write(make([]byte, 10_000)) // enough to be chunked
		w.Header().Set(name, "42")
	})
	for _, target := range []string{"/declared", "/undeclared"} {
		r := s.want(missed, target)
		equal(t, target, r.header.Get("X-Sum")+"/"+r.trailer.Get("X-Sum"), "/42")
	}
}

func TestEarlyHintsGoOutAndThePageIsStored(t *testing.T) {
	s := newSite(t, Options{}, func(w http.ResponseWriter, r *http.Request) {
		addLines(w.Header(), "Link: </a.css>", "Surrogate-Key: t")
		w.WriteHeader(http.StatusEarlyHints)
		sends("x")(w, r)
	})
	var hints string
	ctx := httptrace.WithClientTrace(t.Context(), &httptrace.ClientTrace{Got1xxResponse: func(_ int, h textproto.MIMEHeader) error {
		hints = h.Get("Link") + h.Get("Surrogate-Key")
		return nil
	}})
	equal(t, "Cache-Status", s.do(s.request(ctx, "/")).cache(), stored)
	equal(t, "hints", hints, "</a.css>")
	equal(t, "status", s.want(hit, "/").status, 200)
	s.purge("t")
	s.want(stored, "/")
}

func TestHijackedConnectionIsTheHandlers(t *testing.T) {
	s := newSite(t, Options{}, func(w http.ResponseWriter, _ *http.Request) {
		conn, _, err := w.(http.Hijacker).Hijack()
		if err != nil {
			t.Error(err)
			return
		}
		defer conn.Close()
		_, _ = io.WriteString(conn, "HTTP/1.1 200 OK\r\nContent-Length: 3\r\n\r\nraw")
	}, hide)
	for range 2 {
		equal(t, "body", s.want("", "/").body, "raw")
	}
}

func TestAbortedResponseIsNeitherCompletedNorStored(t *testing.T) {
	s := newSite(t, Options{}, func(w http.ResponseWriter, r *http.Request) {
		sends("half")(w, r)
		panic(http.ErrAbortHandler)
	})
	for range 2 {
		if r := s.do(s.request(t.Context(), "/")); r.err == nil {
			t.Errorf("got %+v", r)
		}
	}
}
