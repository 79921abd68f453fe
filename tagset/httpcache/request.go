package httpcache

import (
	"context"
	"net/http"
	"slices"
	"strings"

	"github.com/tagevict/tagevict/internal/cache/page"
)

// bypasses reports a GET or HEAD that may neither use nor fill the cache.
func (o *Options) bypasses(r *http.Request) bool {
	has := func(name string) bool { return len(r.Header[name]) > 0 }
	return has("Authorization") || has("Cookie") && !o.AllowCookies || has("Upgrade") ||
		has("If-Match") || has("If-Unmodified-Since") || // only an origin may evaluate them
		r.ContentLength != 0 || // a body is no part of the key
		o.TTL != 0 && !o.RequireLifetime && hasCredentials(r, nil) // a page may then be stored without its handler's word
}

// hasCredentials reports a client certificate, or a header that says who is asking
// and is not one of except.
func hasCredentials(r *http.Request, except []string) bool {
	for name := range r.Header {
		if namesCredential(name) && !slices.ContainsFunc(except, func(other string) bool { return strings.EqualFold(other, name) }) {
			return true
		}
	}
	return r.TLS != nil && len(r.TLS.PeerCertificates) > 0
}

// namesCredential goes by the words in a header's name, since each API gateway and
// authenticating proxy has names of its own.
func namesCredential(name string) bool {
	name = strings.ToLower(name)
	if strings.HasSuffix(name, "user-agent") || name == "sec-fetch-user" {
		return false
	}
	for word := range strings.FieldsFuncSeq(name, func(r rune) bool { return r == '-' || r == '_' }) {
		switch word {
		case "auth", "authorization", "authenticated", "authentication", "authentik", "webauth", "oidc", "pomerium",
			"key", "apikey", "token", "jwt", "secret", "password", "credential", "session", "signature",
			"user", "userid", "username", "userinfo", "email", "groups", "roles", "claim", "claims",
			"principal", "identity", "consumer", "tenant", "cert", "clientcert", "certificate", "mtls", "dn":
			return true
		}
	}
	return false
}

// mayFill is false for a request that may use the cache but not fill it. HEAD and
// Range are not widened to a whole GET, whose body may be huge or endless.
func mayFill(r *http.Request) bool {
	return r.Method == http.MethodGet && len(r.Header["Range"]) == 0 && !directivesOf(r.Header["Cache-Control"]).has("no-store")
}

// normalized returns the request whose URL names the page, and which the handler
// gets: what is no part of the key must not find its way into a shared page.
func (o *Options) normalized(r *http.Request) *http.Request {
	if !o.NormalizeQuery {
		return r
	}
	r = r.WithContext(r.Context()) // a shallow copy
	u := *r.URL
	u.RawQuery, u.ForceQuery = page.NormalizeQuery(u.RawQuery, o.IgnoreParams), false
	r.URL, r.Form = &u, nil
	// This differs from the URL if outer middleware has rewritten that.
	path, query, _ := strings.Cut(r.RequestURI, "?")
	if r.RequestURI, query = path, page.NormalizeQuery(query, o.IgnoreParams); query != "" {
		r.RequestURI += "?" + query
	}
	return r
}

// unconditional returns the request that makes a handler send the whole page. It
// has headers of its own, since those of r must still select the variant.
func unconditional(ctx context.Context, r *http.Request) *http.Request {
	r = r.Clone(ctx)
	r.Header.Del("If-None-Match")
	r.Header.Del("If-Modified-Since")
	return r
}

// keepPattern passes on the route that a ServeMux has left in a copy of r. Outer
// middleware looks for it in r.
func keepPattern(r, copied *http.Request) { r.Pattern = copied.Pattern }

// notModified evaluates the request's validators against a response's header.
func notModified(r *http.Request, header http.Header) bool {
	if tags := r.Header["If-None-Match"]; len(tags) > 0 {
		current := strings.TrimPrefix(header.Get("Etag"), "W/")
		for _, tag := range elements(tags) {
			if tag == "*" || strings.TrimPrefix(tag, "W/") == current {
				return true
			}
		}
		return false
	}
	since, err := http.ParseTime(r.Header.Get("If-Modified-Since"))
	if err != nil {
		return false
	}
	modified, err := http.ParseTime(header.Get("Last-Modified"))
	return err == nil && !modified.After(since)
}
