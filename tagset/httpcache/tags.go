package httpcache

import (
	"maps"
	"net/http"
	"slices"
	"strings"

	"github.com/tagevict/tagevict/internal/cache/page"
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

// cdnMayKeep reports whether there is a CDN, and a request whose response it could store.
func (x *exchange) cdnMayKeep() bool {
	return x.options.ForwardTags != "" && (x.r.Method == http.MethodGet || x.r.Method == http.MethodHead)
}

// keepFromCDN asks a CDN, if there is one, not to store the response. Browsers still may.
func (x *exchange) keepFromCDN() {
	if !x.cdnMayKeep() {
		return
	}
	x.keptFromCDN = true
	header := x.w.Header()
	// Cloudflare obeys its own header alone if that is present.
	maps.DeleteFunc(header, func(name string, _ []string) bool {
		name = http.CanonicalHeaderKey(name)
		return name == "Cloudflare-Cdn-Cache-Control" || slices.Contains(cdnHeaders, name)
	})
	for name, value := range cdnNoStore {
		header.Set(name, value)
	}
}

var cdnNoStore = map[string]string{
	"Cdn-Cache-Control": "no-store",
	// Whatever no-store says, Fastly takes each of these from Cache-Control if it is missing here.
	"Surrogate-Control": "no-store, max-age=0, stale-while-revalidate=0, stale-if-error=0",
}

// etagSuffix ends the ETag of a page with these tags.
func etagSuffix(tags []string) string { return "." + page.Digest(tags...) + `"` }

// mayConfirm reports whether a 304 may stand for the page. A CDN that gets one keeps
// its copy, and may keep that copy's tags, so only an ETag that covers them will do.
func (x *exchange) mayConfirm(p *response) bool {
	return !x.cdnMayKeep() ||
		!x.keptFromCDN && len(x.r.Header["If-None-Match"]) > 0 && strings.HasSuffix(x.w.Header().Get("Etag"), etagSuffix(p.Tags))
}

// sentHeader returns the header as it went out, with what outer middleware did to
// it. What keepFromCDN wrote is meant for CDNs alone, so it gives way to own.
func (x *exchange) sentHeader(own http.Header) http.Header {
	sent := canonical(x.w.Header())
	for name, value := range cdnNoStore {
		if x.keptFromCDN && slices.Equal(sent[name], []string{value}) {
			if delete(sent, name); own[name] != nil {
				sent[name] = own[name]
			}
		}
	}
	return sent
}
