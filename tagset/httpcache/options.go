package httpcache

import (
	"cmp"
	"fmt"
	"log/slog"
	"time"

	"go.opentelemetry.io/otel/metric"
	"go.opentelemetry.io/otel/trace"

	"github.com/tagevict/tagevict/internal/cache/page"
	"github.com/tagevict/tagevict/internal/limits"
)

// Options configures a [Middleware]. The zero value is a safe default.
type Options struct {
	// Name labels the metrics and logs of the pages' cache.
	Name string

	// Prefix starts the key of every page. Empty means "http:". With the build's
	// version in it, no deploy serves the pages of another.
	Prefix string

	// TTL, unless it is 0, stores responses that do not ask for it too, for this long
	// or with tagevict.NoExpiry. A request with a client certificate, an API key or the
	// like then passes through. Set it only around handlers whose pages are the same
	// for everyone else.
	//
	// A page without a lifetime of its own also expires with the earliest of the
	// cached values that it was built from.
	TTL time.Duration

	// RequireLifetime stores only responses whose headers give a lifetime. Neither
	// Cache-Control: public nor TTL is then enough.
	RequireLifetime bool

	// FollowCDNHeaders takes a response's lifetime from CDN-Cache-Control, or
	// else Surrogate-Control, before Cache-Control and Expires (RFC 9213).
	// Their private and no-store are obeyed without it too.
	FollowCDNHeaders bool

	// NormalizeQuery gives one page to URLs that differ only in the order of
	// their parameters, or in those for tracking, such as utm_source and gclid.
	// The handler builds it from the normalised URL.
	NormalizeQuery bool

	// IgnoreParams names more parameters for NormalizeQuery to drop, separated by
	// commas, as in "ref,x-*". A final * matches anything.
	IgnoreParams string

	// MaxBodyBytes is the size of the largest body to keep, 1 MiB by default.
	// A larger one is streamed to its own client.
	MaxBodyBytes int64

	// MaxWait is how long a request waits for a page that another is building
	// before it runs the handler itself, ten seconds by default.
	MaxWait time.Duration

	// MaxLoads, unless it is 0, bounds how many missing or stale pages are built
	// at once. A request that has waited for MaxWait goes ahead all the same.
	MaxLoads int

	// AuditRate is the share of hits, from 0 to 1, after which the handler is run
	// too. A page that differs from the handler's, and is still served three
	// seconds later, is removed, logged and kept for tagctl audit. The cached values
	// in the page are audited with it, if their caches have an AuditRate.
	AuditRate float64

	// DetachRefresh lets ServeHTTP return before the refresh or the audit of a
	// page that it has sent. Otherwise that one request's client may wait for
	// it, under HTTP/2 or behind middleware that buffers. Do not set it
	// inside a router that reuses a request's state, as chi and gin do.
	DetachRefresh bool

	// AllowCookies lets requests that carry cookies use the cache. Handlers
	// that read a cookie must then send Vary: Cookie or Cache-Control: private.
	AllowCookies bool

	// ForwardTags, if set, passes each response's tags on to a CDN in that
	// header, and tells it to keep only the pages that are stored here. Otherwise
	// no tag reaches the client.
	ForwardTags TagHeader

	// MaxTagBytes bounds the header of ForwardTags. A response whose tags do not
	// fit is kept from the CDN. The default, 2 KiB, is half of what nginx allows
	// for all headers by default; Fastly and Cloudflare take 16,000 bytes.
	MaxTagBytes int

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
	o.MaxTagBytes = cmp.Or(o.MaxTagBytes, 2<<10)
	o.MaxWait = cmp.Or(o.MaxWait, 10*time.Second)
	o.Logger = cmp.Or(o.Logger, slog.Default())
	switch {
	case len(o.Prefix) > maxPrefix:
		return &limits.Error{What: "Prefix", Limit: fmt.Sprintf("at most %d bytes", maxPrefix), Got: fmt.Sprint(len(o.Prefix))}
	case o.IgnoreParams != "" && !o.NormalizeQuery:
		return &limits.Error{What: "NormalizeQuery", Limit: "set if IgnoreParams is", Got: "false"}
	case o.ForwardTags != "" && separators[o.ForwardTags] == "":
		return &limits.Error{What: "ForwardTags", Limit: "empty, SurrogateKey, CacheTag or XKey", Got: fmt.Sprintf("%q", o.ForwardTags)}
	}
	return cmp.Or(limits.NotNegative("MaxBodyBytes", o.MaxBodyBytes), limits.NotNegative("MaxWait", o.MaxWait), limits.NotNegative("MaxTagBytes", o.MaxTagBytes))
}
