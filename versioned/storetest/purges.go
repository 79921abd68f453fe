package storetest

import (
	"fmt"
	"strconv"
	"sync"
	"sync/atomic"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/versioned"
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
	"Invalidate takes keys and tags together": func(r *rig) {
		r.set("by key")
		r.set("by tag", "a")
		r.set("other")
		r.check(failure(r.store.Invalidate(r.Context(), tagevict.InvalidateRequest{})))
		r.check(failure(r.store.Invalidate(r.Context(), tagevict.InvalidateRequest{Keys: []string{"by key"}, Tags: []string{"a"}})))
		r.gone("by key", "by tag")
		r.present("other")
	},
	"Clear removes everything and leaves a working store": func(r *rig) {
		r.clear(0)
		r.set("tagged", "a")
		r.write(tagevict.Entry{Key: "untagged", TTL: tagevict.NoExpiry})
		r.peer().clear(2)
		r.set("new", "a")
		r.gone("tagged", "untagged")
		r.present("new")
		r.purge(1, "a")
		r.gone("new")
	},
	"namespaces do not affect each other": func(r *rig) {
		other := r.open(versioned.Options{Namespace: r.namespace + ".x"})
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
	"no read is older than a finished purge": func(r *rig) {
		var source, purged atomic.Int64 // the source's version, and the last one purged
		var wg sync.WaitGroup
		var done atomic.Bool
		for _, loader := range []*rig{r, r, r.peer()} {
			wg.Go(func() {
				for !done.Load() {
					floor := purged.Load()
					got, err := loader.readThrough("page", func() (int64, error) {
						return loader.readThrough("row", func() (int64, error) { return source.Load(), nil })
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
			r.check(failure(r.store.Purge(r.Context(), "source")))
			purged.Store(version)
			eventually(r.T, "the page is cached again", func() bool { _, ok := r.get("page"); return ok || r.Failed() })
		}
	},
}

// readThrough is GetOrLoad in small. It may run on any goroutine.
func (r *rig) readThrough(key string, load func() (int64, error)) (int64, error) {
	value, ok, err := r.store.Get(r.Context(), key)
	if err != nil {
		return 0, err
	}
	if ok {
		return strconv.ParseInt(string(value), 10, 64)
	}
	ticket, err := r.store.Ticket(r.Context(), key)
	if err != nil {
		return 0, err
	}
	version, err := load()
	if err != nil {
		return 0, err
	}
	return version, failure(r.store.SetFenced(r.Context(), ticket, fmt.Append(nil, version), long, "source"))
}
