package httpcache

import (
	"context"
	"net/http"
	"runtime/debug"
	"slices"
	"sync"
	"time"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/cache/page"
)

const (
	// maxRefreshes bounds the pages that are refreshed at once. A request that
	// finds no room leaves the refresh to a later one.
	maxRefreshes = 256

	// refreshTimeout ends a refresh, which has no client to give up on it.
	refreshTimeout = time.Minute
)

// refreshes lets one request at a time refresh each page. Between processes, the
// page's lease does that.
type refreshes struct {
	running sync.WaitGroup

	mu      sync.Mutex
	cancels map[string]context.CancelFunc // by key; nil once closed
}

// start returns the context of a refresh, or nil if there is to be none. The
// caller must then call finish.
func (r *refreshes) start(request context.Context, key string) context.Context {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.cancels == nil || r.cancels[key] != nil || len(r.cancels) == maxRefreshes {
		return nil
	}
	ctx, cancel := context.WithTimeout(context.WithoutCancel(request), refreshTimeout)
	r.cancels[key] = cancel
	r.running.Add(1)
	return ctx
}

func (r *refreshes) finish(key string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if cancel := r.cancels[key]; cancel != nil {
		cancel()
		delete(r.cancels, key)
	}
	r.running.Done()
}

func (r *refreshes) close() {
	r.mu.Lock()
	for _, cancel := range r.cancels {
		cancel()
	}
	r.cancels = nil
	r.mu.Unlock()
	r.running.Wait()
}

// serveAndRefresh sends a stale page, and then rebuilds it unless another request
// is doing so.
//
// The handler runs before ServeHTTP returns, because routers such as chi and gin
// give a request's state to the next request once it has. The client does not wait
// for that: it has the whole response, and is told not to reuse the connection.
func (x *exchange) serveAndRefresh(key string, p *response) {
	var ctx context.Context
	if mayFill(x.r) {
		ctx = x.refreshes.start(x.r.Context(), key)
	}
	if ctx == nil {
		x.serveStale(p, "hit")
		return
	}
	sink := &discarder{header: canonical(x.w.Header())}
	refresh := &exchange{Middleware: x.Middleware, next: x.next, w: sink, r: x.r.Clone(ctx), refreshing: true}
	// Without a server there is no client, and the caller has the response only
	// when ServeHTTP returns.
	detach := x.options.DetachRefresh || ctx.Value(http.ServerContextKey) == nil
	defer func() { // also if outer middleware panics, so that the refresh is finished
		if detach {
			go refresh.rebuild(key, sink)
		} else {
			refresh.rebuild(key, sink)
		}
	}()

	before := sink.header.Clone()
	p.ApplyHeader(before)
	if !detach && x.r.ProtoMajor == 1 {
		x.w.Header().Set("Connection", "close")
	}
	x.serveStale(p, "hit")
	if !detach {
		_ = http.NewResponseController(x.w).Flush() // if it cannot, this one client waits
	}
	sink.late.Edits = slices.DeleteFunc(diff(before, x.sentHeader(before)), func(e page.Edit) bool {
		return !slices.Contains([]string{"Cache-Control", "Expires", "Set-Cookie", "Vary"}, e.Name) && !slices.Contains(cdnHeaders, e.Name)
	})
}

// rebuild fills key as a miss would, into sink.
func (x *exchange) rebuild(key string, sink *discarder) {
	defer x.refreshes.finish(key)
	ctx := x.r.Context()
	defer func() {
		if cause := recover(); cause != nil { // the response has gone, or there is no server to recover
			x.options.Logger.ErrorContext(ctx, "tagevict: a handler panicked while it refreshed a page",
				"path", x.r.URL.Path, "panic", cause, "stack", string(debug.Stack()))
		}
	}()
	_, turn, _ := x.await(key)
	if turn == nil {
		return
	}
	if !turn.fill.Cacheable() {
		turn.yield() // without the lease, the page could not be stored
		return
	}
	x.fill(turn, "fwd=stale")
	switch {
	case turn.offered || ctx.Err() != nil:
	case sink.status >= http.StatusInternalServerError || sink.status == http.StatusTooManyRequests:
		x.warnings.refresh.Do(func() {
			x.options.Logger.WarnContext(ctx, "tagevict: a page could not be refreshed", "path", x.r.URL.Path, "status", sink.status)
		})
	default:
		// The page is gone, or may no longer be shared, so the old one is wrong.
		x.remove(tagevict.WithReason(ctx, "its refresh could not be stored"), key)
	}
}

// discarder is the ResponseWriter of a refresh.
type discarder struct {
	header http.Header
	status int

	// late has what outer middleware did to the stale response as it went out,
	// which counts for the new page as it would on a miss.
	late page.Page
}

func (d *discarder) Header() http.Header { return d.header }

func (d *discarder) WriteHeader(status int) {
	if d.status == 0 && status >= http.StatusOK {
		d.status = status
		d.late.ApplyHeader(d.header)
	}
}

func (d *discarder) Write(p []byte) (int, error) { return len(p), nil }
