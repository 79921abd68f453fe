package httpcache

import (
	"net/http"
	"time"

	"github.com/tagevict/tagevict/internal/cache"
)

// servesStale decides about a page that has expired or was purged softly. One that
// may only stand in for an error is noted for that.
func (x *exchange) servesStale(value any, softPurged bool, overdue time.Duration) bool {
	p := value.(*response)
	whileRevalidate, onError := x.staleWindows(x.w.Header(), p, softPurged, overdue)
	if !whileRevalidate && onError && p.suits(x.r) {
		x.fallbackHeader = x.w.Header().Clone()
	}
	return whileRevalidate
}

// staleWindows reports which of its two stale windows a page is within. outer is
// the header before the page's own is added.
func (x *exchange) staleWindows(outer http.Header, p *response, softPurged bool, overdue time.Duration) (whileRevalidate, onError bool) {
	c := x.cacheControl(outer, p)
	if softPurged {
		overdue = -1 // the store ends that window, and only the page's own lifetime counts here
	}
	if c.hasLifetime {
		// A page may have been past its lifetime when it was stored.
		overdue = max(overdue, p.age()-c.lifetime)
	}
	return overdue < c.whileRevalidate, overdue < c.onError
}

// cacheControl reads a stored page's header together with outer.
func (x *exchange) cacheControl(outer http.Header, p *response) cacheControl {
	header := canonical(outer)
	p.ApplyHeader(header)
	return x.options.cacheControl(header, p.Built)
}

// fallback returns the page that stale-if-error puts in place of a response with this
// status. It reads the page again, because a purge may have come meanwhile.
func (x *exchange) fallback(status int) (hit cache.Hit, ok bool) {
	if x.fallbackHeader == nil || !isServerError(status) {
		return hit, false
	}
	value, entry, _ := x.pages.Peek(x.r.Context(), x.key)
	p, ok := value.(*response)
	if !ok || !p.suits(x.r) {
		return hit, false
	}
	_, onError := x.staleWindows(x.fallbackHeader, p, entry.SoftPurged, entry.Overdue)
	return cache.Hit{Value: p, Stale: true, Unstored: true}, onError || !entry.Expired
}

// isServerError reports the statuses that RFC 5861 counts as errors.
func isServerError(status int) bool {
	return status == http.StatusInternalServerError || status >= http.StatusBadGateway && status <= http.StatusGatewayTimeout
}
