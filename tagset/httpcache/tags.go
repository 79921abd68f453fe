package httpcache

import (
	"maps"
	"net/http"
	"strings"

	"github.com/tagevict/tagevict/internal/limits"
)

// TagHeader names a response header that lists tags.
type TagHeader string

// The headers that handlers may set, and that CDNs read.
const (
	SurrogateKey TagHeader = "Surrogate-Key" // separated by spaces, as Fastly reads them
	CacheTag     TagHeader = "Cache-Tag"     // separated by commas, as Cloudflare reads them
	XKey         TagHeader = "Xkey"          // separated by spaces or commas, as Varnish's xkey module reads them
)

// separators has the characters that end a tag in each header. The first is written.
var separators = map[TagHeader]string{SurrogateKey: " \t", CacheTag: ",", XKey: " \t,"}

// separatorsOf returns "" unless name is a header of tags when h is forwarded.
// An xkey that is not forwarded is the application's own business.
func (h TagHeader) separatorsOf(name string) string {
	header := TagHeader(http.CanonicalHeaderKey(name))
	if header == XKey && h != XKey {
		return ""
	}
	return separators[header]
}

// read returns the tags that a header names.
func (h TagHeader) read(header http.Header) (tags []string) {
	for name, lines := range header {
		ends := h.separatorsOf(name)
		if ends == "" {
			continue
		}
		for _, line := range lines {
			for tag := range strings.FieldsFuncSeq(line, func(r rune) bool { return strings.ContainsRune(ends, r) }) {
				if tag = strings.Trim(tag, " \t"); tag != "" {
					tags = append(tags, tag)
				}
			}
		}
	}
	return tags
}

// strip takes all tags out of a header.
func (h TagHeader) strip(header http.Header) {
	maps.DeleteFunc(header, func(name string, _ []string) bool { return h.separatorsOf(name) != "" })
}

// forwardTags takes all tags out of the response's header, and writes the given
// ones into that of ForwardTags, if there is one.
func (x *exchange) forwardTags(tags []string) {
	h := x.options.ForwardTags
	if h.strip(x.w.Header()); h == "" {
		return
	}
	ends := separators[h]
	unsafe := func(r rune) bool { return r <= ' ' || r > '~' || strings.ContainsRune(ends, r) }
	var sent []string
	size, complete := -1, true // the first tag has no separator
	for _, tag := range limits.Distinct(tags) {
		if limits.Tags(tag) != nil || strings.ContainsFunc(tag, unsafe) || size+1+len(tag) > x.options.MaxTagBytes {
			complete = false
			continue
		}
		sent, size = append(sent, tag), size+1+len(tag)
	}
	if len(sent) > 0 {
		x.w.Header().Set(string(h), strings.Join(sent, ends[:1]))
	}
	if !complete {
		x.keepFromCDN() // it could not purge the page by each of its tags
	}
}
