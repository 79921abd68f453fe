package storetest

import (
	"context"
	"reflect"
	"slices"
	"time"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/versioned"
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
	"batches keep each key with its value": func(r *rig) {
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
		r.delete(keys[1:]...)
		r.wantLeft(1, keys)
		r.check(r.store.SetMany(r.Context(), nil))
		r.wantLeft(0, nil)
	},
	"the last entry of a key in a batch wins": func(r *rig) {
		r.check(r.store.SetMany(r.Context(), []tagevict.Entry{
			{Key: "k", Value: []byte("first"), Tags: []string{"a"}},
			{Key: "k", Value: []byte("k"), Tags: []string{"b"}},
		}))
		r.purge(0, "a")
		r.present("k")
	},
	"Read answers each key in order": func(r *rig) {
		r.set("k", "b", "a", "b")
		r.set("untagged")
		result, err := r.store.Read(r.Context(), tagevict.ReadRequest{Keys: []string{"k", "unknown", "untagged", "k"}, WithTags: true})
		r.check(err)
		hits := result.Hits
		if len(hits) != 4 || string(hits[0].Value) != "k" || string(hits[3].Value) != "k" ||
			!slices.Equal(slices.Sorted(slices.Values(hits[0].Tags)), []string{"a", "b"}) ||
			!reflect.DeepEqual(hits[1], tagevict.Hit{}) || !hits[2].Found || len(hits[2].Tags) != 0 {
			r.Fatalf("got %+v", hits)
		}
	},
	"a TTL of 0 is the default": func(r *rig) {
		for want, store := range map[time.Duration]*rig{10 * time.Minute: r, 3 * long: r.open(versioned.Options{DefaultTTL: 3 * long})} {
			result, err := store.store.Write(r.Context(), tagevict.WriteRequest{Entries: []tagevict.Entry{
				{Key: "default"}, {Key: "own", TTL: long, Grace: long}, {Key: "kept", TTL: tagevict.NoExpiry, Tags: []string{"a"}},
			}})
			r.check(err)
			if !slices.Equal(result.Writes, []tagevict.Write{{Stored: true, TTL: want}, {Stored: true, TTL: long}, {Stored: true, TTL: tagevict.NoExpiry}}) {
				r.Fatalf("got %+v", result.Writes)
			}
			r.wantTTL("default", want)
			r.wantTTL("own", long)
			r.wantTTL("kept", tagevict.NoExpiry)
		}
		r.purge(1, "a")
		r.gone("kept")
	},
	"an entry ends with its TTL, however short": func(r *rig) {
		for _, ttl := range []time.Duration{time.Nanosecond, 10 * time.Millisecond} {
			r.set("k", "a")
			r.check(r.store.Set(r.Context(), "k", []byte("k"), ttl, "a"))
			r.awaitGone("k")
		}
	},
	"a TTL of a century is exact": func(r *rig) {
		const century = 100 * 365 * 24 * time.Hour
		r.write(tagevict.Entry{Key: "k", TTL: century, Grace: long, Tags: []string{"a"}})
		r.wantTTL("k", century)
	},
	"only Read and Lease see an entry in its grace": func(r *rig) {
		r.write(tagevict.Entry{Key: "k", Value: []byte("old"), TTL: time.Millisecond, Grace: long, Tags: []string{"a"}})
		eventually(r.T, "the entry is overdue", func() bool { return r.read("k").Overdue > 0 })
		plain, err := r.store.Read(r.Context(), tagevict.ReadRequest{Keys: []string{"k"}})
		r.check(err)
		lease := r.tryLease("k", long)
		for _, hit := range []tagevict.Hit{r.read("k"), plain.Hits[0], lease.Hit} {
			if !hit.Found || !hit.Expired || string(hit.Value) != "old" || hit.TTL != 0 || hit.Overdue <= 0 || hit.Overdue > 2*patience {
				r.Fatalf("got %+v", hit)
			}
		}
		if _, ok := r.get("k"); ok || !granted(lease) {
			r.Fatalf("an expired entry passed for fresh: Get found it: %v; leased: %v", ok, granted(lease))
		}
		r.wantLeft(0, []string{"k"})
		r.check(failure(r.store.Purge(r.Context(), "a")))
		r.gone("k")
	},
	"an entry with a grace is fresh first and gone last": func(r *rig) {
		r.write(tagevict.Entry{Key: "k", Value: []byte("k"), TTL: long, Grace: long})
		r.present("k")
		r.write(tagevict.Entry{Key: "k", TTL: time.Millisecond, Grace: 5 * time.Millisecond})
		r.awaitGone("k")
	},
	"an absence is a miss to Get and is purged like a value": func(r *rig) {
		r.write(tagevict.Entry{Key: "k", Absent: true, Tags: []string{"a"}})
		lease := r.tryLease("k", long)
		if _, ok := r.get("k"); ok || !r.read("k").Absent || !lease.Hit.Found || !lease.Hit.Absent || granted(lease) {
			r.Fatalf("Get found it: %v; Read: %+v; Lease: %+v", ok, r.read("k"), lease)
		}
		r.wantLeft(0, []string{"k"})
		r.purge(1, "a")
		r.gone("k")
	},
	"Expire changes the TTL and nothing else": func(r *rig) {
		r.set("k", "a")
		for _, ttl := range []time.Duration{5 * long, tagevict.NoExpiry, long} {
			r.expire("k", ttl, true)
			r.wantTTL("k", ttl)
		}
		r.expire("k", 0, true)
		r.wantTTL("k", 10*time.Minute)
		r.present("k")
		r.purge(1, "a")
		r.expire("k", long, false)
		r.expire("unknown", long, false)
		r.gone("k", "unknown")
		r.set("k", "a")
		r.expire("k", time.Nanosecond, true)
		r.awaitGone("k")
	},
	"a prolonged entry outlives its first TTL and stays purgeable": func(r *rig) {
		r.inTime(func(span time.Duration) bool {
			r.check(r.store.Set(r.Context(), "k", []byte("k"), span, "a"))
			found, err := r.store.Expire(r.Context(), "k", long)
			r.check(err)
			time.Sleep(2 * span)
			return found
		})
		r.present("k")
		r.purge(1, "a")
		r.gone("k")
	},
	"a read-only store reads and refuses to write": func(r *rig) {
		r.set("k", "a")
		reader := r.open(versioned.Options{ReadOnly: true})
		for name, err := range reader.changes(r.Context(), r.ticket("k")) {
			r.wantError(name, err, tagevict.ErrReadOnly)
		}
		reader.present("k")
		r.purge(1, "a")
		reader.gone("k")
	},
	"a closed store refuses every call": func(r *rig) {
		ticket := r.ticket("k")
		r.check(r.store.Close())
		for name, err := range r.calls(r.Context(), ticket) {
			r.wantError(name, err, tagevict.ErrClosed)
		}
		_, err := r.store.Watch(tagevict.WatchRequest{Notify: func(tagevict.Notice) {}, Local: true})
		r.wantError("Watch", err, tagevict.ErrClosed)
		r.peer().set("k") // the client or backend is still the caller's
	},
	"a call with an ended context fails": func(r *rig) {
		ctx, cancel := context.WithCancel(r.Context())
		cancel()
		for name, err := range r.calls(ctx, r.ticket("k")) {
			r.wantError(name, err, context.Canceled)
		}
		r.wantError("Purge", failure(r.store.Purge(ctx, "a")), tagevict.ErrIncomplete)
	},
}

func (r *rig) setMany(keys []string, tags ...string) {
	r.Helper()
	entries := make([]tagevict.Entry, len(keys))
	for i, key := range keys {
		entries[i] = tagevict.Entry{Key: key, Value: []byte(key), TTL: long, Tags: tags}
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
	eventually(r.T, key+" has expired", func() bool { return !r.read(key).Found })
	r.gone(key)
}

func (r *rig) expire(key string, ttl time.Duration, want bool) {
	r.Helper()
	found, err := r.store.Expire(r.Context(), key, ttl)
	r.check(err)
	if found != want {
		r.Fatalf("Expire(%q) found it: %v, want %v", key, found, want)
	}
}

// changes calls each method that writes, and returns the errors by name.
func (r *rig) changes(ctx context.Context, ticket tagevict.Ticket) map[string]error {
	s, entries := r.store, []tagevict.Entry{{Key: "k"}}
	return map[string]error{
		"Set":        s.Set(ctx, "k", nil, 0),
		"SetMany":    s.SetMany(ctx, entries),
		"SetFenced":  failure(s.SetFenced(ctx, ticket, nil, 0)),
		"Write":      failure(s.Write(ctx, tagevict.WriteRequest{Entries: entries})),
		"Ticket":     failure(s.Ticket(ctx, "k")),
		"Lease":      failure(s.Lease(ctx, tagevict.LeaseRequest{Acquire: []string{"unknown"}, TTL: long})),
		"Expire":     failure(s.Expire(ctx, "k", long)),
		"Delete":     s.Delete(ctx, "k"),
		"Purge":      failure(s.Purge(ctx, "a")),
		"Clear":      failure(s.Clear(ctx)),
		"Invalidate": failure(s.Invalidate(ctx, tagevict.InvalidateRequest{Tags: []string{"a"}})),
	}
}

// calls is changes, with the methods that read as well.
func (r *rig) calls(ctx context.Context, ticket tagevict.Ticket) map[string]error {
	errs := r.changes(ctx, ticket)
	_, _, errs["Get"] = r.store.Get(ctx, "k")
	_, errs["GetMany"] = r.store.GetMany(ctx, "k")
	_, errs["Read"] = r.store.Read(ctx, tagevict.ReadRequest{Keys: []string{"k"}})
	return errs
}
