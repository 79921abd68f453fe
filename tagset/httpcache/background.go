package httpcache

import (
	"bytes"
	"net/http"
	"slices"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/cache"
	"github.com/tagevict/tagevict/internal/cache/page"
)

// serveHit sends a stored page. It then refreshes a stale one, unless another request
// is doing so, and may audit a fresh one.
//
// The handler runs before ServeHTTP returns, because routers such as chi and gin
// give a request's state to the next request once it has. The client does not wait
// for that: it has the whole response, and is told not to reuse the connection.
func (x *exchange) serveHit(hit cache.Hit) {
	var job cache.Job
	if mayFill(x.r) {
		job = x.pages.FollowUp(x.r.Context(), x.key, hit)
	}
	if job == nil {
		x.serve(hit, "hit")
		return
	}
	b := &rebuild{Middleware: x.Middleware, next: x.next, r: x.r.Clone(x.r.Context()), outer: canonical(x.w.Header()), key: x.key, audit: !hit.Stale}
	// Without a server there is no client, and the caller has the response only
	// when ServeHTTP returns.
	detach := x.options.DetachRefresh || x.r.Context().Value(http.ServerContextKey) == nil
	defer func() { // also if outer middleware panics, since a job must be run
		if done := job(b); !detach {
			<-done
		}
	}()

	if !detach && x.r.ProtoMajor == 1 {
		x.w.Header().Set("Connection", "close")
	}
	if x.serve(hit, "hit"); !detach {
		_ = http.NewResponseController(x.w).Flush() // if it cannot, this one client waits
	}
	own := b.outer.Clone()
	hit.Value.(*response).ApplyHeader(own)
	b.late.Edits = slices.DeleteFunc(diff(own, x.sentHeader(own)), func(e page.Edit) bool { return !slices.Contains(policyHeaders, e.Name) })
}

// rebuild is the loader of a refresh or an audit. It runs the handler as a miss would,
// for a request whose client has had its answer.
type rebuild struct {
	*Middleware
	next  http.Handler
	r     *http.Request
	outer http.Header // the header before the cache added to it
	key   string
	audit bool

	// late has what outer middleware did to the response as it went out, which
	// counts for the new page as it would on a miss.
	late page.Page
}

func (b *rebuild) Run(load *cache.Load) {
	ctx, sink := load.Context(), &discarder{header: b.outer.Clone(), late: &b.late}
	x := &exchange{Middleware: b.Middleware, next: b.next, w: sink, r: b.r.WithContext(ctx), key: b.key, rebuild: b}
	switch committed := x.build(load, ""); {
	case committed || b.audit || ctx.Err() != nil:
	case sink.status >= http.StatusInternalServerError || sink.status == http.StatusTooManyRequests:
		x.warnings.refresh.Do(func() { x.warn("a page could not be refreshed", "status", sink.status) })
	default:
		// The page is gone, or may no longer be shared, so the old one is wrong.
		x.remove(tagevict.WithReason(ctx, "its refresh could not be stored"))
	}
}

// discarder is the ResponseWriter of a rebuild.
type discarder struct {
	header http.Header
	late   *page.Page
	status int
}

func (d *discarder) Header() http.Header { return d.header }

func (d *discarder) WriteHeader(status int) {
	if d.status == 0 && status >= http.StatusOK {
		d.status = status
		d.late.ApplyHeader(d.header)
	}
}

func (d *discarder) Write(p []byte) (int, error) { return len(p), nil }

// auditedHeaders describe a page's content. Others, such as Date or a request's ID, may
// differ between two builds of the same page.
var auditedHeaders = []string{"Content-Disposition", "Content-Encoding", "Content-Language", "Content-Type", "Link", "Location"}

// differ is how the audit compares two pages.
func differ(one, other any) (fields []string, differs bool) {
	a, b := one.(*response), other.(*response)
	if a.Status != b.Status {
		fields = append(fields, "status")
	}
	if !bytes.Equal(a.Body, b.Body) {
		fields = append(fields, "body")
	}
	first, second := a.ownHeader(), b.ownHeader()
	for _, name := range auditedHeaders {
		if !slices.Equal(first[name], second[name]) {
			fields = append(fields, name)
		}
	}
	return fields, len(fields) > 0
}
