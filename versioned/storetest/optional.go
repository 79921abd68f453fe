package storetest

import (
	"slices"
	"time"

	"github.com/tagevict/tagevict"
)

// optionalCases cover what a store is free to ignore. Each accepts a store that
// does, and holds one that does not to the whole contract.
var optionalCases = map[string]func(*rig){
	"a soft purge leaves no entry fresh, and spares the others": func(r *rig) {
		r.set("k", "a", "b")
		r.set("other", "b")
		r.peer().softPurge(long, "a")
		if hit := r.read("k"); hit.Found && (!hit.SoftPurged || !hit.Expired || string(hit.Value) != "k") {
			r.Fatalf("after a soft purge, the entry is %+v", hit)
		}
		if value, ok := r.get("k"); ok {
			r.Fatalf("after a soft purge, Get returns %q", value)
		}
		r.present("other")
	},
	"a soft purge fences earlier loads, and admits a refresh": func(r *rig) {
		r.set("k", "a")
		early := r.ticket("loading")
		r.peer().softPurge(long, "a")
		r.wantRefused(early, "a")
		refresh := r.wantLease("k")
		r.peer().wantBusy("k")
		r.wantAdmitted(refresh, "a")
		if hit := r.read("k"); hit.SoftPurged || hit.Expired {
			r.Fatalf("after its refresh, the entry is %+v", hit)
		}
	},
	"a second soft purge does not extend the window": func(r *rig) {
		const window = 50 * time.Millisecond
		r.set("k", "a", "b")
		r.softPurge(window, "a")
		r.softPurge(long, "a", "b")
		time.Sleep(2 * window)
		r.gone("k")
	},
	"a purge of any of its tags ends an entry's window": func(r *rig) {
		r.set("same", "a")
		r.set("another", "b", "c")
		r.softPurge(long, "a", "b")
		_, err := r.store.Purge(r.Context(), "a", "c")
		r.check(err)
		r.gone("same", "another")
	},
	"a shape comes back as it was written, or not at all": func(r *rig) {
		for _, shape := range []uint64{1, 1<<64 - 1, 0} {
			r.write(tagevict.Entry{Key: "k", Value: []byte("v"), Shape: shape})
			read, leased := r.read("k"), r.tryLease("k", long).Hit
			if string(read.Value) != "v" || leased.Shape != read.Shape || !slices.Contains([]uint64{shape, 0}, read.Shape) {
				r.Fatalf("written with the shape %d, Read has %+v and Lease %+v", shape, read, leased)
			}
		}
	},
	"the time of writing is right, or zero": func(r *rig) {
		before := time.Now().Truncate(time.Second)
		r.set("k")
		after := time.Now()
		if written := r.peer().read("k").Written; !written.IsZero() && (written.Before(before) || written.After(after)) {
			r.Fatalf("written between %v and %v, the entry says %v", before, after, written)
		}
	},
	"MaxTTL shortens the default TTL, or does nothing": func(r *rig) {
		ttl := func(limit time.Duration) time.Duration {
			result, err := r.store.Write(r.Context(), tagevict.WriteRequest{Entries: []tagevict.Entry{{Key: "k", MaxTTL: limit}}})
			r.check(err)
			r.wantTTL("k", result.Writes[0].TTL)
			return result.Writes[0].TTL
		}
		standard := ttl(0)
		if short, longer := ttl(standard/2), ttl(2*standard); short != standard/2 && short != standard || longer != standard {
			r.Fatalf("with a default of %v, half of it as MaxTTL gives %v, and twice it %v", standard, short, longer)
		}
	},
}

func (r *rig) softPurge(window time.Duration, tags ...string) {
	r.Helper()
	_, err := r.store.Invalidate(r.Context(), tagevict.InvalidateRequest{Tags: tags, Soft: window})
	r.check(err)
}
