package conformance

import (
	"fmt"
	"strconv"
	"sync"
	"sync/atomic"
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
	"a purge of a large tag leaves nothing": func(r *rig) {
		keys := numbered("k", 600)
		r.setMany(keys, "a")
		r.purge(len(keys), "a")
		r.wantLeft(0, keys)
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
	"a soft purge leaves no entry fresh, and spares the others": func(r *rig) {
		r.set("k", "a", "b")
		r.set("other", "b")
		r.peer().softPurge(long, "a")
		if f := r.read("k"); f.Hit != r.subject.Indexed || f.Hit && (!f.SoftPurged || !f.Expired || string(f.Value) != "k") {
			r.Fatalf("after a soft purge, the entry is %+v", f)
		}
		r.wantLeft(0, []string{"k"})
		r.present("other")
	},
	"a soft purge fences earlier loads, and admits a refresh": func(r *rig) {
		r.set("k", "a")
		early := r.ticket("loading")
		r.peer().softPurge(long, "a")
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
	"no read is older than a finished purge or delete": func(r *rig) {
		var source, purged atomic.Int64 // the source's version, and the last one purged
		var wg sync.WaitGroup
		var done atomic.Bool
		for _, loader := range []*rig{r, r, r.peer()} {
			wg.Go(func() {
				for !done.Load() {
					floor := purged.Load()
					got, err := loader.readThrough("page", []string{"source", store.KeyTag("row")}, func() (int64, error) {
						return loader.readThrough("row", []string{"source"}, func() (int64, error) { return source.Load(), nil })
					})
					if err != nil || got < floor {
						r.Errorf("read version %d after the purge of %d, with error %v", got, floor, err)
						return
					}
				}
			})
		}
		defer wg.Wait()
		defer done.Store(true)
		for range 10 {
			version := source.Add(1)
			if version%2 == 0 {
				r.delete("row")
			} else {
				r.check(failure(r.store.Purge(r.Context(), "source")))
			}
			purged.Store(version)
			eventually(r.T, "the page is cached again", func() bool { _, ok := r.get("page"); return ok || r.Failed() })
		}
	},
}

func (r *rig) softPurge(window time.Duration, tags ...string) {
	r.Helper()
	r.check(failure(r.store.SoftPurge(r.Context(), window, tags...)))
}

// readThrough is GetOrLoad in small. It may run on any goroutine.
func (r *rig) readThrough(key string, tags []string, load func() (int64, error)) (int64, error) {
	found, err := r.store.Backend().Lookup(r.Context(), store.Query{Keys: []string{key}, Tickets: true})
	if err != nil {
		return 0, err
	}
	if f := found[0]; f.Err != nil {
		return 0, f.Err
	} else if f.Hit {
		return strconv.ParseInt(string(f.Value), 10, 64)
	}
	version, err := load()
	if err != nil {
		return 0, err
	}
	return version, r.store.SetMany(r.Context(), []store.Entry{{Key: key, Value: fmt.Append(nil, version), Tags: tags, Ticket: found[0].Ticket, Fill: true}})
}
