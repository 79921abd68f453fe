package conformance

import (
	"slices"
	"sync"
	"sync/atomic"
	"time"
)

var leaseCases = map[string]func(*rig){
	"one of many callers gets the lease": func(r *rig) {
		stores := []Store{r.store, r.peer().store}
		var holders atomic.Int32
		var wg sync.WaitGroup
		for i := range 20 {
			wg.Go(func() {
				found, err := stores[i%2].Backend().Lease(r.Context(), []string{"k"}, long)
				if err != nil || found[0].Err != nil {
					r.Error(found, err)
				} else if found[0].Leased {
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
	"Lease looks each key up, whoever holds it": func(r *rig) {
		r.set("purged", "b")
		r.purge(1, "b")
		r.set("fresh", "a")
		r.set("busy")
		r.peer().wantLease("busy")
		f := r.lease(long, "fresh", "purged", "busy")
		if !f[0].Leased || string(f[0].Value) != "fresh" || !slices.Equal(f[0].Tags, []string{"a"}) || f[0].TTL < long-patience ||
			!f[1].Leased || f[1].Hit || f[2].Leased || !f[2].Hit {
			r.Fatalf("got %+v", f)
		}
		r.wantTTL("fresh", long)
	},
	"a released lease can be taken at once, and is not renewed": func(r *rig) {
		r.wantLease("k")
		r.renew("k", 0)
		r.renew("k", long)
		r.peer().wantLease("k")
	},
	"a fill ends its lease, stored or refused": func(r *rig) {
		ticket := r.wantLease("k")
		r.purge(0, "a")
		r.renew("k", long)
		r.wantRefused(ticket, "a")
		r.wantAdmitted(r.wantLease("k"), "a")
		r.wantLease("k")
	},
	"the fence does not depend on the lease": func(r *rig) {
		lapsed := r.lease(5*time.Millisecond, "k")[0].Ticket
		eventually(r.T, "the lease lapses", func() bool { return r.lease(long, "k")[0].Leased })
		r.wantAdmitted(lapsed)
		r.wantLease("busy")
		r.wantAdmitted(r.lease(long, "busy")[0].Ticket)
	},
	"a renewed lease outlasts its first TTL": func(r *rig) {
		r.inTime(func(span time.Duration) bool {
			r.renew("k", 0)
			began := time.Now()
			r.lease(span, "k")
			if r.renew("k", long); time.Since(began) > span/2 {
				return false
			}
			time.Sleep(2 * span)
			r.wantBusy("k")
			return true
		})
	},
	"Holder tells one lease from the next": func(r *rig) {
		r.wantLease("k")
		first := r.wantBusy("k")
		r.renew("k", 2*long)
		renewed := r.wantBusy("k")
		r.renew("k", 0)
		r.wantLease("k")
		if next := r.wantBusy("k"); renewed != first || next == first {
			r.Fatalf("the holder was %q, after a renewal %q, and for the next lease %q", first, renewed, next)
		}
	},
}
