// Package httpcache is net/http middleware that keeps GET responses in a tagged
// cache, so that purging a tag removes every page that was built from it.
//
// A page gets the tags in its Surrogate-Key and Cache-Tag headers, and those of
// every cached read that its handler made with the request's context. Pages are
// filled through [tagevict.Cache]: one request builds a missing page while the
// others wait, and a page that a purge has overtaken is not stored.
//
// The middleware is a shared cache in the sense of RFC 9111, and reports what it
// did in Cache-Status. A response that depends on who asks must say so, with
// Vary or with Cache-Control: private.
package httpcache

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"time"

	"go.opentelemetry.io/otel/metric"
	"go.opentelemetry.io/otel/trace"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/cache/page"
)

// Options configures a [Middleware]. The zero value is a safe default.
type Options struct {
	// Prefix starts the key of every page. Empty means "http:".
	Prefix string

	// TTL is how long a response is kept if its headers do not say: 0 for the
	// store's default, or tagevict.NoExpiry.
	TTL time.Duration

	// MaxBodyBytes is the size of the largest body to keep, 1 MiB by default.
	// A larger one is streamed to its own client.
	MaxBodyBytes int64

	// MaxWait is how long a request waits for a page that another is building
	// before it runs the handler itself, ten seconds by default.
	MaxWait time.Duration

	// AllowCookies lets requests that carry cookies use the cache. Handlers
	// that read a cookie must then send Vary: Cookie or Cache-Control: private.
	AllowCookies bool

	// ForwardTags, if set, passes each response's tags on to a CDN in that
	// header. Otherwise no tag reaches the client.
	ForwardTags TagHeader

	// MemoryBytes, unless it is 0, keeps about this many bytes of pages in the
	// process as well.
	MemoryBytes int64

	// Logger gets the faults that the middleware works around. Nil means
	// slog.Default().
	Logger *slog.Logger

	// MeterProvider and TracerProvider turn on the cache's metrics and spans.
	MeterProvider  metric.MeterProvider
	TracerProvider trace.TracerProvider
}

const maxPrefix = 1024

func (o *Options) complete() error {
	o.Prefix = cmp.Or(o.Prefix, page.DefaultPrefix)
	o.MaxBodyBytes = cmp.Or(o.MaxBodyBytes, 1<<20)
	o.MaxWait = cmp.Or(o.MaxWait, 10*time.Second)
	o.Logger = cmp.Or(o.Logger, slog.Default())
	switch {
	case len(o.Prefix) > maxPrefix:
		return &tagevict.LimitError{What: "Prefix", Limit: fmt.Sprintf("at most %d bytes", maxPrefix), Got: fmt.Sprint(len(o.Prefix))}
	case o.MaxBodyBytes < 0:
		return &tagevict.LimitError{What: "MaxBodyBytes", Limit: "0 or more", Got: fmt.Sprint(o.MaxBodyBytes)}
	case o.MaxWait < 0:
		return &tagevict.LimitError{What: "MaxWait", Limit: "0 or more", Got: o.MaxWait.String()}
	case o.ForwardTags != "" && o.ForwardTags != SurrogateKey && o.ForwardTags != CacheTag:
		return &tagevict.LimitError{What: "ForwardTags", Limit: "empty, SurrogateKey or CacheTag", Got: fmt.Sprintf("%q", o.ForwardTags)}
	}
	return nil
}

// Middleware caches the responses of handlers. It is safe for concurrent use.
type Middleware struct {
	options Options
	store   tagevict.Store
	pages   *tagevict.Cache[*response]

	invalidationTimeout time.Duration // bounds what a store that is down adds to a POST
}

// New returns a Middleware that keeps pages in store. Use the store of the caches
// that the handlers read, so that one purge reaches both.
func New(store tagevict.Store, options Options) (*Middleware, error) {
	if err := options.complete(); err != nil {
		return nil, fmt.Errorf("httpcache: %w", err)
	}
	pages, err := tagevict.NewWithCodec(store, codec{}, tagevict.Options{
		Prefix: options.Prefix, TTL: options.TTL, MemoryBytes: options.MemoryBytes,
		Logger: options.Logger, MeterProvider: options.MeterProvider, TracerProvider: options.TracerProvider,
	})
	if err != nil {
		return nil, fmt.Errorf("httpcache: %w", err)
	}
	return &Middleware{options: options, store: store, pages: pages, invalidationTimeout: time.Second}, nil
}

// Close frees the memory tier. Later requests go to their handlers. The store
// stays open.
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
			x.changes = page.Key(r) // now, as the handler may rewrite the request
			x.pass("fwd=method")
		case bypasses(r, m.options.AllowCookies):
			x.pass("fwd=bypass")
		default:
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

	changes string // the key of the page that an unsafe method outdates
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
		p, turn, err := await(x.r.Context(), x.pages, key, x.options.MaxWait)
		switch {
		case turn != nil && mayFill(x.r):
			x.fill(turn, miss)
			return
		case turn != nil:
			turn.yield()
			x.pass(miss)
			return
		case err != nil && x.r.Context().Err() != nil:
			report(x.w.Header(), miss)
			http.Error(x.w, "request ended while waiting for the page", http.StatusServiceUnavailable)
			return
		case err != nil:
			x.pass(miss)
			return
		case p.suits(x.r):
			p.ApplyHeader(x.w.Header())
			status := "hit"
			if p.Built.After(arrived) {
				status = miss + "; collapsed"
				if x.options.ForwardTags != "" && !x.holds(key, p) {
					keepFromCDN(x.w.Header())
				}
			}
			x.send(x.begin(p, status))
			return
		}
		key, miss = page.VariantKey(x.r, p.Page), "fwd=vary-miss"
	}
	x.pass(miss)
}

// holds reports whether p is the one stored under key. A request that waited
// may be given a page that the fence has refused.
func (x *exchange) holds(key string, p *response) bool {
	kept, ok, _ := x.pages.Get(x.r.Context(), key)
	return ok && kept.Built.Equal(p.Built)
}

// pass lets the handler answer by itself.
func (x *exchange) pass(cacheStatus string) {
	r, w := x.r, &writer{exchange: x, cacheStatus: cacheStatus}
	if x.options.ForwardTags != "" && (r.Method == http.MethodGet || r.Method == http.MethodHead) {
		// The CDN may keep what this cache does not, and needs the tags of
		// the handler's reads to purge it.
		var ctx context.Context
		ctx, w.fill = tagevict.WithFill(r.Context())
		r = r.WithContext(ctx)
	}
	w.fenced = w.fill.Cacheable()
	defer w.close()
	x.next.ServeHTTP(w, r)
	w.finish()
}

// invalidate removes the page of a URL that an unsafe method has changed, as
// RFC 9111, section 4.4, requires.
func (x *exchange) invalidate() {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(x.r.Context()), x.invalidationTimeout)
	defer cancel()
	keys := []string{x.changes}
	if x.options.ForwardTags != "" {
		keys = append(keys, x.changes+witnessSuffix) // keeps a page that is being built from the CDN
	}
	if err := x.pages.Delete(ctx, keys...); err != nil && !errors.Is(err, tagevict.ErrClosed) {
		x.options.Logger.WarnContext(ctx, "tagevict: a changed page could not be removed", "path", x.r.URL.Path, "error", err)
	}
}
