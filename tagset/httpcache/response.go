package httpcache

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"net/http"
	"slices"
	"strconv"
	"time"

	"github.com/tagevict/tagevict/internal/cache"
	"github.com/tagevict/tagevict/internal/cache/page"
)

// response is a stored page. Its name is the "type" attribute of the metrics.
type response struct{ *page.Page }

type codec struct{ options *Options }

func (codec) Encode(p any) ([]byte, error) { return p.(*response).Encode(), nil }

func (c codec) Decode(data []byte) (any, error) {
	p, err := page.Decode(data)
	if err != nil {
		return nil, err
	}
	stored := &response{p}
	if p.Unchecked {
		if _, why := c.options.judge(&http.Request{}, p.Status, stored.ownHeader(), p.Built); why != "" {
			return nil, errors.New("a page of format 1 whose header does not allow it to be shared")
		}
	}
	return stored, nil
}

// newResponse completes header with what net/http would add anew each time, and
// with an ETag.
func (x *exchange) newResponse(status int, outer, header http.Header, body []byte, tags []string, f freshness) *response {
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
		suffix := `"`
		if x.behindCDN() {
			suffix = etagSuffix(tags)
		}
		header.Set("Etag", `"`+page.Digest(header.Get("Content-Type"), string(sum[:]))+suffix)
	}
	now := time.Now()
	p := &response{&page.Page{Status: status, Built: now, Age: f.age + now.Sub(f.at), Edits: diff(outer, header), Tags: tags, Body: body}}
	p.varyOn(x.r, header["Vary"])
	return p
}

// varyOn adds to the request headers that select a page that is not yet shared.
func (p *response) varyOn(r *http.Request, lines []string) {
	for _, name := range elements(lines) {
		if !slices.Contains(p.Vary, name) {
			p.Vary = append(p.Vary, name)
		}
	}
	p.Variant = page.VariantOf(r, p.Vary)
}

func (p *response) suits(r *http.Request) bool { return page.VariantOf(r, p.Vary) == p.Variant }

// ownHeader returns the page's header without that of outer middleware.
func (p *response) ownHeader() http.Header {
	header := http.Header{}
	p.ApplyHeader(header)
	return header
}

func (p *response) age() time.Duration { return p.Age + max(time.Since(p.Built), 0) }

// serve sends a page that the handler did not make for this request.
func (x *exchange) serve(hit cache.Hit, cacheStatus string) {
	p := hit.Value.(*response)
	p.ApplyHeader(x.w.Header())
	x.w.Header().Set("Age", strconv.FormatInt(int64(p.age()/time.Second), 10))
	if hit.Stale {
		cacheStatus += "; detail=stale"
	}
	if hit.Unstored {
		x.keepFromCDN() // it would take an old page for the answer to a purge
	}
	x.send(x.begin(p, cacheStatus))
}

// begin starts to send a page whose own header is already in place, and returns
// the body that is still to be sent.
func (x *exchange) begin(p *response, cacheStatus string) (body []byte) {
	w, r, header := x.w, x.r, x.w.Header()
	x.forwardTags(p.Tags)
	addCacheStatus(header, cacheStatus)
	header.Del("Content-Length")
	switch {
	case p.Status == http.StatusOK && notModified(r, header) && x.mayConfirm(p):
		writeNotModified(w)
	case p.Status == http.StatusOK && r.Method == http.MethodGet && len(r.Header["Range"]) > 0 && header.Get("Accept-Ranges") != "none":
		modified, _ := http.ParseTime(header.Get("Last-Modified"))
		http.ServeContent(w, unconditional(r.Context(), r), "", modified, bytes.NewReader(p.Body))
	default:
		if p.Status != http.StatusNoContent {
			header.Set("Content-Length", strconv.Itoa(len(p.Body)))
		}
		w.WriteHeader(p.Status)
		if r.Method != http.MethodHead {
			return p.Body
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
