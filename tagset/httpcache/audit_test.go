package httpcache

import (
	"fmt"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/tagevict/tagevict/internal/testing/testserver"
	"github.com/tagevict/tagevict/versioned"
)

func TestTheAuditRemovesAPageThatItsHandlerNoLongerGives(t *testing.T) {
	t.Parallel()
	var builds atomic.Int64
	status := func(code int) http.HandlerFunc {
		return func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(code) }
	}
	for name, c := range map[string]struct {
		now           http.HandlerFunc
		purged        bool
		logged, after string
	}{
		"the same":       {now: sends("old"), after: hit},
		"another ID":     {now: sends("old", "X-Request-Id: 2"), after: hit},
		"another body":   {now: sends("new"), logged: "fields=[body]", after: missed},
		"another type":   {now: sends("old", "Content-Type: text/csv"), logged: "fields=[Content-Type]", after: missed},
		"gone":           {now: status(http.StatusNotFound), logged: "found a stale entry", after: missed},
		"purged in time": {now: sends("new"), purged: true, after: missed},
		"failing":        {now: status(http.StatusServiceUnavailable), after: hit},
		"personal":       {now: sends("mine", "Cache-Control: private"), after: hit},
		"panicking":      {now: func(http.ResponseWriter, *http.Request) { panic("a bug") }, logged: "a bug", after: hit},
		"never the same": {
			now:    func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, builds.Add(1)) },
			logged: "different value each time", after: hit,
		},
	} {
		synctest.Test(t, func(t *testing.T) {
			log, store := new(logBook), inMemory(t, Options{}).store.(*versioned.Store)
			m, err := New(store, Options{TTL: time.Hour, AuditRate: 1, Logger: slog.New(slog.NewTextHandler(log, nil))})
			equal(t, "error", err, nil)
			defer m.Close()
			tagged := func(next http.HandlerFunc) http.Handler {
				return m.Handler(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
					w.Header().Set("Surrogate-Key", "t")
					next(w, r)
				}))
			}
			ask(tagged(sends("old")), "/")
			time.Sleep(time.Minute)
			equal(t, name+": the audited hit", ask(tagged(c.now), "/").Body.String(), "old")
			if c.purged {
				_, err = store.Purge(t.Context(), "t")
				equal(t, "error", err, nil)
			}
			time.Sleep(time.Minute)
			w := httptest.NewRecorder()
			tagged(c.now).ServeHTTP(w, httptest.NewRequest(http.MethodHead, "/", nil))
			equal(t, name+": afterwards", w.Header().Get("Cache-Status"), c.after)
			if text := log.String(); !strings.Contains(text, c.logged) || c.logged == "" && text != "" {
				t.Errorf("%s: logged %q, want %q", name, text, c.logged)
			}
		})
	}
}

// A router may hand the request's state to another once ServeHTTP has returned.
func TestAnAuditEndsBeforeServeHTTPReturnsAndKeepsNoClientWaiting(t *testing.T) {
	o := new(origin)
	s := newSite(t, Options{AuditRate: 1}, o.serve)
	s.want(stored, "/")
	s.refreshed()
	o.status.Store(http.StatusServiceUnavailable) // so that the audit ends with one call
	release := o.hold()
	equal(t, "page", s.get(), hit+" 1")
	testserver.Eventually(t, "the audit runs", func() bool { return o.calls.Load() == 2 })
	equal(t, "requests that have not returned", s.running.Load(), 1)
	release()
}
