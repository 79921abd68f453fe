package page

import (
	"cmp"
	"crypto/sha256"
	"crypto/tls"
	"encoding/base64"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"

	"github.com/tagevict/tagevict/internal/wire"
)

// DefaultPrefix is put before the keys of this package unless the middleware has
// another Prefix.
const DefaultPrefix = "http:"

// VariantSeparator follows the key of a URL in the keys of its other variants.
const VariantSeparator = "."

// Digest hashes a list of strings so that no two lists give the same input.
func Digest(parts ...string) string {
	var input []byte
	for _, part := range parts {
		input = wire.AppendString(input, part)
	}
	sum := sha256.Sum256(input)
	return base64.RawURLEncoding.EncodeToString(sum[:18])
}

// Label starts the keys of all pages of a host and path, whatever their query.
// It is there for people, and is cut if it is long.
func Label(host string, u *url.URL) string {
	const readable = 200
	label := strings.ToLower(host) + u.EscapedPath()
	return label[:min(len(label), readable)] + "#"
}

// Key is the Label and a digest that tells URLs apart. That covers the target
// both as it was sent and as outer middleware, such as http.StripPrefix, has
// rewritten it.
func Key(r *http.Request) string {
	return Label(r.Host, r.URL) + Digest(strconv.FormatBool(r.TLS != nil), strings.ToLower(r.Host), r.RequestURI, r.URL.RequestURI())
}

// VariantKey is where to look when first, the page under Key, does not suit r.
func VariantKey(r *http.Request, first *Page) string {
	return Key(r) + VariantSeparator + Digest(strconv.FormatInt(first.Built.UnixNano(), 10), first.Variant, VariantOf(r, first.Vary))
}

// VariantOf digests what selects a page besides its URL: the request's values of the
// headers in vary, and what a proxy says of the URL that the client asked for. An
// absent header differs from an empty one.
func VariantOf(r *http.Request, vary []string) string {
	parts := forwardedURL(r.Header)
	for _, name := range vary {
		values := r.Header.Values(name)
		parts = append(append(parts, name, strconv.Itoa(len(values))), values...)
	}
	if len(parts) == 0 {
		return ""
	}
	return Digest(parts...)
}

// forwardedURL returns the parts of a URL that proxies have put into headers.
func forwardedURL(header http.Header) (parts []string) {
	for _, name := range []string{"X-Forwarded-Host", "X-Forwarded-Port", "X-Forwarded-Prefix", "X-Forwarded-Proto", "X-Forwarded-Scheme", "X-Forwarded-Ssl"} {
		for _, value := range header[name] {
			parts = append(parts, name+": "+value)
		}
	}
	for _, line := range header["Forwarded"] {
		for pair := range strings.FieldsFuncSeq(line, func(r rune) bool { return r == ';' || r == ',' }) {
			// The other names, for and by, differ from client to client.
			if pair = strings.ToLower(strings.TrimSpace(pair)); strings.HasPrefix(pair, "host=") || strings.HasPrefix(pair, "proto=") {
				parts = append(parts, pair)
			}
		}
	}
	return parts
}

// Keys returns the keys under which the page of an absolute URL may be: with and
// without TLS, which a proxy may have ended, and with its query as it is and
// normalised. The most likely comes first.
func Keys(u *url.URL) (keys []string) {
	for _, query := range []string{u.RawQuery, NormalizeQuery(u.RawQuery, "")} {
		target := &url.URL{Path: cmp.Or(u.Path, "/"), RawPath: u.RawPath, RawQuery: query}
		for _, secure := range []bool{u.Scheme == "https", u.Scheme != "https"} {
			r := &http.Request{Host: u.Host, URL: target, RequestURI: target.RequestURI()}
			if secure {
				r.TLS = &tls.ConnectionState{}
			}
			if key := Key(r); !slices.Contains(keys, key) {
				keys = append(keys, key)
			}
		}
	}
	return keys
}

// trackingParams only tell analytics where a visitor came from.
var trackingParams = []string{"utm_*", "gclid", "gbraid", "wbraid", "dclid", "fbclid", "msclkid", "mc_cid", "mc_eid"}

// NormalizeQuery sorts a query's parameters by name, and drops those for tracking
// and those in the comma-separated list ignore, where a final * matches anything. The
// values of one name keep their order, and each parameter its spelling.
func NormalizeQuery(query, ignore string) string {
	ignored := strings.FieldsFunc(ignore, func(r rune) bool { return r == ',' || r == ' ' })
	type param struct{ name, text string }
	var params []param
	for text := range strings.SplitSeq(query, "&") {
		name, _, _ := strings.Cut(text, "=")
		if decoded, err := url.QueryUnescape(name); err == nil {
			name = decoded
		}
		matches := func(pattern string) bool {
			prefix, wild := strings.CutSuffix(pattern, "*")
			return name == pattern || wild && strings.HasPrefix(name, prefix)
		}
		if text != "" && !slices.ContainsFunc(trackingParams, matches) && !slices.ContainsFunc(ignored, matches) {
			params = append(params, param{name, text})
		}
	}
	slices.SortStableFunc(params, func(a, b param) int { return strings.Compare(a.name, b.name) })
	texts := make([]string, len(params))
	for i, p := range params {
		texts[i] = p.text
	}
	return strings.Join(texts, "&")
}
