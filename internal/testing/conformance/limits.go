package conformance

import (
	"errors"
	"slices"
	"strings"

	"github.com/tagevict/tagevict/internal/limits"
	"github.com/tagevict/tagevict/internal/store"
)

// oddNames differ from each other only to a store that takes them literally.
var oddNames = []string{
	"a", "A", "a ", " ", "b", "a,b", "a:b", "*", "a*", "?", "[a]", "{x}", "{}", "}{", "0", "00", "0.0", "-1",
	"%s", "\\", "'\"", "\r\n", "\x00", "a\x00", "\x01", "\xff\xfe", "é", "e\u0301", "商品", "log", "e:a", "m:a",
}

var limitCases = map[string]func(*rig){
	"keys and tags are bytes and never patterns": func(r *rig) {
		for _, name := range oddNames {
			r.set(name, name)
		}
		for i, name := range oddNames {
			if hit := r.read(name); string(hit.Value) != name || !slices.Equal(hit.Tags, []string{name}) {
				r.Fatalf("before its own purge, %q is %+v", name, hit)
			}
			if i%4 == 3 {
				r.delete(name)
			} else {
				r.purge(1, name)
			}
			r.gone(name)
		}
	},
	"any bytes are a value, and so are none": func(r *rig) {
		every := make([]byte, 256)
		for i := range every {
			every[i] = byte(i)
		}
		for _, value := range []string{"", "\x00", "0", string(every), strings.Repeat(string(every), 2048)} {
			r.check(r.store.Set(r.Context(), "k", []byte(value), 0, "a"))
			r.wantValue("k", value)
			r.wantLeft(1, []string{"k"})
		}
	},
	"the longest key and tag work": func(r *rig) {
		key, tag := strings.Repeat("k", 4095), strings.Repeat("t", 1023)
		r.set(key+"1", tag+"1")
		r.set(key+"2", tag+"2")
		r.purge(1, tag+"1")
		r.gone(key + "1")
		r.present(key + "2")
		r.derive("page", key+"2")
		r.delete(key + "2")
		r.gone("page")
	},
	"an entry can have 10,000 tags": func(r *rig) {
		tags := numbered("", 10_000)
		r.wantAdmitted(r.ticket("k"), append(tags, "0")...)
		r.purge(1, "9999")
		if _, ok := r.get("k"); ok {
			r.Fatal("the entry survived the purge of its last tag")
		}
	},
	"input past a limit is named and changes nothing": func(r *rig) {
		r.wantLimit("value", r.store.Set(r.Context(), "k", make([]byte, 32<<20+1), 0)) // the default
		r = r.open(store.Options{MaxValueBytes: 4})
		s, ctx := r.store, r.Context()
		r.set("kept", "a")
		for _, key := range []string{"", strings.Repeat("k", 4097)} {
			_, _, badGet := s.Get(ctx, key)
			r.wantLimit("key", badGet, s.Set(ctx, key, nil, 0), s.Delete(ctx, "kept", key),
				s.SetMany(ctx, []store.Entry{{Key: "kept"}, {Key: key}}),
				failure(s.GetMany(ctx, "kept", key)), failure(s.Ticket(ctx, key)),
				failure(s.Backend().Lease(ctx, []string{"free", key}, long)))
		}
		for _, tag := range []string{"", strings.Repeat("t", 1025)} {
			r.wantLimit("tag", s.Set(ctx, "kept", nil, 0, "a", tag), failure(s.Purge(ctx, "a", tag)))
		}
		r.wantLimit("tags", s.Set(ctx, "kept", nil, 0, numbered("", 10_001)...))
		r.wantLimit("value", s.Set(ctx, "kept", []byte("12345"), 0))
		r.wantLimit("ttl", s.Set(ctx, "kept", nil, -1))
		r.wantError("a negative grace", s.SetMany(ctx, []store.Entry{{Key: "kept", Grace: -1}}), store.ErrInvalid)
		r.present("kept")
		r.wantLease("free")
	},
	"bad options are refused": func(r *rig) {
		for _, namespace := range []string{"a:b", "a b", "{a}", "*", "é", strings.Repeat("n", 65)} {
			r.wantLimit("namespace", failure(r.subject.Open(r.T, store.Options{Namespace: namespace})))
		}
		for _, options := range []store.Options{{DefaultTTL: -1}, {MaxValueBytes: -1}, {Timeout: -1}, {HoldOff: -1}, {WaitReplicas: -1}} {
			options.Namespace = r.namespace
			r.wantError("a negative option", failure(r.subject.Open(r.T, options)), store.ErrInvalid)
		}
	},
}

func (r *rig) wantLimit(what string, errs ...error) {
	r.Helper()
	for i, err := range errs {
		var limit *limits.Error
		if !errors.As(err, &limit) || limit.What != what || !errors.Is(err, store.ErrInvalid) {
			r.Errorf("call %d: got error %v, want the limit on %q", i+1, err, what)
		}
	}
}
