// Package httpcache is net/http middleware that keeps GET responses in a tagged
// cache, so that purging a tag removes every page that was built from it.
//
// A page gets the tags in its Surrogate-Key and Cache-Tag headers, and those of
// every cached read that its handler made with the request's context. Pages are
// filled through [tagevict.Cache]: one request builds a missing page while the
// others wait, and a page that a purge has overtaken is not stored.
//
// The middleware is a shared cache in the sense of RFC 9111, and reports what it
// did in Cache-Status. It stores only a response that asks for that, with a lifetime
// or Cache-Control: public, unless [Options.TTL] is set.
package httpcache

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"sync"
	"time"

	"golang.org/x/time/rate"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/cache/page"
)

// Middleware caches the responses of handlers. It is safe for concurrent use.
type Middleware struct {
	options Options
	store   tagevict.Store
	pages   *tagevict.Cache[*response]

	refreshes *refreshes
	warnings  struct{ untagged, refresh rate.Sometimes }
	explained sync.Map // the refusals that have been logged
}

const (
	// storeTimeout bounds what a store that has just gone down adds to a request.
	storeTimeout = 5 * time.Second

	// removeTimeout bounds what a store that is down adds to a POST.
	removeTimeout = time.Second

	// warnEvery is the least time between two warnings of one kind.
	warnEvery = time.Minute
)

// New returns a Middleware that keeps pages in store. Use the store of the caches
// that the handlers read, so that one purge reaches both.
func New(store tagevict.Store, options Options) (*Middleware, error) {
	if err := options.complete(); err != nil {
		return nil, fmt.Errorf("httpcache: %w", err)
	}
	pages, err := tagevict.NewWithCodec(store, codec{&options}, tagevict.Options{
		Name: options.Name, Prefix: options.Prefix, TTL: options.TTL, MemoryBytes: options.MemoryBytes, MaxLoads: options.MaxLoads,
		Logger: options.Logger, MeterProvider: options.MeterProvider, TracerProvider: options.TracerProvider,
	})
	if err != nil {
		return nil, fmt.Errorf("httpcache: %w", err)
	}
	m := &Middleware{options: options, store: store, pages: pages}
	m.refreshes = &refreshes{cancels: map[string]context.CancelFunc{}}
	m.warnings.untagged.Interval, m.warnings.refresh.Interval = warnEvery, warnEvery
	return m, nil
}

// Close cancels refreshes, waits for them and frees the memory tier. Later requests
// go to their handlers. The store stays open.
func (m *Middleware) Close() error {
	m.refreshes.close()
	return m.pages.Close()
}

// Handler returns next behind the cache. On a miss, next runs on the request's
// own goroutine.
func (m *Middleware) Handler(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		x := &exchange{Middleware: m, next: next, w: w, r: r}
		switch {
		case r.Method == http.MethodOptions || r.Method == http.MethodTrace:
			x.pass("fwd=method")
		case r.Method != http.MethodGet && r.Method != http.MethodHead:
			x.changedKey = page.Key(m.options.normalized(r)) // now, as the handler may rewrite the request
			x.pass("fwd=method")
		case m.options.bypasses(r):
			x.pass("fwd=bypass")
		default:
			x.r = m.options.normalized(r)
			if x.r != r {
				defer func() { r.Pattern = x.r.Pattern }()
			}
			x.lookUp()
		}
	})
}

// exchange is one request and its response.
type exchange struct {
	*Middleware
	next http.Handler
	w    http.ResponseWriter
	r    *http.Request

	changedKey string // the key of the page that an unsafe method outdates

	refreshing  bool      // there is no client, and a stale page is no answer
	stale       *response // the page that await has returned although it is stale
	unstored    bool      // await has returned a page that another request built, and that was not stored
	fallback    *fallback
	keptFromCDN bool // the middleware has replaced the headers for CDNs
}

// maxLookups bounds the search for a variant. The second lookup finds it unless
// variants differ in their Vary.
const maxLookups = 3

// lookUp answers from the cache or fills it.
//
// The URL's own key holds whichever variant was built first. A request that this
// does not suit goes on to a key made from that entry and the request's headers.
// So every response is checked against the request that it is given to, and
// removing the first entry makes all variants unreachable.
func (x *exchange) lookUp() {
	arrived := time.Now()
	key, miss := page.Key(x.r), "fwd=uri-miss"
	for range maxLookups {
		p, turn, err := x.await(key)
		switch {
		case turn != nil && mayFill(x.r):
			x.fill(turn, miss)
			return
		case turn != nil:
			turn.yield()
			x.pass(miss)
			return
		case err != nil && x.r.Context().Err() != nil:
			addCacheStatus(x.w.Header(), miss)
			http.Error(x.w, "request ended while waiting for the page", http.StatusServiceUnavailable)
			return
		case err != nil, hasNonce(x.w.Header()): // outer middleware's nonce is in no stored page
			x.pass(miss)
			return
		case !p.suits(x.r):
		case p == x.stale:
			x.serveAndRefresh(key, p)
			return
		case p.Built.After(arrived):
			x.serve(p, miss+"; collapsed", x.unstored)
			return
		default:
			x.serve(p, "hit", false)
			return
		}
		key, miss = page.VariantKey(x.r, p.Page), "fwd=vary-miss"
	}
	x.pass(miss)
}

// pass lets the handler answer by itself.
func (x *exchange) pass(cacheStatus string) {
	r, w := x.r, &writer{exchange: x, cacheStatus: cacheStatus}
	if x.cdnMayKeep() {
		// It will be told not to. One that is set to keep it anyway needs its tags.
		var ctx context.Context
		ctx, w.fill = tagevict.WithFill(r.Context())
		r = unconditional(ctx, r)
	}
	defer w.close()
	x.run(w, r)
}

// run calls the handler with x.r or a copy of it.
func (x *exchange) run(w *writer, r *http.Request) {
	if r != x.r {
		// ServeMux leaves the route in its request, where outer middleware looks for it.
		defer func() { x.r.Pattern = r.Pattern }()
	}
	x.next.ServeHTTP(w, r)
	w.finish()
}

// invalidate removes the page of a URL that an unsafe method has changed, as
// RFC 9111, section 4.4, requires.
func (x *exchange) invalidate() {
	keys := []string{x.changedKey}
	if x.options.ForwardTags != "" {
		keys = append(keys, x.changedKey+canarySuffix) // keeps a page that is being built from the CDN
	}
	x.remove(tagevict.WithReason(x.r.Context(), x.r.Method+" to its URL"), keys...)
}

func (x *exchange) remove(ctx context.Context, keys ...string) {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), removeTimeout)
	defer cancel()
	if err := x.pages.Delete(ctx, keys...); err != nil && !errors.Is(err, tagevict.ErrClosed) {
		x.options.Logger.WarnContext(ctx, "tagevict: a changed page could not be removed", "path", x.r.URL.Path, "error", err)
	}
}
