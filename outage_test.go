package tagevict_test

import (
	"context"
	"fmt"
	"log/slog"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/tagevict/tagevict"
	contract "github.com/tagevict/tagevict/internal/store"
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

// failing is a kv.Backend whose reads go through a hook.
type failing struct {
	kv.Backend
	hook atomic.Pointer[func(context.Context) error]
}

func (b *failing) Get(ctx context.Context, keys []string) ([][]byte, error) {
	if hook := b.hook.Load(); hook != nil {
		return nil, (*hook)(ctx)
	}
	return b.Backend.Get(ctx, keys)
}

// silenced returns a store whose server has stopped answering, and a way to end that.
func silenced(w world) (store tagevict.Store, heal func()) {
	backend := &failing{Backend: w.backend}
	opened, err := versioned.NewStoreOn(backend, versioned.Options{})
	check(w, err)
	w.Cleanup(func() { opened.Close() })
	backend.hook.Store(new(silence))
	return opened, func() { backend.hook.Store(nil) }
}

func TestOutageCostsAllCachesOfAStoreOneTimeoutIsReportedAndEnds(t *testing.T) {
	staged(t, func(w world) {
		store, heal := silenced(w)
		c, second := open[string](w, store, tagevict.Options{Logger: w.logger()}), open[string](w, store, tagevict.Options{Logger: slog.New(slog.DiscardHandler)})
		start := time.Now()
		for i := range 100 {
			loads(w, c, fmt.Sprint(i), gives("v"), "v")
			equal(w, "batch", (&batches{}).get(w, second, "a", "b"), "map[a:A b:B]")
			time.Sleep(time.Second)
		}
		equal(w, "time spent waiting", time.Since(start)-100*time.Second, storeTimeout)
		equal(w, "log lines, at one a minute", w.log.count(tagevict.ErrUnavailable.Error()), 2)

		heal()
		time.Sleep(storeTimeout + time.Second)
		loads(w, c, "k", gives("v"), "v")
		holds(w, c, "k", "v")
	})
}

func TestOutageIsNoticedByCallersWithShortDeadlines(t *testing.T) {
	staged(t, func(w world) {
		store, _ := silenced(w)
		c := open[string](w, store, tagevict.Options{Logger: w.logger()})
		var failures int
		for range 20 {
			ctx, cancel := context.WithTimeout(w.Context(), 600*time.Millisecond)
			if _, err := c.GetOrLoad(ctx, "k", gives("v")); err != nil {
				failures++
			}
			cancel()
		}
		equal(w, "calls that ran out of time", failures, 2)
		equal(w, "log lines", w.log.count("the store failed"), 1)
	})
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
		store.Fail("acquire", tagevict.ErrUnavailable)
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

// partlyDown fails the keys that have the word "bad", as a Cluster does those of one node.
type partlyDown struct{ contract.Backend }

func failBad(keys []string, found []contract.Found, err error) ([]contract.Found, error) {
	for i := range found {
		if strings.Contains(keys[i], "bad") {
			found[i] = contract.Found{Err: contract.ErrDown}
		}
	}
	return found, err
}

func (b partlyDown) Lookup(ctx context.Context, q contract.Query) ([]contract.Found, error) {
	found, err := b.Backend.Lookup(ctx, q)
	return failBad(q.Keys, found, err)
}

func (b partlyDown) Lease(ctx context.Context, keys []string, ttl time.Duration) ([]contract.Found, error) {
	found, err := b.Backend.Lease(ctx, keys, ttl)
	return failBad(keys, found, err)
}

func TestPartlyFailedStoreCostsOnlyItsOwnKeys(t *testing.T) {
	staged(t, func(w world) {
		store := w.store()
		c := open[string](w, replaced{partlyDown{store.Backend()}}, tagevict.Options{Logger: w.logger()})
		loads(w, c, "old", gives("cached"), "cached")
		equal(w, "batch", (&batches{}).get(w, c, "old", "bad", "new"), "map[bad:BAD new:NEW old:cached]")
		holds(w, c, "new", "NEW")
		equal(w, "the failed key was written", rawHit(w, store, "bad").Hit, false)
	})
}
