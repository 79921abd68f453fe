package httpcache

import (
	"bufio"
	"bytes"
	"context"
	"io"
	"net"
	"net/http"
	"strconv"
	"time"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/cache"
)

// writer is the ResponseWriter that a handler gets. While it has a load, it holds
// the response back. As soon as that proves unfit to store, it ends the load,
// sends what it holds and passes the rest through.
//
// It has every optional method, whatever the writer beneath has: if one were
// missing, http.ResponseController would unwrap it and flush past what it holds.
type writer struct {
	*exchange
	cacheStatus string
	fill        *cache.Fill // collects tags; may be nil
	load        *cache.Load
	conditional bool // the request's validators were kept from the handler

	status    int         // 0 until the handler has written its header
	held      http.Header // the header as it was then
	freshness freshness
	body      bytes.Buffer

	discard  bool // the client was sent 304, or a stale page
	hijacked bool
}

// run calls the handler with w.r or a copy of it. Afterwards w still has its load only
// for a response that is known to be whole.
func (w *writer) run(r *http.Request) {
	if r != w.r {
		defer keepPattern(w.r, r)
	}
	panicked := true
	defer func() {
		// What was held back is dropped, so that whoever recovers can still send an error.
		if panicked {
			w.options.ForwardTags.strip(w.w.Header())
		}
	}()
	w.next.ServeHTTP(w, r)
	panicked = false
	w.WriteHeader(http.StatusOK)
	declared := w.declaredLength()
	// A handler whose request has ended may have stopped half-way.
	if w.load != nil && (w.r.Context().Err() != nil || hasTrailers(w.w.Header()) || declared >= 0 && declared != int64(w.body.Len())) {
		_ = w.stopHolding(unfit)
	}
}

func (w *writer) Header() http.Header { return w.w.Header() }

func (w *writer) WriteHeader(status int) {
	switch {
	case w.hijacked:
	case w.status != 0:
		if status >= http.StatusBadRequest { // the handler has failed half-way
			_ = w.stopHolding(unfit)
		}
	case status >= 100 && status < 200 && status != http.StatusSwitchingProtocols:
		header := w.w.Header().Clone()
		w.options.ForwardTags.strip(w.w.Header())
		w.w.WriteHeader(status)
		replace(w.w.Header(), header)
	case w.fallBack(status):
	case w.load == nil:
		w.status = status
		w.sendHeader()
	default:
		w.status, w.held = status, w.w.Header().Clone()
		var why refusal
		if w.freshness, why = w.options.judge(w.r, status, canonical(w.held), time.Now()); why != "" {
			_ = w.stopHolding(why)
		} else if w.declaredLength() > w.options.MaxBodyBytes {
			_ = w.stopHolding(tooLarge)
		}
	}
}

// fallBack sends a stale page in place of an error, and reports whether it did.
func (w *writer) fallBack(status int) bool {
	hit, ok := w.fallback(status)
	if ok {
		_ = w.stopHolding(unfit) // nothing is held yet
		w.status, w.discard = status, true
		replace(w.w.Header(), w.fallbackHeader)
		w.serve(hit, "fwd=stale; fwd-status="+strconv.Itoa(status))
	}
	return ok
}

// declaredLength returns the held Content-Length, or -1.
func (w *writer) declaredLength() int64 {
	n, err := strconv.ParseInt(w.held.Get("Content-Length"), 10, 64)
	if err != nil {
		return -1
	}
	return n
}

// sendHeader begins a response that is not stored.
func (w *writer) sendHeader() {
	if w.unsafe && w.status >= 200 && w.status < 400 {
		// RFC 9111, section 4.4, asks for this. The client cannot yet ask for the page again.
		w.remove(tagevict.WithReason(w.r.Context(), w.r.Method+" to its URL"))
	}
	header := w.w.Header()
	w.forwardTags(append(w.options.ForwardTags.read(header), w.fill.Tags()...))
	w.keepFromCDN() // a purge may have overtaken it, and reached the CDN already
	addCacheStatus(header, w.cacheStatus)
	if w.discard = w.conditional && w.status == http.StatusOK && !w.keptFromCDN && notModified(w.r, canonical(header)); w.discard {
		writeNotModified(w.w)
		return
	}
	w.w.WriteHeader(w.status)
}

// stopHolding ends the load and sends what was held back.
func (w *writer) stopHolding(why refusal) error {
	if w.load == nil {
		return nil
	}
	w.decline(w.load, w.status, why, len(w.fill.Tags())+len(w.options.ForwardTags.read(w.held)) > 0)
	if w.load = nil; w.status == 0 {
		return nil
	}
	// What the handler has put in the map since WriteHeader are trailers.
	header := w.w.Header()
	later := header.Clone()
	replace(header, w.held)
	w.sendHeader()
	for name, values := range later {
		if isTrailer(name, w.held) {
			header[name] = values
		}
	}
	body := w.body.Bytes()
	if w.body = (bytes.Buffer{}); len(body) == 0 || w.discard {
		return nil
	}
	_, err := w.w.Write(body)
	return err
}

func (w *writer) Write(p []byte) (int, error) {
	w.WriteHeader(http.StatusOK)
	if w.load != nil && w.status == http.StatusNoContent {
		return 0, http.ErrBodyNotAllowed
	}
	if w.load != nil && int64(w.body.Len()+len(p)) <= w.options.MaxBodyBytes {
		return w.body.Write(p)
	}
	if err := w.stopHolding(tooLarge); err != nil {
		return 0, err
	}
	if w.discard {
		return len(p), nil
	}
	return w.w.Write(p)
}

// ReadFrom keeps sendfile working for files that pass through.
func (w *writer) ReadFrom(r io.Reader) (int64, error) {
	if w.load == nil && w.status != 0 {
		if w.discard {
			return 0, nil
		}
		return io.Copy(w.w, r)
	}
	return io.Copy(struct{ io.Writer }{w}, r)
}

func (w *writer) Flush() { _ = w.FlushError() }

func (w *writer) FlushError() error {
	if w.hijacked {
		return http.ErrHijacked
	}
	w.WriteHeader(http.StatusOK)
	if err := w.stopHolding(streamed); err != nil {
		return err
	}
	return http.NewResponseController(w.w).Flush()
}

func (w *writer) Hijack() (net.Conn, *bufio.ReadWriter, error) {
	if err := w.stopHolding(unfit); err != nil {
		return nil, nil, err
	}
	conn, buffered, err := http.NewResponseController(w.w).Hijack()
	w.hijacked = w.hijacked || err == nil
	return conn, buffered, err
}

// CloseNotify is for routers that still assert http.CloseNotifier.
func (w *writer) CloseNotify() <-chan bool {
	gone := make(chan bool, 1)
	context.AfterFunc(w.r.Context(), func() { gone <- true })
	return gone
}

// Unwrap lets http.ResponseController set deadlines.
func (w *writer) Unwrap() http.ResponseWriter { return w.w }
