package httpcache

import (
	"context"
	"time"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/cache/percall"
)

// turn is one request's turn to build a missing page, while the others wait.
//
// They wait until the cache's loader returns, and a handler that streams may
// never return. So the handler is not called by the loader. The loader runs on a
// goroutine of its own, hands its context and Fill to the request's goroutine,
// and returns as soon as it is told the outcome. It never sees the
// ResponseWriter. Exactly one of store, decline and yield must be called.
type turn struct {
	key  string
	ctx  context.Context // the loader's, through which tags bubble up
	fill *tagevict.Fill

	cancel  context.CancelFunc // ends ctx, which the handler may use after the turn
	outcome chan *response     // nil if there is nothing to store

	offered bool          // store was called
	grace   time.Duration // how long to keep that page after its expiry

	done     chan struct{} // closed when the fields below are set
	page     *response
	err      error
	panicked any
}

// await returns the page under key or, if nobody has built it, the turn to do so.
func (x *exchange) await(key string) (*response, *turn, error) {
	ctx, cancel := context.WithCancel(x.r.Context())
	t := &turn{key: key, cancel: cancel, outcome: make(chan *response, 1), done: make(chan struct{})}
	// These run on the goroutine below, while the request's own waits for it.
	x.unstored = false
	ctx = percall.With(ctx, &percall.Policy[*response]{
		Refresh: x.refreshing,
		ServeStale: func(p *response, softPurged bool, overdue time.Duration) bool {
			if x.servesStale(key, p, softPurged, overdue) {
				x.stale = p
			}
			return x.stale == p
		},
		Grace:    func() time.Duration { return t.grace },
		Unstored: func() { x.unstored = true },
	})
	granted := make(chan struct{})
	go func() {
		defer close(t.done)
		defer func() { t.panicked = recover() }()
		t.page, t.err = x.pages.GetOrLoad(ctx, key, func(loading context.Context, fill *tagevict.Fill) (*response, error) {
			t.ctx, t.fill = loading, fill
			close(granted)
			page := <-t.outcome
			if page == nil {
				return nil, loading.Err() // nil after decline, which is no failure
			}
			return page, nil
		})
	}()
	timer := time.NewTimer(x.options.MaxWait)
	defer timer.Stop()
	select {
	case <-granted:
		return nil, t, nil
	case <-timer.C:
		t.yield()
	case <-t.done:
		cancel()
		t.wait()
	}
	return t.page, nil, t.err
}

func (t *turn) wait() {
	<-t.done
	if t.panicked != nil {
		panic(t.panicked) // on the request's goroutine, where the server recovers
	}
}

// store offers the page to the cache and to the requests that wait.
func (t *turn) store(page *response, grace time.Duration) error {
	t.offered, t.grace = true, grace
	t.outcome <- page
	t.wait()
	return t.err
}

// decline sends all waiting requests to the handler, each for itself.
func (t *turn) decline() {
	if t.ctx.Err() != nil {
		t.yield() // whatever is wrong may be due to this one client's leaving
		return
	}
	t.fill.Skip()
	t.outcome <- nil
	t.wait()
}

// yield passes the turn on to one of the requests that wait.
func (t *turn) yield() {
	t.cancel()
	t.outcome <- nil
	t.wait()
}
