package httpcache

import (
	"context"
	"fmt"
	"net/http"
	"net/http/httptest"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/versioned"
)

const revalidating = "Cache-Control: max-age=60, stale-while-revalidate=600"

// ask starts a request, and returns when it has ended or is blocked.
func ask(handler http.Handler, path string) *httptest.ResponseRecorder {
	w := httptest.NewRecorder()
	go handler.ServeHTTP(w, httptest.NewRequest(http.MethodGet, path, nil))
	synctest.Wait()
	return w
}

func TestRequestsGoBeforeRefreshesAndNeverWaitBehindOne(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		built := make(chan string, 10)
		m := inMemory(t, Options{MaxLoads: 1})
		handler := m.Handler(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			built <- r.URL.Path
			time.Sleep(time.Second)
			sends("x", revalidating, "Surrogate-Key: "+r.URL.Path)(w, r)
		}))
		ask(handler, "/stale")
		ask(handler, "/purged")
		time.Sleep(2 * time.Minute)
		_, _ = <-built, <-built

		for _, path := range []string{"/first", "/stale", "/purged", "/second"} {
			ask(handler, path)
		}
		_, err := m.store.(*versioned.Store).Purge(t.Context(), "/purged")
		equal(t, "error", err, nil)
		ask(handler, "/purged")
		time.Sleep(10 * time.Second)
		equal(t, "builds", len(built), 4)
		equal(t, "order", fmt.Sprintln(<-built, <-built, <-built, <-built), "/first /second /purged /stale\n")
	})
}

func TestRefreshWaitsForFreshValuesInPlaceOfExpiredOnes(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		m := inMemory(t, Options{})
		prices, err := tagevict.New[int64](m.store, tagevict.Options{TTL: time.Minute, StaleWhileRevalidate: time.Hour})
		equal(t, "error", err, nil)
		defer prices.Close()
		var loads atomic.Int64
		handler := m.Handler(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			price, _ := prices.GetOrLoad(r.Context(), "p", func(context.Context, *tagevict.Fill) (int64, error) { return loads.Add(1), nil })
			sends(fmt.Sprint(price), revalidating)(w, r)
		}))
		ask(handler, "/")
		time.Sleep(2 * time.Minute)
		equal(t, "the stale page", ask(handler, "/").Body.String(), "1")
		equal(t, "after one refresh", ask(handler, "/").Body.String(), "2")
	})
}

func TestFleetRunsOneRefreshAtATimeWhileTheyFail(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		first := inMemory(t, Options{})
		ask(first.Handler(sends("old", revalidating)), "/")
		time.Sleep(2 * time.Minute)
		var running atomic.Int64
		for range 8 {
			m, err := New(first.store, Options{Logger: quiet})
			equal(t, "error", err, nil)
			defer m.Close()
			w := ask(m.Handler(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
				equal(t, "refreshes at once", running.Add(1), 1)
				defer running.Add(-1)
				time.Sleep(time.Second)
				w.WriteHeader(http.StatusServiceUnavailable)
			})), "/")
			equal(t, "page", w.Body.String(), "old")
		}
		time.Sleep(time.Minute)
	})
}

// slowly makes a handler take a second.
func slowly(handler http.HandlerFunc) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		time.Sleep(time.Second)
		handler(w, r)
	}
}
