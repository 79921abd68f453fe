package conformance

import (
	"time"

	"github.com/tagevict/tagevict/internal/limits"
	"github.com/tagevict/tagevict/internal/store"
)

var purgeCases = map[string]func(*rig){
	"a purge removes exactly the entries that carry a tag": func(r *rig) {
		r.set("a", "a")
		r.set("ab", "a", "b")
		r.set("bc", "c", "b", "c")
		r.set("d", "d")
		r.set("untagged")
		r.purge(0)
		r.purge(0, "unknown", "untagged")
		r.peer().purge(2, "a")
		r.gone("a", "ab")
		r.present("bc", "d", "untagged")
		r.purge(1, "b", "c", "b")
		r.purge(0, "b")
		r.gone("bc")
		r.present("d", "untagged")
	},
	"writing under a purged tag revives nothing": func(r *rig) {
		for _, key := range numbered("k", 3) {
			r.set(key, "a")
			r.present(key)
			r.purge(1, "a")
		}
		r.set("new", "a")
		r.gone(numbered("k", 3)...)
		r.present("new")
	},
	"an entry has only the tags of its last write": func(r *rig) {
		r.set("k", "a", "b")
		r.set("k", "b", "c")
		r.purge(0, "a")
		r.present("k")
		r.purge(1, "c")
		r.gone("k")
	},
	"a purge can name thousands of tags": func(r *rig) {
		tags := numbered("t", 1100)
		keys := []string{"t0", "t500", "t999", "t1099"}
		for _, key := range keys {
			r.set(key, key)
		}
		r.set("other", "other")
		ticket := r.ticket("loading")
		r.purge(len(keys), tags...)
		r.gone(keys...)
		r.present("other")
		r.wantRefused(ticket, "t0")
		r.wantAdmitted(r.ticket("loading"), "t0")
	},
	"a change of a key removes what was built from it": func(r *rig) {
		peer := r.peer()
		for _, change := range []func(){
			func() { peer.delete("row") },
			func() { peer.set("row") },
			func() { peer.setMany([]string{"another", "row"}) },
			func() {
				eventually(r.T, "SetFenced stores", func() bool {
					stored, err := peer.store.SetFenced(r.Context(), peer.ticket("row"), nil, long)
					r.check(err)
					return stored
				})
			},
		} {
			for _, page := range numbered("page", 8) { // to reach several shards
				r.derive(page, "row", "other row")
			}
			r.derive("unrelated", "other row")
			loading := r.ticket("loading")
			change()
			r.gone(numbered("page", 8)...)
			r.wantValue("unrelated", filled)
			r.wantRefused(loading, store.KeyTag("row"))
		}
	},
	"a fill is no change of its key": func(r *rig) {
		r.derive("page", "row")
		loading := r.ticket("loading")
		r.wantAdmitted(r.ticket("row"))
		r.wantValue("page", filled)
		r.wantAdmitted(loading, store.KeyTag("row"))
	},
	"a soft purge leaves no entry fresh, fences earlier loads, and admits a refresh": func(r *rig) {
		r.set("k", "a", "b")
		r.set("other", "b")
		early := r.ticket("loading")
		r.peer().softPurge(long, "a")
		if f := r.read("k"); f.Hit != r.subject.Indexed || f.Hit && (!f.SoftPurged || !f.Expired || string(f.Value) != "k") {
			r.Fatalf("after a soft purge, the entry is %+v", f)
		}
		r.wantLeft(0, []string{"k"})
		r.present("other")
		r.wantRefused(early, "a")
		r.wantAdmitted(r.wantLease("k"), "a")
	},
	"a second soft purge does not extend the window": func(r *rig) {
		const window = 50 * time.Millisecond
		r.set("k", "a", "b")
		r.softPurge(window, "a")
		r.softPurge(long, "a", "b")
		r.awaitGone("k")
	},
	"a purge of any of its tags ends an entry's window": func(r *rig) {
		r.set("same", "a")
		r.set("another", "b", "c")
		r.softPurge(long, "a", "b")
		r.check(failure(r.store.Purge(r.Context(), "a", "c")))
		r.gone("same", "another")
	},
	"Clear removes everything and leaves a working store": func(r *rig) {
		r.clear(0)
		r.set("tagged", "a")
		r.write(store.Entry{Key: "untagged", TTL: limits.NoExpiry})
		r.peer().clear(2)
		r.set("new", "a")
		r.gone("tagged", "untagged")
		r.present("new")
		r.purge(1, "a")
		r.gone("new")
	},
	"namespaces do not affect each other": func(r *rig) {
		other := r.open(store.Options{Namespace: r.namespace + ".x"})
		other.set("k", "a")
		ticket := other.wantLease("loading")
		r.gone("k")
		r.wantLease("loading")
		r.purge(0, "a")
		r.delete("k", "loading")
		r.clear(0)
		other.present("k")
		other.wantAdmitted(ticket, "a")
	},
}

func (r *rig) softPurge(window time.Duration, tags ...string) {
	r.Helper()
	r.check(failure(r.store.SoftPurge(r.Context(), window, tags...)))
}
