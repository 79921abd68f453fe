package tagevict_test

import (
	"context"
	"fmt"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/versioned"
	"github.com/tagevict/tagevict/versioned/kv"
)

const storeTimeout = 5 * time.Second

// silence is a call to a server that does not answer.
func silence(ctx context.Context) error {
	select {
	case <-ctx.Done():
		return ctx.Err()
	case <-time.After(storeTimeout):
		return tagevict.ErrUnavailable
	}
}

func TestOutageCostsOneTimeoutIsReportedAndEnds(t *testing.T) {
	for _, points := range [][]string{{"read", "acquire", "write", "release"}, {"acquire", "write", "release"}} {
		staged(t, func(w world) {
			c, store := w.process(tagevict.Options{})
			for _, point := range points {
				store.On(point, silence)
			}
			start := time.Now()
			for i := range 100 {
				loads(w, c, fmt.Sprint(i), gives("v"), "v")
				equal(w, "batch", (&batches{}).get(w, c, "a", "b"), "map[a:A b:B]")
				time.Sleep(time.Second)
			}
			equal(w, "time spent waiting", time.Since(start)-100*time.Second, storeTimeout)
			equal(w, "log lines", w.log.count(tagevict.ErrUnavailable.Error()), 1)

			for _, point := range points {
				store.On(point, nil)
			}
			time.Sleep(storeTimeout + time.Second)
			for i := range 100 {
				loads(w, c, fmt.Sprint(i), gives("v"), "v")
				holds(w, c, fmt.Sprint(i), "v")
			}
		})
	}
}

func TestOutageIsNoticedByCallersWithShortDeadlines(t *testing.T) {
	for _, earlierMisses := range []int{0, 20} { // after 20, the first call is for a lease
		staged(t, func(w world) {
			c, store := w.process(tagevict.Options{})
			for i := range earlierMisses {
				loads(w, c, fmt.Sprint(i), gives("v"), "v")
			}
			store.On("read", silence)
			store.On("acquire", silence)
			var failures int
			for range 20 {
				ctx, cancel := context.WithTimeout(w.Context(), 600*time.Millisecond)
				if _, err := c.GetOrLoad(ctx, "k", gives("v")); err != nil {
					failures++
				}
				cancel()
			}
			equal(w, "calls that ran out of time", failures, 3)
			equal(w, "log lines", w.log.count("deadlines"), 1)
		})
	}
}

func TestOneCallersDeadlineIsNoOutage(t *testing.T) {
	staged(t, func(w world) {
		c, _ := w.process(tagevict.Options{})
		ctx, cancel := context.WithTimeout(w.Context(), 0)
		defer cancel()
		begin(ctx, c, "k", gives("v")).fails(w, context.DeadlineExceeded)
		loads(w, c, "k", gives("v"), "v")
		holds(w, c, "k", "v")
		equal(w, "log lines", w.log.count(""), 0)
	})
}

func TestLoadsAreSharedDuringAnOutageButNeverWithLaterCallers(t *testing.T) {
	staged(t, func(w world) {
		c, store := w.process(tagevict.Options{})
		store.Fail("read", tagevict.ErrUnavailable)
		first, second := newGate(), newGate()
		leader := begin(w.Context(), c, "k", first.before(gives("old")))
		var late []*call
		for range 20 {
			late = append(late, begin(w.Context(), c, "k", second.before(gives("new"))))
		}
		first.open()
		synctest.Wait()
		second.open()
		leader.gives(w, "old")
		for _, caller := range late {
			caller.gives(w, "new")
		}
		equal(w, "loads for the later callers", second.entered.Load(), 1)
	})
}

func TestStoreThatRefusesFillsStillLetsCallersLoad(t *testing.T) {
	for _, point := range []string{"acquire", "write"} {
		for cause, lines := range map[error]int{tagevict.ErrFull: 1, tagevict.ErrDenied: 1, tagevict.ErrReadOnly: 0} {
			staged(t, func(w world) {
				c, store := w.process(tagevict.Options{MemoryBytes: 1 << 20})
				store.Fail(point, cause)
				start := time.Now()
				loads(w, c, "k", gives("first"), "first")
				loads(w, c, "k", gives("second"), "second")
				equal(w, "time spent waiting", time.Since(start), 0)
				equal(w, "log lines", w.log.count(cause.Error()), lines)
			})
		}
	}
}

func TestOnlyGetOrLoadHidesAFailureOfTheStore(t *testing.T) {
	staged(t, func(w world) {
		ctx := w.Context()
		c, store := w.process(tagevict.Options{})
		for _, point := range []string{"read", "write", "invalidate"} {
			store.Fail(point, tagevict.ErrUnavailable)
		}
		loads(w, c, "k", gives("v"), "v")
		_, _, get := c.Get(ctx, "k")
		_, purged := c.Purge(ctx, "t")
		for _, err := range []error{get, purged, c.Set(ctx, "k", "v", 0), c.Delete(ctx, "k")} {
			is(w, err, tagevict.ErrUnavailable)
		}
		store.On("invalidate", nil)
		purge(w, c, "t") // tried although the store still counts as down
	})
}

func TestCachesOfOneStorePayOneTimeoutBetweenThem(t *testing.T) {
	for _, earlierMisses := range []int{0, 20} { // after 20, the first call is for a lease
		staged(t, func(w world) {
			first, store := w.process(tagevict.Options{})
			for i := range earlierMisses {
				loads(w, first, fmt.Sprint(i), gives("v"), "v")
			}
			store.On("read", silence)
			store.On("acquire", silence)
			start := time.Now()
			loads(w, first, "k", gives("v"), "v")
			for i := range 3 {
				loads(w, open[string](w, store, tagevict.Options{Prefix: fmt.Sprint(i)}), "k", gives("v"), "v")
			}
			equal(w, "time spent waiting", time.Since(start), storeTimeout)
		})
	}
}

// partlyFailed is a backend that fails every call with a key of the word "bad".
type partlyFailed struct {
	kv.Backend
	fault  func(context.Context) error
	healed atomic.Bool
}

func (b *partlyFailed) Get(ctx context.Context, keys []string) ([][]byte, error) {
	if !b.healed.Load() && strings.Contains(strings.Join(keys, " "), "bad") {
		return nil, b.fault(ctx)
	}
	return b.Backend.Get(ctx, keys)
}

func TestPartlyFailedBackendCostsOnlyItsOwnKeys(t *testing.T) {
	for name, fault := range map[string]func(context.Context) error{
		"refused": func(context.Context) error { return errSource },
		"silent":  silence,
	} {
		t.Run(name, func(t *testing.T) {
			staged(t, func(w world) {
				backend := &partlyFailed{Backend: w.backend, fault: fault}
				store, err := versioned.NewStoreOn(backend, versioned.Options{})
				check(w, err)
				w.Cleanup(func() { store.Close() })
				c := open[string](w, store, tagevict.Options{Logger: w.logger()})
				for i := range 100 {
					loads(w, c, fmt.Sprint(i), gives("cached"), "cached")
				}
				loads(w, c, "bad", gives("loaded"), "loaded")
				synctest.Wait()
				for i := range 100 {
					start, bad := time.Now(), fmt.Sprint("bad", i)
					loads(w, c, bad, gives("loaded"), "loaded")
					loads(w, c, bad, gives("loaded"), "loaded")
					equal(w, "a failed key cost more than one short timeout", time.Since(start) > 250*time.Millisecond, false)
					loads(w, c, fmt.Sprint(i), gives("loaded"), "cached")
				}
				equal(w, "batch", (&batches{}).get(w, c, "1", "bad one", "2", "new"), "map[1:cached 2:cached bad one:BAD ONE new:NEW]")
				holds(w, c, "new", "NEW")

				backend.healed.Store(true)
				time.Sleep(3 * time.Second)
				loads(w, c, "bad7", gives("stored"), "stored")
				holds(w, c, "bad7", "stored")
			})
		})
	}
}
