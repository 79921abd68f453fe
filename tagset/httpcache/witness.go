package httpcache

import (
	"time"

	"github.com/tagevict/tagevict"
)

const (
	// witnessSuffix follows the key of a page in that of its stand-in.
	witnessSuffix = "?"

	// witnessLease is the longest build that a witness can vouch for.
	witnessLease = time.Minute
)

// witness finds out whether a purge came while a page was built. A CDN must be
// told so in the header, which goes out before the page itself meets the fence.
// So a stand-in does: an empty entry with the page's tags, that expires at once.
//
// The zero witness has seen no purge.
type witness struct {
	x      *exchange
	ticket tagevict.Ticket // zero if none could be had, or once it is used
}

// newWitness is called before the handler, by the holder of the page's lease.
func (x *exchange) newWitness(key string) witness {
	ctx, cancel := x.storeContext()
	defer cancel()
	w := witness{x: x}
	result, err := x.store.Lease(ctx, tagevict.LeaseRequest{Acquire: []string{x.options.Prefix + key + witnessSuffix}, Force: true, TTL: witnessLease})
	if err == nil {
		w.ticket = result.Leases[0].Ticket
	}
	return w
}

// overtaken reports whether one of the tags may have been purged, or the page
// cleared or changed.
func (w *witness) overtaken(tags []string) bool {
	if w.x == nil {
		return false
	}
	if w.ticket == (tagevict.Ticket{}) {
		return true
	}
	ctx, cancel := w.x.storeContext()
	defer cancel()
	standIn := tagevict.Entry{Key: w.ticket.Key, Absent: true, Tags: tags, TTL: time.Millisecond, Ticket: w.ticket}
	result, err := w.x.store.Write(ctx, tagevict.WriteRequest{Entries: []tagevict.Entry{standIn}})
	if err != nil {
		return true
	}
	w.ticket = tagevict.Ticket{}
	return !result.Writes[0].Stored
}

// release gives up a lease that was not used. If that fails, it lapses.
func (w *witness) release() {
	if w.ticket == (tagevict.Ticket{}) {
		return
	}
	ctx, cancel := w.x.storeContext()
	defer cancel()
	_, _ = w.x.store.Lease(ctx, tagevict.LeaseRequest{Release: []tagevict.Ticket{w.ticket}})
}
