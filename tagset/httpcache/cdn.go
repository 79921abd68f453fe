package httpcache

import (
	"maps"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/tagevict/tagevict/internal/cache"
	"github.com/tagevict/tagevict/internal/cache/page"
	"github.com/tagevict/tagevict/internal/store"
)

// behindCDN reports whether there is a CDN, and a request whose response it could store.
func (x *exchange) behindCDN() bool {
	return x.options.ForwardTags != "" && (x.r.Method == http.MethodGet || x.r.Method == http.MethodHead)
}

// keepFromCDN asks a CDN, if there is one, not to store the response. Browsers still may.
func (x *exchange) keepFromCDN() {
	if !x.behindCDN() {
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
	return !x.behindCDN() ||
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

// watchForPurges is called before the handler. Its result reports whether a CDN must
// not keep the page, because a purge may have come since, and reached the CDN already.
//
// The header must say so, and goes out before the page is offered to the fence. So an
// empty entry with the page's tags is offered first, and expires at once.
func (x *exchange) watchForPurges(fill *cache.Fill) (overtaken func() bool) {
	if !x.behindCDN() || x.rebuild != nil {
		return func() bool { return false }
	}
	ctx, backend, pageKey := x.r.Context(), x.store.Backend(), x.options.Prefix+x.key
	probe := store.Entry{Key: pageKey + "?", Absent: true, Fill: true, TTL: time.Millisecond}
	if fill.Cacheable() { // it is not while the store is down
		if found, err := backend.Lookup(ctx, store.Query{Keys: []string{probe.Key}, Tickets: true, Optional: true}); err == nil {
			probe.Ticket = found[0].Ticket
		}
	}
	return func() bool {
		if probe.Ticket == (store.Ticket{}) || !fill.Cacheable() {
			return true
		}
		probe.Tags = append(fill.AllTags(), store.KeyTag(pageKey)) // a POST deletes that key
		verdicts, err := backend.Write(ctx, []store.Entry{probe})
		return err != nil || verdicts[0] != store.Stored
	}
}
