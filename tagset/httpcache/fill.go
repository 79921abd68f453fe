package httpcache

import (
	"net/http"
	"reflect"
	"time"
)

// bytesBeforeStore is how much of a body is written before its page is stored.
// It is enough for compressing middleware to pass the header on, and fits in the
// server's buffer, so that a slow client holds up no other request.
const bytesBeforeStore = 2048

// fill runs the handler, answers, and stores the response if that is allowed.
//
// The response begins before the page is stored. Outer middleware may add a
// cookie only then, to a page that holds that visitor's token.
func (x *exchange) fill(turn *turn, cacheStatus string) {
	w := &writer{exchange: x, cacheStatus: cacheStatus, fill: turn.fill, turn: turn, outer: canonical(x.w.Header()), conditional: true}
	defer turn.cancel()
	var canary canary
	if turn.fill.Cacheable() && x.options.ForwardTags != "" {
		canary = x.newCanary(turn.key)
		defer canary.release()
	}
	defer w.close()
	if x.run(w, unconditional(turn.ctx, x.r)); w.turn == nil {
		return
	}

	header := canonical(w.held)
	turn.fill.Tag(x.options.ForwardTags.read(header)...)
	p := x.newResponse(w.status, w.outer, header, w.body, turn.fill.Tags(), w.freshness)
	replace(x.w.Header(), header.Clone()) // the page shares its values, and outer middleware may edit them
	if x.cdnMayKeep() && (!turn.fill.Cacheable() || canary.overtaken(p.Tags)) {
		x.keepFromCDN()
	}
	body := x.begin(p, cacheStatus)
	head := min(len(body), bytesBeforeStore)
	_, _ = x.w.Write(body[:head]) // even if empty: some writers keep the header until then
	w.turn = nil
	x.endTurn(turn, p, w.freshness, x.sentHeader(header))
	x.send(body[head:])
}

// endTurn stores the page if the header that was sent allows it. f is what the
// handler's own header said.
func (x *exchange) endTurn(turn *turn, p *response, f freshness, sent http.Header) {
	final, why := x.options.judge(x.r, p.Status, sent, f.at)
	if why == "" && len(p.Tags) == 0 && hidesContext(x.next) {
		x.explain(tagsLost)
		why = unfit
	}
	if why != "" {
		if len(p.Tags) > 0 {
			x.explain(why)
		}
		turn.decline()
		return
	}
	p.varyOn(x.r, sent["Vary"])
	if final.ttl > 0 && (f.ttl == 0 || final.ttl < f.ttl) {
		f.ttl = final.ttl
	}
	if f.ttl > 0 {
		// The response has aged while its body was written.
		turn.fill.SetTTL(max(f.ttl-time.Since(f.at).Truncate(time.Second), time.Millisecond))
	}
	if err := turn.store(p, f.grace()); err != nil && x.r.Context().Err() == nil {
		x.options.Logger.WarnContext(x.r.Context(), "tagevict: a page could not be cached", "path", x.r.URL.Path, "error", err)
	}
	if len(p.Tags) == 0 && turn.fill.Cacheable() {
		x.warnings.untagged.Do(func() {
			x.options.Logger.WarnContext(x.r.Context(), "tagevict: a page has no tags, so no purge will reach it; "+
				"make cached reads with the request's context", "path", x.r.URL.Path)
		})
	}
}

// hidesContext reports a gin router whose *gin.Context does not pass on the request's
// context, as is its default. Cached reads that are given one add no tags to the page.
func hidesContext(next http.Handler) bool {
	router := reflect.Indirect(reflect.ValueOf(next))
	if router.Kind() != reflect.Struct || router.Type().PkgPath() != "github.com/gin-gonic/gin" {
		return false
	}
	fallback := router.FieldByName("ContextWithFallback")
	return fallback.IsValid() && fallback.IsZero()
}

// explain logs why a page was not stored, once for each reason.
func (x *exchange) explain(why refusal) {
	if _, repeated := x.explained.LoadOrStore(why, true); !repeated && why != unfit {
		x.options.Logger.WarnContext(x.r.Context(), "tagevict: a page was not stored, because "+string(why), "path", x.r.URL.Path)
	}
}
