package storetest

import (
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/tagevict/tagevict"
)

var leaseCases = map[string]func(*rig){
	"one of many callers gets the lease": func(r *rig) {
		stores := []Store{r.store, r.peer().store}
		var holders atomic.Int32
		var wg sync.WaitGroup
		for i := range 20 {
			wg.Go(func() {
				result, err := stores[i%2].Lease(r.Context(), tagevict.LeaseRequest{Acquire: []string{"k"}, TTL: long})
				if err != nil {
					r.Error(err)
				} else if granted(result.Leases[0]) {
					holders.Add(1)
				}
			})
		}
		wg.Wait()
		if n := holders.Load(); n != 1 {
			r.Fatalf("%d callers hold the lease", n)
		}
		r.gone("k")
	},
	"Lease answers each key with a hit, a ticket or neither": func(r *rig) {
		r.set("purged", "b")
		r.purge(1, "b")
		r.set("fresh", "a")
		r.peer().wantLease("busy")
		l := r.lease(tagevict.LeaseRequest{Acquire: []string{"fresh", "purged", "busy"}, TTL: long})
		if hit := l[0].Hit; granted(l[0]) || string(hit.Value) != "fresh" || !slices.Equal(hit.Tags, []string{"a"}) || hit.TTL < long-patience ||
			l[1].Ticket.Key != "purged" || l[1].Hit.Found || granted(l[2]) || l[2].Hit.Found {
			r.Fatalf("got %+v", l)
		}
	},
	"Force leases a fresh key, to one caller": func(r *rig) {
		r.set("k")
		force := tagevict.LeaseRequest{Acquire: []string{"k"}, Force: true, TTL: long}
		first, second := r.lease(force)[0], r.lease(force)[0]
		if !granted(first) || granted(second) || !first.Hit.Found || !second.Hit.Found {
			r.Fatalf("got %+v, then %+v", first, second)
		}
		r.present("k")
		r.wantTTL("k", long)
		r.wantAdmitted(first.Ticket)
		if !granted(r.lease(force)[0]) {
			r.Fatal("a stored fill did not end its lease")
		}
	},
	"a released lease can be taken at once": func(r *rig) {
		old := r.wantLease("k")
		r.lease(tagevict.LeaseRequest{Release: []tagevict.Ticket{old}})
		r.lease(tagevict.LeaseRequest{Renew: []tagevict.Ticket{old}, TTL: long})
		r.peer().wantLease("k")
	},
	"an ended lease cannot touch its successor": func(r *rig) {
		old := r.wantLease("k")
		r.delete("k")
		current := r.peer().wantLease("k")
		r.lease(tagevict.LeaseRequest{Release: []tagevict.Ticket{old}})
		r.lease(tagevict.LeaseRequest{Renew: []tagevict.Ticket{old}, TTL: time.Nanosecond})
		r.wantRefused(old)
		time.Sleep(2 * time.Millisecond)
		r.wantBusy("k")
		r.wantAdmitted(current)
	},
	"a refused fill ends its lease": func(r *rig) {
		ticket := r.wantLease("k")
		r.purge(0, "a")
		r.wantRefused(ticket, "a")
		r.wantAdmitted(r.wantLease("k"), "a")
	},
	"a Set ends the lease": func(r *rig) {
		r.wantLease("k")
		r.set("k", "a")
		r.purge(1, "a")
		r.wantLease("k")
	},
	"a lease lapses, and its holder cannot overwrite the next": func(r *rig) {
		old := r.tryLease("k", 5*time.Millisecond)
		var next tagevict.Lease
		eventually(r.T, "the lease lapses", func() bool { next = r.tryLease("k", long); return granted(next) })
		r.wantAdmitted(next.Ticket)
		r.wantRefused(old.Ticket)
	},
	"a renewed lease outlasts its first TTL": func(r *rig) {
		r.inTime(func(span time.Duration) bool {
			r.delete("k")
			began := time.Now()
			ticket := r.tryLease("k", span).Ticket
			r.lease(tagevict.LeaseRequest{Renew: []tagevict.Ticket{ticket}, TTL: long})
			if time.Since(began) > span/2 {
				return false
			}
			time.Sleep(2 * span)
			r.wantBusy("k")
			r.wantAdmitted(ticket)
			return true
		})
	},
	"Holder tells one lease from the next": func(r *rig) {
		ticket := r.wantLease("k")
		first := r.tryLease("k", long).Holder
		r.lease(tagevict.LeaseRequest{Renew: []tagevict.Ticket{ticket}, TTL: 2 * long})
		renewed := r.tryLease("k", long).Holder
		r.lease(tagevict.LeaseRequest{Release: []tagevict.Ticket{ticket}})
		r.wantLease("k")
		if next := r.tryLease("k", long).Holder; first == "" || renewed != first || next == "" || next == first {
			r.Fatalf("the holder was %q, after a renewal %q, and for the next lease %q", first, renewed, next)
		}
	},
	"renewing a lease does not hide a purge": func(r *rig) {
		ticket := r.wantLease("k")
		r.purge(0, "a")
		r.lease(tagevict.LeaseRequest{Renew: []tagevict.Ticket{ticket}, TTL: long})
		r.wantRefused(ticket, "a")
	},
}
