package conformance

import (
	"context"
	"reflect"
	"slices"
	"time"

	"github.com/tagevict/tagevict/internal/limits"
	"github.com/tagevict/tagevict/internal/store"
)

var entryCases = map[string]func(*rig){
	"a value reads back until it is replaced or deleted": func(r *rig) {
		peer := r.peer()
		r.gone("k")
		r.set("k", "a")
		r.set("other")
		peer.present("k", "other")
		r.check(r.store.Set(r.Context(), "k", []byte("second"), 0))
		peer.wantValue("k", "second")
		r.delete("k", "unknown", "k")
		r.delete()
		peer.gone("k")
		peer.present("other")
	},
	"values belong to the caller": func(r *rig) {
		value, tags := []byte("k"), []string{"b", "a", "b"}
		r.check(r.store.Set(r.Context(), "k", value, 0, tags...))
		if !slices.Equal(tags, []string{"b", "a", "b"}) {
			r.Errorf("Set changed the caller's tags to %q", tags)
		}
		value[0] = 'x'
		r.read("k").Value[0] = 'y'
		r.present("k")
	},
	"batches keep each key with its value, and go whole": func(r *rig) {
		keys := numbered("k", 600)
		r.setMany(keys, "a")
		values, err := r.store.GetMany(r.Context(), append(keys, "unknown", "k1")...)
		r.check(err)
		for _, key := range keys {
			if string(values[key]) != key {
				r.Fatalf("GetMany has %q for %q", values[key], key)
			}
		}
		if len(values) != len(keys) {
			r.Fatalf("GetMany returned %d values, want %d", len(values), len(keys))
		}
		r.purge(len(keys), "a")
		r.wantLeft(0, keys)
		r.setMany(keys, "a")
		r.delete(keys[1:]...)
		r.wantLeft(1, keys)
		r.check(r.store.SetMany(r.Context(), nil))
		r.wantLeft(0, nil)
	},
	"the last entry of a key in a batch wins": func(r *rig) {
		r.check(r.store.SetMany(r.Context(), []store.Entry{
			{Key: "k", Value: []byte("first"), Tags: []string{"a"}},
			{Key: "k", Value: []byte("k"), Tags: []string{"b"}},
		}))
		r.purge(0, "a")
		r.present("k")
	},
	"Lookup answers each key in order, with a ticket": func(r *rig) {
		r.set("k", "b", "a", "b")
		r.set("untagged")
		keys := []string{"k", "unknown", "untagged", "k"}
		f := r.lookup(store.Query{Keys: keys, Details: true})
		if len(f) != 4 || string(f[0].Value) != "k" || string(f[3].Value) != "k" ||
			!slices.Equal(slices.Sorted(slices.Values(f[0].Tags)), []string{"a", "b"}) ||
			!reflect.DeepEqual(f[1], store.Found{Ticket: f[1].Ticket}) || !f[2].Hit || len(f[2].Tags) != 0 {
			r.Fatalf("got %+v", f)
		}
		for i, f := range r.lookup(store.Query{Keys: keys, Tickets: true}) {
			if f.Ticket.Key != keys[i] || f.Ticket.Moment.Epoch == "" {
				r.Fatalf("the ticket of %q is %+v", keys[i], f.Ticket)
			}
		}
	},
	"an entry keeps its shape and its time of writing": func(r *rig) {
		for _, shape := range []uint64{1, 1<<64 - 1, 0} {
			before := time.Now().Truncate(time.Second)
			r.write(store.Entry{Key: "k", Value: []byte("v"), Shape: shape})
			for _, f := range []store.Found{r.read("k"), r.lookup(store.Query{Keys: []string{"k"}})[0], r.lease(long, "k")[0]} {
				if string(f.Value) != "v" || f.Shape != shape || f.Written.Before(before) || f.Written.After(time.Now()) {
					r.Fatalf("written with the shape %d after %v, the entry is %+v", shape, before, f)
				}
			}
		}
	},
	"a TTL is exact, and 0 is the default": func(r *rig) {
		const century = 100 * 365 * 24 * time.Hour
		for want, writer := range map[time.Duration]*rig{10 * time.Minute: r, 3 * long: r.open(store.Options{DefaultTTL: 3 * long})} {
			writer.write(store.Entry{Key: "default"}, store.Entry{Key: "own", TTL: century, Grace: long, Tags: []string{"b"}},
				store.Entry{Key: "kept", TTL: limits.NoExpiry, Tags: []string{"a"}})
			r.wantTTL("default", want)
			r.wantTTL("own", century)
			r.wantTTL("kept", limits.NoExpiry)
		}
		r.purge(1, "a")
		r.gone("kept")
	},
	"an entry ends with its TTL and its grace, however short": func(r *rig) {
		for _, times := range [][2]time.Duration{{time.Nanosecond, 0}, {10 * time.Millisecond, 0}, {time.Millisecond, 5 * time.Millisecond}} {
			r.write(store.Entry{Key: "k", Value: []byte("k"), TTL: long, Grace: times[1], Tags: []string{"a"}})
			r.present("k")
			r.write(store.Entry{Key: "k", TTL: times[0], Grace: times[1], Tags: []string{"a"}})
			r.awaitGone("k")
		}
	},
	"only Lookup and Lease see an entry in its grace": func(r *rig) {
		r.write(store.Entry{Key: "k", Value: []byte("old"), TTL: time.Millisecond, Grace: long, Tags: []string{"a"}})
		eventually(r.T, "the entry is overdue", func() bool { return r.read("k").Overdue > 0 })
		for _, f := range []store.Found{r.read("k"), r.lookup(store.Query{Keys: []string{"k"}})[0], r.lease(long, "k")[0]} {
			if !f.Hit || !f.Expired || string(f.Value) != "old" || f.TTL != 0 || f.Overdue <= 0 || f.Overdue > 2*patience {
				r.Fatalf("got %+v", f)
			}
		}
		if _, ok := r.get("k"); ok {
			r.Fatal("an expired entry passed for fresh")
		}
		r.wantLeft(0, []string{"k"})
		r.check(failure(r.store.Purge(r.Context(), "a")))
		r.gone("k")
	},
	"an absence is a miss to Get and is purged like a value": func(r *rig) {
		r.write(store.Entry{Key: "k", Absent: true, Tags: []string{"a"}})
		leased := r.lease(long, "k")[0]
		if _, ok := r.get("k"); ok || !r.read("k").Absent || !leased.Hit || !leased.Absent {
			r.Fatalf("Get found it: %v; Lookup: %+v; Lease: %+v", ok, r.read("k"), leased)
		}
		r.wantLeft(0, []string{"k"})
		r.purge(1, "a")
		r.gone("k")
	},
	"a read-only store reads and refuses to write": func(r *rig) {
		r.set("k", "a")
		reader := r.open(store.Options{ReadOnly: true})
		for name, err := range reader.changes(r.Context(), r.ticket("k")) {
			r.wantError(name, err, store.ErrReadOnly)
		}
		reader.present("k")
		r.purge(1, "a")
		reader.gone("k")
	},
	"a closed store refuses every call": func(r *rig) {
		ticket := r.ticket("k")
		r.check(r.store.Close())
		for name, err := range r.calls(r.Context(), ticket) {
			r.wantError(name, err, store.ErrClosed)
		}
		_, err := r.store.Backend().Watch(store.Watcher{Notify: func(store.Notice) {}, Local: true})
		r.wantError("Watch", err, store.ErrClosed)
		r.peer().set("k") // the client or backend is still the caller's
	},
	"an ended context fails a call, but does not stop a purge": func(r *rig) {
		r.set("purged", "a")
		ctx, cancel := context.WithCancel(r.Context())
		cancel()
		for name, err := range r.calls(ctx, r.ticket("k")) {
			switch name {
			case "Delete", "Purge", "Clear":
				if err != nil {
					r.wantError(name, err, store.ErrIncomplete)
				}
			default:
				r.wantError(name, err, context.Canceled)
			}
		}
		r.awaitGone("purged")
	},
}

func (r *rig) setMany(keys []string, tags ...string) {
	r.Helper()
	entries := make([]store.Entry, len(keys))
	for i, key := range keys {
		entries[i] = store.Entry{Key: key, Value: []byte(key), TTL: long, Tags: tags}
	}
	r.check(r.store.SetMany(r.Context(), entries))
}

// wantLeft checks how many of the keys GetMany finds.
func (r *rig) wantLeft(want int, keys []string) {
	r.Helper()
	values, err := r.store.GetMany(r.Context(), keys...)
	r.check(err)
	if len(values) != want {
		r.Fatalf("GetMany found %d of %d keys, want %d", len(values), len(keys), want)
	}
}

func (r *rig) awaitGone(key string) {
	r.Helper()
	eventually(r.T, key+" has expired", func() bool { return !r.read(key).Hit })
	r.gone(key)
}

// changes calls each method that writes, and returns the errors by name.
func (r *rig) changes(ctx context.Context, ticket store.Ticket) map[string]error {
	s := r.store
	return map[string]error{
		"Set":       s.Set(ctx, "k", nil, 0),
		"SetFenced": failure(s.SetFenced(ctx, ticket, nil, 0)),
		"Ticket":    failure(s.Ticket(ctx, "k")),
		"Lease":     failure(s.Backend().Lease(ctx, []string{"unknown"}, long)),
		"Renew":     s.Backend().Renew(ctx, []string{"unknown"}, long),
		"Delete":    s.Delete(ctx, "k"),
		"Purge":     failure(s.Purge(ctx, "a")),
		"Clear":     failure(s.Clear(ctx)),
	}
}

// calls is changes, with the methods that read as well.
func (r *rig) calls(ctx context.Context, ticket store.Ticket) map[string]error {
	errs := r.changes(ctx, ticket)
	_, _, errs["Get"] = r.store.Get(ctx, "k")
	return errs
}
