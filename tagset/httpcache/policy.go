package httpcache

import (
	"net/http"
	"slices"
	"strings"
	"time"
)

var (
	// cdnHeaders are the headers that speak to CDNs alone, in order of precedence.
	cdnHeaders = []string{"Cdn-Cache-Control", "Surrogate-Control"}

	// policyHeaders are those with which outer middleware can restrict a page.
	policyHeaders = append([]string{
		"Cache-Control", "Content-Security-Policy", "Content-Security-Policy-Report-Only", "Expires", "Set-Cookie", "Vary",
	}, cdnHeaders...)
)

// refusal says why a response is not stored. It is empty for one that may be.
type refusal string

const (
	// unfit needs no explaining: the handler has forbidden it, or has failed.
	unfit refusal = "unfit"

	noLifetime     refusal = "it has no lifetime: send Cache-Control with s-maxage, or set Options.TTL"
	setsCookie     refusal = "it sets a cookie"
	usesNonce      refusal = "its Content-Security-Policy has a nonce, which is good for one response"
	hadCredentials refusal = "its request had credentials: send public or s-maxage if it is the same for everyone"
	tooLarge       refusal = "its body is over Options.MaxBodyBytes"
	streamed       refusal = "it is streamed, or has trailers"
)

// cacheControl is what a response's header asks of a shared cache.
type cacheControl struct {
	forbidden bool // to store it
	public    bool // it is meant for shared caches, not just for a browser

	lifetime    time.Duration
	hasLifetime bool

	// The windows of RFC 5861, which start when the lifetime ends.
	whileRevalidate, onError time.Duration
}

// grace is how long after its lifetime a response may still be of use.
func (c cacheControl) grace() time.Duration { return max(c.whileRevalidate, c.onError) }

// cacheControl reads a header that was written at now.
func (o *Options) cacheControl(header http.Header, now time.Time) (c cacheControl) {
	control := directivesOf(header["Cache-Control"])
	c.forbidden = control.has("private")
	followed := false
	for _, name := range cdnHeaders {
		targeted := directivesOf(header[name])
		c.forbidden = c.forbidden || targeted.has("private", "no-store")
		if o.FollowCDNHeaders && !followed && targeted.has("s-maxage", "max-age", "no-cache") && wellFormed(header[name]) {
			control, followed = targeted, true
		}
	}
	c.forbidden = c.forbidden || control.has("no-store", "no-cache")
	c.public = followed || control.has("public", "s-maxage")

	switch c.hasLifetime = true; {
	case control.has("s-maxage"):
		c.lifetime = control.seconds("s-maxage")
	case control.has("max-age"):
		c.lifetime = control.seconds("max-age")
	case len(header["Expires"]) > 0:
		c.lifetime = max(expires(header["Expires"]).Sub(dateOf(header, now)), 0)
	default:
		c.hasLifetime = false
	}
	if !control.has("must-revalidate", "proxy-revalidate") {
		c.whileRevalidate, c.onError = control.seconds("stale-while-revalidate"), control.seconds("stale-if-error")
	}
	return c
}

// freshness is the state of a response at the time that its header was written.
type freshness struct {
	cacheControl
	at  time.Time     // when the header was written
	age time.Duration // how old the response was by then
	ttl time.Duration // how much longer it is fresh, or 0 if the header does not say
}

// judge decides whether the response to r may be stored, and for how long. Whatever
// cannot be read counts against storing.
func (o *Options) judge(r *http.Request, status int, header http.Header, now time.Time) (freshness, refusal) {
	f := freshness{cacheControl: o.cacheControl(header, now), at: now}
	age, _, _ := strings.Cut(header.Get("Age"), ",") // of a list, the first counts
	f.age = max(seconds(strings.TrimSpace(age)), now.Sub(dateOf(header, now)).Truncate(time.Second))
	if f.hasLifetime {
		f.ttl = max(f.lifetime-f.age, time.Millisecond) // it may be stale from the start
	}
	vary := elements(header["Vary"])
	switch {
	case f.forbidden, !cacheableStatus(status, f.hasLifetime), slices.Contains(vary, "*"),
		f.hasLifetime && f.age-f.lifetime >= f.grace():
		return f, unfit
	case hasTrailers(header), strings.HasPrefix(strings.ToLower(header.Get("Content-Type")), "text/event-stream"):
		return f, streamed
	case len(header["Set-Cookie"]) > 0:
		return f, setsCookie
	case hasNonce(header):
		return f, usesNonce
	case !f.hasLifetime && (o.RequireLifetime || !f.public && o.TTL == 0):
		return f, noLifetime
	case !f.public && hasCredentials(r, vary): // as RFC 9111, section 3.5, has it for Authorization
		return f, hadCredentials
	}
	return f, ""
}

func cacheableStatus(status int, hasLifetime bool) bool {
	switch status {
	case http.StatusOK, http.StatusNonAuthoritativeInfo, http.StatusNoContent,
		http.StatusMultipleChoices, http.StatusMovedPermanently, http.StatusPermanentRedirect:
		return true
	case http.StatusFound, http.StatusTemporaryRedirect:
		return hasLifetime
	}
	return false
}

// hasNonce reports a policy that lets only the scripts or styles of this one response run.
func hasNonce(header http.Header) bool {
	inPolicy := func(policy string) bool { return strings.Contains(strings.ToLower(policy), "'nonce-") }
	return slices.ContainsFunc(header["Content-Security-Policy"], inPolicy) ||
		slices.ContainsFunc(header["Content-Security-Policy-Report-Only"], inPolicy)
}
