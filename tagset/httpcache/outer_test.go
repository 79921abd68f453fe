package httpcache

import (
	"cmp"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"testing/synctest"
	"time"
)

// lateWriter adds header lines as the response begins, as session middleware
// does. With a threshold it first gathers that much, as a compressor does.
type lateWriter struct {
	http.ResponseWriter
	lines     []string
	threshold int // negative if WriteHeader is passed on at once

	status int
	body   []byte
	begun  bool
}

func (w *lateWriter) WriteHeader(status int) {
	if w.status = status; w.threshold < 0 {
		w.begin()
	}
}

func (w *lateWriter) Write(p []byte) (int, error) {
	if w.begun {
		return w.ResponseWriter.Write(p)
	}
	if w.body = append(w.body, p...); len(w.body) >= w.threshold {
		w.begin()
	}
	return len(p), nil
}

func (w *lateWriter) begin() {
	if !w.begun {
		w.begun = true
		addLines(w.Header(), w.lines...)
		w.ResponseWriter.WriteHeader(cmp.Or(w.status, http.StatusOK))
		_, _ = w.ResponseWriter.Write(w.body)
	}
}

func late(threshold int, lines ...string) func(http.Handler) http.Handler {
	return func(next http.Handler) http.Handler {
		return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			wrapped := &lateWriter{ResponseWriter: w, lines: lines, threshold: threshold}
			next.ServeHTTP(wrapped, r)
			wrapped.begin()
		})
	}
}

var padding = strings.Repeat(" ", 3*bytesBeforeStore)

func usersPage(w http.ResponseWriter, r *http.Request) {
	_, _ = io.WriteString(w, r.Header.Get("Visitor")+padding+".")
}

func TestHeaderThatOuterMiddlewareAddsLateKeepsThePageFromOthers(t *testing.T) {
	for name, outer := range map[string]func(http.Handler) http.Handler{
		"cookie at WriteHeader":      late(-1, "Set-Cookie: a=b"),
		"cookie at Write":            late(0, "set-cookie: a=b"),
		"cookie behind a compressor": late(1400, "Set-Cookie: a=b"),
		"private":                    late(-1, "Cache-Control: private"),
	} {
		t.Run(name, func(t *testing.T) {
			s := newSite(t, Options{MemoryBytes: 1 << 20}, usersPage, outer)
			for _, user := range []string{"ann", "bob"} {
				equal(t, "body", s.want(missed, "/", "Visitor: "+user).body, user+padding+".")
			}
		})
	}
}

func TestLateCookieOnA304KeepsThePageFromOthers(t *testing.T) {
	s := newSite(t, Options{}, usersPage, late(0, "Set-Cookie: a=b"))
	equal(t, "status", s.want(missed, "/", "If-None-Match: *").status, http.StatusNotModified)
}

func TestLateHeaderKeepsThePageFromWaitingRequests(t *testing.T) {
	for _, line := range []string{"Set-Cookie: a=b", "Vary: Visitor"} {
		t.Run(line, func(t *testing.T) {
			inCrowd(t, func(w http.ResponseWriter, r *http.Request, _ bool) { sends(r.Header.Get("Visitor"))(w, r) }, func(t *testing.T, c *crowd) {
				c.handler = late(-1, line)(c.handler)
				visits := c.arrive(t, 3)
				c.finish(t, visits)
				equal(t, "bodies", visits[0].Body.String()+visits[1].Body.String()+visits[2].Body.String(), "012")
			})
		})
	}
}

func TestLateVaryIsHonoured(t *testing.T) {
	s := newSite(t, Options{}, usersPage, late(-1, "Vary: Visitor"))
	s.want(stored, "/", "Visitor: ann")
	s.want(variantStored, "/", "Visitor: bob")
	r := s.want(hit, "/", "Visitor: bob")
	equal(t, "response", r.body+strings.Join(r.header["Vary"], ","), "bob"+padding+".Visitor")
}

func TestLateLifetimeCanOnlyShortenTheHandlers(t *testing.T) {
	t.Parallel()
	for target, lifetime := range map[string]time.Duration{with(): 20, with("Cache-Control: max-age=60"): 20, with("Cache-Control: max-age=5"): 5} {
		synctest.Test(t, func(t *testing.T) {
			handler := inMemory(t, Options{}).Handler(http.HandlerFunc(echoHeaders))
			lasts(t, late(-1, "Cache-Control: s-maxage=20")(handler), target, lifetime*time.Second)
		})
	}
}

// slowClient takes no more than a server's buffer until it is let go.
type slowClient struct {
	*httptest.ResponseRecorder
	resumed chan struct{}
}

func (c slowClient) Write(p []byte) (int, error) {
	if c.Body.Len()+len(p) > 2048 {
		<-c.resumed
	}
	return c.ResponseRecorder.Write(p)
}

func TestSlowClientHoldsUpNoOther(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		handler := inMemory(t, Options{}).Handler(http.HandlerFunc(usersPage))
		slow, next := slowClient{httptest.NewRecorder(), make(chan struct{})}, httptest.NewRecorder()
		defer close(slow.resumed)
		go handler.ServeHTTP(slow, httptest.NewRequest(http.MethodGet, "/", nil))
		synctest.Wait()
		handler.ServeHTTP(next, httptest.NewRequest(http.MethodGet, "/", nil))
		equal(t, "Cache-Status", next.Header().Get("Cache-Status"), hit)
	})
}

// signingWriter changes a header's value in place as the response begins.
type signingWriter struct {
	http.ResponseWriter
	user string
}

func (w signingWriter) WriteHeader(status int) {
	w.Header()["Link"][0] += "?user=" + w.user
	w.ResponseWriter.WriteHeader(status)
}

func TestValueThatOuterMiddlewareChangesInPlaceIsNotStored(t *testing.T) {
	s := newSite(t, Options{}, sends("x", "Link: /next"), func(next http.Handler) http.Handler {
		return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			next.ServeHTTP(signingWriter{w, r.Header.Get("Visitor")}, r)
		})
	})
	equal(t, "Link", s.want(stored, "/", "Visitor: ann").header.Get("Link"), "/next?user=ann")
	equal(t, "Link", s.want(hit, "/", "Visitor: bob").header.Get("Link"), "/next?user=bob")
}

func TestLatePrivateForCDNsCountsOnAPageThatIsKeptFromThem(t *testing.T) {
	s := newSite(t, Options{ForwardTags: XKey, MaxTagBytes: 1}, sends("x", "Xkey: long"), late(-1, "Cdn-Cache-Control: private"))
	s.want(missed, "/")
}
