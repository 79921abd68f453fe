package httpcache

import (
	"context"
	"crypto/sha256"
	"encoding/base64"
	"net/http"
	"strconv"
	"strings"
)

// bypasses reports a GET or HEAD that may neither use nor fill the cache.
func bypasses(r *http.Request, allowCookies bool) bool {
	has := func(name string) bool { return len(r.Header[name]) > 0 }
	return has("Authorization") || has("Cookie") && !allowCookies || has("Upgrade") ||
		has("If-Match") || has("If-Unmodified-Since") || // only an origin may evaluate them
		r.ContentLength != 0 // a body is no part of the key
}

// mayFill is false for a request that may use the cache but not fill it. HEAD and
// Range are not widened to a whole GET, whose body may be huge or endless.
func mayFill(r *http.Request) bool {
	_, noStore := directives(r.Header)["no-store"]
	return r.Method == http.MethodGet && len(r.Header["Range"]) == 0 && !noStore
}

// unconditional returns the request that makes a handler send the whole page. It
// has headers of its own, since those of r must still select the variant.
func unconditional(ctx context.Context, r *http.Request) *http.Request {
	r = r.Clone(ctx)
	r.Header.Del("If-None-Match")
	r.Header.Del("If-Modified-Since")
	return r
}

// digest hashes a list of strings so that no two lists give the same input.
func digest(parts ...string) string {
	var input []byte
	for _, part := range parts {
		input = appendString(input, part)
	}
	sum := sha256.Sum256(input)
	return base64.RawURLEncoding.EncodeToString(sum[:18])
}

// pageKey starts with the host and path, for people, and ends with the digest
// that tells URLs apart. That covers the target both as it was sent and as outer
// middleware, such as http.StripPrefix, has rewritten it.
func pageKey(r *http.Request) string {
	const readable = 200
	host := strings.ToLower(r.Host)
	label := host + r.URL.EscapedPath()
	return label[:min(len(label), readable)] + "#" + digest(strconv.FormatBool(r.TLS != nil), host, r.RequestURI, r.URL.RequestURI())
}

// variantKey is where to look when first does not suit r.
func variantKey(r *http.Request, first *response) string {
	return pageKey(r) + "." + digest(strconv.FormatInt(first.built.UnixNano(), 10), first.variant, variantOf(r, first.vary))
}

// variantOf digests the request's values of the named headers. An absent header
// differs from an empty one.
func variantOf(r *http.Request, vary []string) string {
	if len(vary) == 0 {
		return ""
	}
	var parts []string
	for _, name := range vary {
		values := r.Header.Values(name)
		parts = append(append(parts, name, strconv.Itoa(len(values))), values...)
	}
	return digest(parts...)
}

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
