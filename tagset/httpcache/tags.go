package httpcache

import (
	"maps"
	"net/http"
	"slices"
	"strings"
)

// TagHeader names a response header that lists tags.
type TagHeader string

// The headers that handlers may set, and that CDNs read.
const (
	SurrogateKey TagHeader = "Surrogate-Key" // separated by spaces, as Fastly reads them
	CacheTag     TagHeader = "Cache-Tag"     // separated by commas, as Cloudflare reads them
)

// maxTagHeader is the size past which CDNs ignore tags.
const maxTagHeader = 16_000

// headerTags returns the tags that a header names.
func headerTags(header http.Header) (tags []string) {
	for name, lines := range header {
		var separators string
		switch TagHeader(http.CanonicalHeaderKey(name)) {
		case SurrogateKey:
			separators = " \t"
		case CacheTag:
			separators = ","
		default:
			continue
		}
		for _, line := range lines {
			for tag := range strings.FieldsFuncSeq(line, func(r rune) bool { return strings.ContainsRune(separators, r) }) {
				if tag = strings.Trim(tag, " \t"); tag != "" {
					tags = append(tags, tag)
				}
			}
		}
	}
	return tags
}

// forward takes all tags out of header, and writes the given ones into h unless
// that is empty.
func (h TagHeader) forward(header http.Header, tags []string) {
	maps.DeleteFunc(header, func(name string, _ []string) bool {
		return strings.EqualFold(name, string(SurrogateKey)) || strings.EqualFold(name, string(CacheTag))
	})
	if h == "" {
		return
	}
	separator := ' '
	if h == CacheTag {
		separator = ','
	}
	unsafe := func(r rune) bool { return r <= ' ' || r > '~' || r == separator }
	var line strings.Builder
	for _, tag := range slices.Compact(slices.Sorted(slices.Values(tags))) {
		if tag == "" || len(tag) > 1024 || strings.ContainsFunc(tag, unsafe) || line.Len()+len(tag) >= maxTagHeader {
			keepFromCDN(header) // it could not purge the page by this tag
			continue
		}
		if line.Len() > 0 {
			line.WriteRune(separator)
		}
		line.WriteString(tag)
	}
	if line.Len() > 0 {
		header.Set(string(h), line.String())
	}
}

// keepFromCDN asks a CDN not to store a response. Browsers still may.
func keepFromCDN(header http.Header) {
	header.Set("Cdn-Cache-Control", "no-store")
	header.Set("Surrogate-Control", "no-store, max-age=0")
}
