// Package httpcache is net/http middleware that keeps GET responses in a tagged
// cache, so that purging a tag removes every page that was built from it.
//
// A page gets the tags in its Surrogate-Key and Cache-Tag headers, and those of
// every cached read that its handler made with the request's context. As in a
// [tagevict.Cache], one request builds a missing page while the others wait, and a
// page that a purge has overtaken is not stored.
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
	"reflect"
	"sync"
	"time"

	"golang.org/x/time/rate"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/cache"
	"github.com/tagevict/tagevict/internal/cache/page"
)

// Middleware caches the responses of handlers. It is safe for concurrent use.
type Middleware struct {
	options Options
	store   tagevict.Store
	pages   *cache.Cache

	warnings  struct{ untagged, refresh rate.Sometimes }
	explained sync.Map // the refusals that have been logged
}

const (
	// removeTimeout bounds what a store that is down adds to a POST.
	removeTimeout = time.Second

	// warnEvery is the least time between two warnings of one kind.
	warnEvery = time.Minute

	// maxLookups bounds the search for a variant. The second lookup finds it unless
	// variants differ in their Vary.
	maxLookups = 3
)

// New returns a Middleware that keeps pages in store. Use the store of the caches
// that the handlers read, so that one purge reaches both.
func New(store tagevict.Store, options Options) (*Middleware, error) {
	if err := options.complete(); err != nil {
		return nil, fmt.Errorf("httpcache: %w", err)
	}
	format := cache.Format{Type: reflect.TypeFor[*response](), Codec: codec{&options}, Structure: "page", Differ: differ}
	pages, err := cache.New(store, format, cache.Options{
		Name: options.Name, Prefix: options.Prefix, TTL: options.TTL, MemoryBytes: options.MemoryBytes, ShareValues: true,
		MaxLoads: options.MaxLoads, AuditRate: options.AuditRate,
		Logger: options.Logger, MeterProvider: options.MeterProvider, TracerProvider: options.TracerProvider,
	})
	if err != nil {
		return nil, fmt.Errorf("httpcache: %w", err)
	}
	m := &Middleware{options: options, store: store, pages: pages}
	m.warnings.untagged.Interval, m.warnings.refresh.Interval = warnEvery, warnEvery
	return m, nil
}

// Close cancels refreshes and audits, waits for them and frees the memory tier. Later
// requests go to their handlers. The store stays open.
func (m *Middleware) Close() error { return m.pages.Close() }

// Handler returns next behind the cache. On a miss, next runs on the request's
// own goroutine.
func (m *Middleware) Handler(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		x := &exchange{Middleware: m, next: next, w: w, r: r}
		switch {
		case r.Method == http.MethodOptions || r.Method == http.MethodTrace:
			x.pass("fwd=method")
		case r.Method != http.MethodGet && r.Method != http.MethodHead:
			x.key, x.unsafe = page.Key(m.options.normalized(r)), true // now, as the handler may rewrite the request
			x.pass("fwd=method")
		case m.options.bypasses(r):
			x.pass("fwd=bypass")
		default:
			if x.r = m.options.normalized(r); x.r != r {
				defer keepPattern(r, x.r)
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

	key     string   // of the page
	unsafe  bool     // the method may change the page
	rebuild *rebuild // nil if there is a client

	// fallbackHeader is the header before the handler ran, if a stale page may stand
	// in for the handler's error.
	fallbackHeader http.Header

	keptFromCDN bool // the middleware has replaced the headers for CDNs
}

// lookUp answers from the cache or fills it.
//
// The URL's own key holds whichever variant was built first. A request that this
// does not suit goes on to a key made from that entry and the request's headers.
// So every response is checked against the request that it is given to, and
// removing the first entry makes all variants unreachable.
func (x *exchange) lookUp() {
	arrived, miss := time.Now(), "fwd=uri-miss"
	x.key = page.Key(x.r)
	for range maxLookups {
		hit, load, err := x.pages.Acquire(x.r.Context(), x.key, cache.Policy{MaxWait: x.options.MaxWait, ServeStale: x.servesStale})
		switch p, _ := hit.Value.(*response); {
		case load != nil && mayFill(x.r):
			x.build(load, miss)
		case load != nil:
			load.Abandon()
			x.pass(miss)
		case err != nil && x.r.Context().Err() != nil:
			addCacheStatus(x.w.Header(), miss)
			http.Error(x.w, "request ended while waiting for the page", http.StatusServiceUnavailable)
		case err != nil, hasNonce(x.w.Header()): // outer middleware's nonce is in no stored page
			x.pass(miss)
		case !p.suits(x.r):
			x.key, miss = page.VariantKey(x.r, p.Page), "fwd=vary-miss"
			continue
		case hasCredentials(x.r, p.Vary) && !x.cacheControl(x.w.Header(), p).public:
			x.pass(miss) // the handler may have more to say to this client
		case !hit.Stale && p.Built.After(arrived):
			x.serve(hit, miss+"; collapsed")
		default:
			x.serveHit(hit)
		}
		return
	}
	x.pass(miss)
}

// pass lets the handler answer by itself.
func (x *exchange) pass(cacheStatus string) {
	r, w := x.r, &writer{exchange: x, cacheStatus: cacheStatus}
	if x.behindCDN() {
		// The CDN is told not to keep the response. One that is set to do so anyway needs its tags.
		var ctx context.Context
		ctx, w.fill = cache.WithFill(r.Context())
		r = unconditional(ctx, r)
	}
	w.run(r)
}

// remove deletes the page. The store goes on with that after the timeout.
func (x *exchange) remove(ctx context.Context) {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), removeTimeout)
	defer cancel()
	if err := x.pages.Delete(ctx, x.key); err != nil && !errors.Is(err, tagevict.ErrClosed) {
		x.warn("a changed page could not be removed", "error", err)
	}
}

func (x *exchange) warn(message string, attrs ...any) {
	x.options.Logger.WarnContext(x.r.Context(), "tagevict: "+message, append(attrs, "path", x.r.URL.Path)...)
}
