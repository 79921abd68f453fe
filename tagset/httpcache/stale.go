package httpcache

import (
	"context"
	"net/http"
	"time"

	"github.com/tagevict/tagevict"
)

// servesStale decides about a page under key that has expired or was purged
// softly. One that may only stand in for an error becomes the fallback.
func (x *exchange) servesStale(key string, p *response, softPurged bool, overdue time.Duration) bool {
	whileRevalidate, onError := x.staleWindows(x.w.Header(), p, softPurged, overdue)
	if !whileRevalidate && onError && p.suits(x.r) {
		x.fallback = &fallback{key, x.w.Header().Clone()}
	}
	return whileRevalidate
}

// staleWindows reports which of its two stale windows a page is within. outer is
// the header before the page's own is added.
func (x *exchange) staleWindows(outer http.Header, p *response, softPurged bool, overdue time.Duration) (whileRevalidate, onError bool) {
	header := canonical(outer)
	p.ApplyHeader(header)
	t := x.options.cacheControl(header, p.Built)
	if softPurged {
		overdue = -1 // the store ends that window, and only the page's own lifetime counts here
	}
	if t.hasLifetime {
		// A page may have been past its lifetime when it was stored.
		overdue = max(overdue, p.age()-t.lifetime)
	}
	return overdue < t.whileRevalidate, overdue < t.onError
}

// serveStale sends a page that a CDN must not keep: it would take the old page
// for the answer to the purge.
func (x *exchange) serveStale(p *response, cacheStatus string) {
	x.serve(p, cacheStatus+"; detail=stale", true)
}

// fallback is a page that stale-if-error lets stand in for the handler's error.
type fallback struct {
	key   string
	outer http.Header // the header before the handler ran
}

// fallbackFor returns the page to send in place of a response with this status,
// or nil. It reads the page again, because a purge may have come meanwhile.
func (x *exchange) fallbackFor(status int) *response {
	if x.fallback == nil || !isServerError(status) {
		return nil
	}
	ctx, cancel := x.storeContext()
	defer cancel()
	result, err := x.store.Read(ctx, tagevict.ReadRequest{Keys: []string{x.options.Prefix + x.fallback.key}, WithTTL: true})
	if err != nil || !result.Hits[0].Found {
		return nil
	}
	hit := result.Hits[0]
	p, err := codec{&x.options}.Decode(hit.Value)
	if err != nil || !p.suits(x.r) {
		return nil
	}
	if _, onError := x.staleWindows(x.fallback.outer, p, hit.SoftPurged, hit.Overdue); hit.Expired && !onError {
		return nil
	}
	return p
}

// isServerError reports the statuses that RFC 5861 counts as errors.
func isServerError(status int) bool {
	return status == http.StatusInternalServerError || status >= http.StatusBadGateway && status <= http.StatusGatewayTimeout
}

// storeContext is for a call to the store that must happen even if the client has
// left, and that must not hold up the request for long if the store is down.
func (x *exchange) storeContext() (context.Context, context.CancelFunc) {
	return context.WithTimeout(context.WithoutCancel(x.r.Context()), storeTimeout)
}
