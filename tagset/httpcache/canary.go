package httpcache

import (
	"time"

	"github.com/tagevict/tagevict"
)

const (
	// canarySuffix follows the key of a page in that of its canary.
	canarySuffix = "?"

	// canaryLease is the longest build that a canary can vouch for.
	canaryLease = time.Minute
)

// canary finds out whether a purge came while a page was built. A CDN must be
// told so in the header, which goes out before the page is offered to the fence.
// So an empty entry with the page's tags is offered first, and expires at once.
//
// The zero canary has seen no purge.
type canary struct {
	x      *exchange
	ticket tagevict.Ticket // zero if none could be had, or once it is used
}

// newCanary is called before the handler, by the holder of the page's lease.
func (x *exchange) newCanary(key string) canary {
	ctx, cancel := x.storeContext()
	defer cancel()
	c := canary{x: x}
	result, err := x.store.Lease(ctx, tagevict.LeaseRequest{Acquire: []string{x.options.Prefix + key + canarySuffix}, Force: true, TTL: canaryLease})
	if err == nil {
		c.ticket = result.Leases[0].Ticket
	}
	return c
}

// overtaken reports whether one of the tags may have been purged, or the page
// cleared or changed.
func (c *canary) overtaken(tags []string) bool {
	if c.x == nil {
		return false
	}
	if c.ticket == (tagevict.Ticket{}) {
		return true
	}
	ctx, cancel := c.x.storeContext()
	defer cancel()
	empty := tagevict.Entry{Key: c.ticket.Key, Absent: true, Tags: tags, TTL: time.Millisecond, Ticket: c.ticket}
	result, err := c.x.store.Write(ctx, tagevict.WriteRequest{Entries: []tagevict.Entry{empty}})
	if err != nil {
		return true
	}
	c.ticket = tagevict.Ticket{}
	return !result.Writes[0].Stored
}

// release gives up a lease that was not used. If that fails, it lapses.
func (c *canary) release() {
	if c.ticket == (tagevict.Ticket{}) {
		return
	}
	ctx, cancel := c.x.storeContext()
	defer cancel()
	_, _ = c.x.store.Lease(ctx, tagevict.LeaseRequest{Release: []tagevict.Ticket{c.ticket}})
}
