package httpcache

import (
	"bytes"
	"crypto/sha256"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"time"
)

// response is a stored page. Requests share it, so nothing changes it.
type response struct {
	status int
	built  time.Time     // when its handler had finished
	age    time.Duration // how old it was by then

	vary    []string // the request headers that select it
	variant string   // the digest of their values

	edits []edit
	tags  []string
	body  []byte
}

// newResponse completes header with what net/http would add anew each time, and
// with an ETag.
func newResponse(r *http.Request, status int, outer, header http.Header, body []byte, tags []string, f freshness) *response {
	if _, ok := header["Date"]; !ok {
		header.Set("Date", f.at.UTC().Format(http.TimeFormat))
	}
	if _, ok := header["Content-Type"]; !ok {
		header["Content-Type"] = nil // keeps http.ServeContent from guessing
		if len(body) > 0 && header.Get("Content-Encoding") == "" {
			header.Set("Content-Type", http.DetectContentType(body))
		}
	}
	if _, ok := header["Etag"]; !ok && status == http.StatusOK {
		sum := sha256.Sum256(body)
		header.Set("Etag", `"`+digest(header.Get("Content-Type"), string(sum[:]))+`"`)
	}
	now := time.Now()
	page := &response{status: status, built: now, age: f.age + now.Sub(f.at), edits: diff(outer, header), tags: tags, body: body}
	page.varyOn(r, header["Vary"])
	return page
}

// varyOn adds to the request headers that select a page that is not yet shared.
func (p *response) varyOn(r *http.Request, lines []string) {
	for _, name := range elements(lines) {
		if !slices.Contains(p.vary, name) {
			p.vary = append(p.vary, name)
		}
	}
	p.variant = variantOf(r, p.vary)
}

func (p *response) suits(r *http.Request) bool { return variantOf(r, p.vary) == p.variant }

func (p *response) applyHeader(header http.Header) {
	for i := range p.edits {
		p.edits[i].apply(header)
	}
}

// begin starts to send a page whose own header is already in place, and returns
// the body that is still to be sent.
func (x *exchange) begin(page *response, cacheStatus string) (body []byte) {
	w, r, header := x.w, x.r, x.w.Header()
	x.options.ForwardTags.forward(header, page.tags)
	report(header, cacheStatus)
	// Age says that the handler did not make the response for this request.
	if cacheStatus == "hit" || strings.HasSuffix(cacheStatus, "collapsed") {
		age := page.age + max(time.Since(page.built), 0)
		header.Set("Age", strconv.FormatInt(int64(age/time.Second), 10))
	}
	header.Del("Content-Length")
	switch {
	case page.status == http.StatusOK && notModified(r, header):
		writeNotModified(w)
	case page.status == http.StatusOK && r.Method == http.MethodGet && len(r.Header["Range"]) > 0 && header.Get("Accept-Ranges") != "none":
		modified, _ := http.ParseTime(header.Get("Last-Modified"))
		http.ServeContent(w, r, "", modified, bytes.NewReader(page.body))
	default:
		if page.status != http.StatusNoContent {
			header.Set("Content-Length", strconv.Itoa(len(page.body)))
		}
		w.WriteHeader(page.status)
		if r.Method != http.MethodHead {
			return page.body
		}
	}
	return nil
}

func (x *exchange) send(body []byte) {
	if len(body) > 0 {
		_, _ = x.w.Write(body) // a client that has gone needs no report
	}
}

func writeNotModified(w http.ResponseWriter) {
	for _, name := range []string{"Content-Type", "Content-Length", "Content-Encoding", "Trailer"} {
		w.Header().Del(name)
	}
	w.WriteHeader(http.StatusNotModified)
}
