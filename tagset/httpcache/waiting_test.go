package httpcache

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"testing"
	"testing/synctest"
	"time"

	"github.com/tagevict/tagevict/versioned"
	"github.com/tagevict/tagevict/versioned/kv"
)

// crowd stages requests for one page in a synctest bubble. The first handler to
// run is held until all other requests are waiting for it.
type crowd struct {
	handler http.Handler
	gate    chan struct{}
	calls   chan struct{} // has an element for each call of the handler
}

// inMemory returns a Middleware that works in a synctest bubble.
func inMemory(t *testing.T, options Options) *Middleware {
	store, err := versioned.NewStoreOn(kv.NewMemory(kv.MemoryOptions{}), versioned.Options{})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = store.Close() })
	options.Logger, options.TTL = quiet, testTTL(options)
	m, err := New(store, options)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = m.Close() })
	return m
}

func inCrowd(t *testing.T, handler func(w http.ResponseWriter, r *http.Request, first bool), test func(*testing.T, *crowd)) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		m := inMemory(t, Options{MaxBodyBytes: 100})
		c := &crowd{gate: make(chan struct{}), calls: make(chan struct{}, 100)}
		c.handler = m.Handler(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			c.calls <- struct{}{}
			first := r.Header.Get("Visitor") == "0"
			if first {
				<-c.gate
			}
			handler(w, r, first)
		}))
		test(t, c)
	})
}

// visit is one request. Its fields may be read once done is closed.
type visit struct {
	*httptest.ResponseRecorder
	leave    context.CancelFunc
	panicked any
	done     chan struct{}
}

// arrive starts n requests from users 0 to n-1, and returns when all are blocked.
func (c *crowd) arrive(t *testing.T, n int) (visits []*visit) {
	for user := range n {
		ctx, cancel := context.WithCancel(t.Context())
		v := &visit{ResponseRecorder: httptest.NewRecorder(), leave: cancel, done: make(chan struct{})}
		r := httptest.NewRequestWithContext(ctx, http.MethodGet, "/", nil)
		r.Header.Set("Visitor", fmt.Sprint(user))
		go func() {
			defer close(v.done)
			defer func() { v.panicked = recover() }()
			c.handler.ServeHTTP(v, r)
		}()
		synctest.Wait()
		visits = append(visits, v)
	}
	time.Sleep(time.Millisecond) // so that the page is built after they arrived
	return visits
}

// finish lets the first handler go on, and requires that visits end long before
// a lease or MaxWait would.
func (c *crowd) finish(t *testing.T, visits []*visit) {
	t.Helper()
	close(c.gate)
	time.Sleep(100 * time.Millisecond)
	for _, v := range visits {
		select {
		case <-v.done:
		default:
			t.Fatal("a request is still waiting")
		}
	}
}

func TestOneRequestBuildsThePageForAll(t *testing.T) {
	inCrowd(t, func(w http.ResponseWriter, r *http.Request, _ bool) { sends("page")(w, r) }, func(t *testing.T, c *crowd) {
		visits := c.arrive(t, 20)
		c.finish(t, visits)
		equal(t, "calls", len(c.calls), 1)
		for _, v := range visits[1:] {
			equal(t, "response", v.Body.String()+" "+v.Header().Get("Cache-Status"), "page "+collapsed)
		}
	})
}

func TestResponseForOneClientNeverGoesToAnother(t *testing.T) {
	header := func(line string) http.HandlerFunc { return sends("", line) }
	for name, finishing := range map[string]http.HandlerFunc{
		"private":   header("Cache-Control: private"),
		"cookie":    header("Set-Cookie: a=b"),
		"vary":      header("Vary: Visitor"),
		"error":     func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(500) },
		"oversized": func(w http.ResponseWriter, _ *http.Request) { _, _ = w.Write(make([]byte, 100)) },
		"flushed":   func(w http.ResponseWriter, _ *http.Request) { w.(http.Flusher).Flush() },
		"truncated": header("Content-Length: 50"),
		"trailer":   header("Trailer: X-Sum"),
	} {
		t.Run(name, func(t *testing.T) {
			inCrowd(t, func(w http.ResponseWriter, r *http.Request, _ bool) {
				finishing(w, r)
				_, _ = io.WriteString(w, r.Header.Get("Visitor"))
			}, func(t *testing.T, c *crowd) {
				visits := c.arrive(t, 5)
				c.finish(t, visits)
				for user, v := range visits {
					equal(t, "user", v.Body.String()[v.Body.Len()-1:], fmt.Sprint(user))
				}
			})
		})
	}
}

func TestEndlessStreamKeepsNobodyWaiting(t *testing.T) {
	inCrowd(t, func(w http.ResponseWriter, r *http.Request, first bool) {
		if w.(http.Flusher).Flush(); first {
			<-r.Context().Done()
		}
	}, func(t *testing.T, c *crowd) {
		visits := c.arrive(t, 3)
		c.finish(t, visits[1:])
		select {
		case <-visits[0].done:
			t.Error("the stream ended with its turn")
		default:
		}
	})
}

func TestRequestsWaitNoLongerThanMaxWait(t *testing.T) {
	inCrowd(t, func(w http.ResponseWriter, r *http.Request, _ bool) { sends("page")(w, r) }, func(t *testing.T, c *crowd) {
		start, visits := time.Now(), c.arrive(t, 2)
		<-visits[1].done
		equal(t, "wait", time.Since(start), 10*time.Second)
		equal(t, "body", visits[1].Body.String(), "page")
		c.finish(t, visits)
	})
}

func TestAnotherRequestTakesOverFromAClientThatLeft(t *testing.T) {
	inCrowd(t, func(w http.ResponseWriter, r *http.Request, _ bool) {
		if _, _ = io.WriteString(w, "half"); r.Context().Err() == nil {
			_, _ = io.WriteString(w, " and half")
		}
	}, func(t *testing.T, c *crowd) {
		visits := c.arrive(t, 6)
		visits[1].leave()
		<-visits[1].done
		equal(t, "status of a request that ended while waiting", visits[1].Code, http.StatusServiceUnavailable)
		visits[0].leave()
		c.finish(t, visits)
		equal(t, "calls", len(c.calls), 2)
		for _, v := range visits[2:] {
			equal(t, "body", v.Body.String(), "half and half")
		}
	})
}

func TestPanicReachesItsOwnRequestOnly(t *testing.T) {
	for _, cause := range []any{"boom", http.ErrAbortHandler} {
		t.Run(fmt.Sprint(cause), func(t *testing.T) {
			inCrowd(t, func(w http.ResponseWriter, r *http.Request, first bool) {
				if sends("half", "Cache-Tag: t")(w, r); first {
					panic(cause)
				}
				_, _ = io.WriteString(w, " and half")
			}, func(t *testing.T, c *crowd) {
				visits := c.arrive(t, 3)
				c.finish(t, visits)
				equal(t, "panic", visits[0].panicked, cause)
				equal(t, "what was sent", visits[0].Body.String()+visits[0].Header().Get("Cache-Tag"), "")
				for _, v := range visits[1:] {
					equal(t, "body", v.Body.String(), "half and half")
				}
			})
		})
	}
}

func TestTimeSpentOnTheBodyCountsAsAge(t *testing.T) {
	inCrowd(t, func(w http.ResponseWriter, r *http.Request, first bool) {
		if sends("page", "Cache-Control: max-age=10")(w, r); first {
			time.Sleep(7 * time.Second)
		}
	}, func(t *testing.T, c *crowd) {
		close(c.gate)
		<-c.arrive(t, 1)[0].done
		for _, want := range []string{hit + "9", missed} {
			time.Sleep(2 * time.Second)
			w := httptest.NewRecorder()
			c.handler.ServeHTTP(w, httptest.NewRequest(http.MethodGet, "/", nil))
			equal(t, "Cache-Status and Age", w.Header().Get("Cache-Status")+w.Header().Get("Age"), want)
		}
	})
}
