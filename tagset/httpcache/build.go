package httpcache

import (
	"net/http"
	"time"

	"github.com/tagevict/tagevict/internal/cache"
)

// bytesBeforeStore is how much of a body is written before its page is stored.
// It is enough for compressing middleware to pass the header on, and fits in the
// server's buffer, so that a slow client holds up no other request.
const bytesBeforeStore = 2048

// build runs the handler, answers, and ends the load. It reports whether it gave the
// cache a page, which the fence may still have refused.
//
// The response begins before the page is stored. Outer middleware may add a
// cookie only then, to a page that holds that visitor's token.
func (x *exchange) build(load *cache.Load, cacheStatus string) (committed bool) {
	defer load.Skip() // if something panics
	fill, outer := load.Fill(), canonical(x.w.Header())
	overtaken := x.watchForPurges(fill)
	w := &writer{exchange: x, cacheStatus: cacheStatus, fill: fill, load: load, conditional: true}
	if w.run(unconditional(load.Context(), x.r)); w.load == nil {
		return false
	}

	header, f := canonical(w.held), w.freshness
	fill.Tag(x.options.ForwardTags.read(header)...)
	f.limit(fill)
	p := x.newResponse(w.status, outer, header, w.body.Bytes(), fill.Tags(), f)
	replace(x.w.Header(), header.Clone()) // the page shares its values, and outer middleware may edit them
	if overtaken() {
		x.keepFromCDN()
	}
	body := x.begin(p, cacheStatus)
	head := min(len(body), bytesBeforeStore)
	_, _ = x.w.Write(body[:head]) // even if empty: some writers keep the header until then
	committed = x.commit(load, p, f, x.sentHeader(header))
	x.send(body[head:])
	return committed
}

// commit stores the page if the header that was sent allows it. f is what the
// handler's own header said.
func (x *exchange) commit(load *cache.Load, p *response, f freshness, sent http.Header) bool {
	final, why := x.options.judge(x.r, p.Status, sent, f.at)
	if why != "" {
		x.decline(load, p.Status, why, len(p.Tags) > 0)
		return false
	}
	p.varyOn(x.r, sent["Vary"])
	if final.ttl > 0 && (f.ttl == 0 || final.ttl < f.ttl) {
		f.ttl = final.ttl
		f.limit(load.Fill())
	}
	if err := load.Commit(p, nil); err != nil {
		x.warn("a page could not be cached", "error", err)
	}
	if len(p.Tags) == 0 && load.Fill().Cacheable() {
		x.warnings.untagged.Do(func() {
			x.warn("a page has no tags, so no purge will reach it; make cached reads with the request's context")
		})
	}
	return true
}

// limit gives a page the lifetime that its header has left, if that names one.
func (f freshness) limit(fill *cache.Fill) {
	if fill.SetGrace(f.grace()); f.ttl > 0 {
		// The response has aged while its body was written.
		fill.SetTTL(max(f.ttl-time.Since(f.at).Truncate(time.Second), time.Millisecond))
	}
}

// decline ends the load of a response that is not stored, so that each request that
// waits runs the handler itself. If the page seems meant to be cached, it says why not.
func (x *exchange) decline(load *cache.Load, status int, why refusal, tagged bool) {
	if x.rebuild != nil && x.rebuild.audit && (status == http.StatusNotFound || status == http.StatusGone) {
		_ = load.Commit(nil, cache.ErrNotFound)
	}
	if load.Skip(); !tagged || why == unfit {
		return
	}
	if _, repeated := x.explained.LoadOrStore(why, true); !repeated {
		x.warn("a page was not stored, because " + string(why))
	}
}
