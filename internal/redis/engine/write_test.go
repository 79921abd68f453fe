package engine

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/redis/rueidis"

	"github.com/tagevict/tagevict/internal/limits"
	"github.com/tagevict/tagevict/internal/redis/keyname"
	"github.com/tagevict/tagevict/internal/store"
	"github.com/tagevict/tagevict/internal/testing/testserver"
)

// size returns the bytes of the strings in a reply.
func size(msg rueidis.RedisMessage) (n int) {
	if msg.IsArray() {
		items, _ := msg.ToArray()
		for _, item := range items {
			n += size(item)
		}
	}
	return n + len(bytesOf(&msg))
}

func (r *rig) wantNothingStaged() {
	r.t.Helper()
	if keys := r.redisKeys(keyname.Staged); len(keys) > 0 {
		r.t.Errorf("staged entries were left: %q", keys)
	}
}

func TestLargeValuesStayOutOfScripts(t *testing.T) {
	value := noise(50_000)
	eachStore(t, map[string]func(*rig){
		"in every call": func(r *rig) {
			r.setTap(func(words []string, send func() rueidis.RedisResult) rueidis.RedisResult {
				result := send()
				msg, _ := result.ToMessage()
				if n := len(strings.Join(words[min(2, len(words)):], "")) + size(msg); isScript(words) && n > largeValue {
					r.t.Errorf("%d bytes passed through a script", n)
				}
				return result
			})
			ctx := r.t.Context()
			ok(r.t, r.Set(ctx, "set", value, time.Hour, "a", "b"))
			ok(r.t, r.SetMany(ctx, []store.Entry{
				{Key: "kept", Value: value[1:], TTL: limits.NoExpiry, Tags: []string{"a"}},
				{Key: "small", Value: []byte("v"), Tags: []string{"a"}},
				{Key: "twice", Value: value[2:], Tags: []string{"b"}},
				{Key: "twice", Value: value[3:], Tags: []string{"a"}},
				{Key: "filled", Value: value[4:], TTL: 3 * time.Hour, Tags: []string{"a"}, Ticket: r.lease("filled")[0].Ticket, Fill: true},
			}))
			want := map[string][]byte{"set": value, "kept": value[1:], "small": []byte("v"), "twice": value[3:], "filled": value[4:]}
			for key, value := range want {
				r.wantValue(key, value)
			}
			for key, want := range map[string]time.Duration{"set": time.Hour, "kept": limits.NoExpiry, "filled": 3 * time.Hour} {
				if got := r.read(key)[0].TTL; got > want || got < want-time.Hour/2 {
					r.t.Errorf("%s has a TTL of %v, want %v", key, got, want)
				}
			}
			r.wantNothingStaged()
			r.purge("a")
			for key := range want {
				r.wantValue(key, nil)
			}
		},
		"around the threshold, with few tags or many": func(r *rig) {
			for _, tags := range [][]string{nil, {"a"}, numbered("a long name of a tag ", 250)} {
				for _, n := range []int{1, largeValue, largeValue + 1} {
					ok(r.t, r.Set(r.t.Context(), "k", value[:n], 0, tags...))
					r.wantValue("k", value[:n])
				}
			}
		},
		"and are checked like small ones": func(r *rig) {
			ok(r.t, r.Set(r.t.Context(), "k", value, 0, "a", "b"))
			r.do("DEL", r.shardOf("k").name.Key(keyname.Sets, "b"), r.shardOf("k").name.Key(keyname.Markers, "b"))
			r.wantValue("k", nil)
		},
		"a refused write leaves nothing": func(r *rig) {
			ticket := r.ticket("k")
			r.purge("a")
			if stored, err := r.SetFenced(r.t.Context(), ticket, value, 0, "a"); stored || err != nil {
				r.t.Errorf("SetFenced() = %v, %v", stored, err)
			}
			r.wantValue("k", nil)
			r.wantNothingStaged()
		},
		"a staged entry that was evicted is sent again": func(r *rig) {
			var evicted atomic.Bool
			r.setTap(func(words []string, send func() rueidis.RedisResult) rueidis.RedisResult {
				result := send()
				if words[0] == "SET" && len(words[2]) >= len(value) && !evicted.Swap(true) {
					r.do("DEL", words[1])
				}
				return result
			})
			ok(r.t, r.Set(r.t.Context(), "k", value, 0))
			r.wantValue("k", value)
		},
		"an interrupted write is not sent again, and what it staged expires": func(r *rig) {
			ok(r.t, r.Set(r.t.Context(), "k", []byte("old"), 0))
			var sent atomic.Int64
			r.setTap(func(words []string, send func() rueidis.RedisResult) rueidis.RedisResult {
				if !isScript(words) || !slices.ContainsFunc(words, func(word string) bool { return strings.Contains(word, "}s:") }) {
					return send()
				}
				sent.Add(1)
				return rueidis.NewErrorResult(io.ErrUnexpectedEOF)
			})
			if err := r.Set(r.t.Context(), "k", value, 0); !errors.Is(err, store.ErrUnavailable) || sent.Load() != 1 {
				r.t.Fatalf("Set() = %v after %d scripts", err, sent.Load())
			}
			if left, _ := r.do("PTTL", r.redisKeys(keyname.Staged)[0]).AsInt64(); left <= 0 {
				r.t.Errorf("the staged entry's PTTL is %d", left)
			}
			if got := r.read("k")[0].Value; string(got) != "old" {
				r.t.Errorf("the key has %d bytes", len(got))
			}
		},
	})
}

// A plain SET is taken while the server is below its limit, and refused after that.
func TestLargeWritesStopAtTheMemoryLimit(t *testing.T) {
	t.Parallel()
	client, value := testserver.Redis(t).Client(t), noise(4<<20)
	for _, kind := range kinds {
		testserver.Do(t, client, "CONFIG", "SET", "maxmemory", "0")
		r := open(t, client, kind, options{})
		r.setTap(func(words []string, send func() rueidis.RedisResult) rueidis.RedisResult {
			result := send()
			if words[0] == "SET" {
				r.do("CONFIG", "SET", "maxmemory", "1")
			}
			return result
		})
		ok(t, r.Set(t.Context(), "last", value, 0, "a"))
		if err := r.Set(t.Context(), "refused", value, 0, "a"); !errors.Is(err, store.ErrFull) {
			t.Errorf("a write to a full server returned %v", err)
		}
		r.wantLive(1, "last", "refused")
		r.wantNothingStaged()
	}
}

func TestEntriesKeepWhatTheyWereGiven(t *testing.T) {
	eachStore(t, map[string]func(*rig){
		"their shape and time": func(r *rig) {
			before := time.Now().Truncate(time.Millisecond)
			ok(r.t, r.SetMany(r.t.Context(), []store.Entry{{Key: "k", Shape: 1<<63 + 5, Grace: time.Hour}}))
			for _, f := range slices.Concat(r.read("k"), r.lease("k")) {
				if f.Shape != 1<<63+5 || f.Written.Before(before) || f.Written.After(time.Now()) || !f.Fresh() {
					r.t.Errorf("got %+v", f)
				}
			}
		},
		"a compressed value, for any reader within its limit": func(r *rig) {
			writer, limited := r.another(options{Compress: true}), r.another(options{MaxValueBytes: 50_000})
			for _, value := range [][]byte{bytes.Repeat([]byte("text "), 20_000), bytes.Repeat(noise(10_000), 10)} {
				ok(r.t, writer.Set(r.t.Context(), "k", value, 0, "a"))
				if n, _ := r.do("STRLEN", r.name(keyname.Entries, "k")).AsInt64(); int(n) > len(value)/5 {
					r.t.Errorf("%d bytes take %d", len(value), n)
				}
				r.wantValue("k", value)
				limited.wantValue("k", nil)
			}
		},
		"every mix of tags and TTLs in one script": func(r *rig) {
			var entries []store.Entry
			carriers := map[string]int{}
			for n, key := range r.keysOn(0, "k", 40) {
				tags := []string{"all", fmt.Sprint("half", n%2), fmt.Sprint("pair", n/2), "own" + key}[:1+n/3%4]
				entries = append(entries, store.Entry{Key: key, Value: []byte(key), Tags: tags, TTL: []time.Duration{time.Hour, 3 * time.Hour, limits.NoExpiry}[n/5%3]})
				for _, tag := range tags {
					carriers[tag]++
				}
			}
			ok(r.t, r.SetMany(r.t.Context(), entries))
			for _, in := range entries {
				if f := r.read(in.Key)[0]; string(f.Value) != in.Key || f.TTL > in.TTL || f.TTL < in.TTL-time.Hour/2 {
					r.t.Errorf("%+v reads as %+v", in, f)
				}
			}
			if n, _ := r.do("SCARD", r.e.space.Shard(0).Registry()).AsInt64(); r.e.config.Kind == TagSets && int(n) != len(carriers) {
				r.t.Errorf("%d tags are registered, want %d", n, len(carriers))
			}
			r.purge("half1")
			r.wantLive(len(entries)-carriers["half1"], r.keysOn(0, "k", 40)...)
		},
		"markers that last as long as they do": func(r *rig) {
			if r.e.config.Kind != Lazy {
				r.t.Skip("tag sets never expire")
			}
			ok(r.t, r.SetMany(r.t.Context(), []store.Entry{
				{Key: "k", TTL: time.Minute, Tags: []string{"a", "b"}}, {Key: "k", TTL: limits.NoExpiry, Tags: []string{"a"}},
				{Key: "k", TTL: time.Hour, Tags: []string{"a", "b"}}, {Key: "k", TTL: time.Minute, Tags: []string{"b"}},
			}))
			ok(r.t, r.Set(r.t.Context(), "k", nil, time.Second, "a", "b"))
			a, _ := r.do("TTL", r.shardOf("k").name.Key(keyname.Markers, "a")).AsInt64()
			b, _ := r.do("TTL", r.shardOf("k").name.Key(keyname.Markers, "b")).AsInt64()
			if a != -1 || b < 3000 {
				r.t.Errorf("the markers last %d and %d s", a, b)
			}
		},
	})
}

func TestSweepGoesOnAfterAClear(t *testing.T) {
	t.Parallel()
	r := open(t, testserver.Redis(t).Client(t), TagSets, options{})
	churn := func(name string) {
		for i := range 50 {
			ok(t, r.Delete(t.Context(), r.set(numbered(fmt.Sprint(name, i, "-"), 300), "busy")...))
		}
	}
	churn("before")
	r.set(numbered("cleared", 1000), "busy")
	_, err := r.Backend().Invalidate(t.Context(), store.Change{All: true, Progress: func(int) { r.set(numbered(nonce(), 100), "busy") }})
	ok(t, err)
	churn("after")
	if n, _ := r.do("SCARD", r.name(keyname.Sets, "busy")).AsInt64(); n > 2500 {
		t.Errorf("the tag has %d members", n)
	}
}

func TestRefusedLeasesFreeAServerFullOfDeadMembers(t *testing.T) {
	t.Parallel()
	r := open(t, testserver.Redis(t).Client(t), TagSets, options{})
	ok(t, r.Delete(t.Context(), r.set(numbered(fmt.Sprintf("%400s", ""), 5000), "t")...))
	used, _ := strconv.Atoi(testserver.Info(t, r.admin, "memory")["used_memory"])
	r.do("CONFIG", "SET", "maxmemory", strconv.Itoa(used-1_500_000))
	refusals := 0
	for ; refusals < 100; refusals++ {
		if found, err := r.Backend().Lease(t.Context(), []string{"k"}, time.Second); err != nil || !errors.Is(found[0].Err, store.ErrFull) {
			break
		}
	}
	if refusals == 0 || refusals == 100 {
		t.Errorf("the lease was refused %d times", refusals)
	}
}

func TestSweepsAreRarerOnlyWhileTheyFindNothing(t *testing.T) {
	t.Parallel()
	r := open(t, testserver.Redis(t).Client(t), TagSets, options{})
	schedule := &r.shardOf("").sweeps
	dueEarly := func() bool {
		schedule.unswept.Store(sweepEvery)
		return schedule.due()
	}
	keys := r.set(numbered("k", 5000), "t")
	if dueEarly() {
		t.Error("a clean index is swept as often as a dirty one")
	}
	ok(t, r.Delete(t.Context(), keys...))
	schedule.unswept.Store(sweepCleanEvery - 1)
	if r.set([]string{"new"}, "t"); !dueEarly() {
		t.Error("a dirty index is swept as rarely as a clean one")
	}
}

func TestSetWhoseCallerLeavesStillOutdatesItsKey(t *testing.T) {
	eachStore(t, map[string]func(*rig){"": func(r *rig) {
		for _, sent := range []bool{false, true} {
			ok(r.t, r.Set(r.t.Context(), "k", []byte("old"), 0))
			r.advance(time.Minute)
			r.wantFill(store.Stored, r.ticket("page"), store.KeyTag("k"))
			ctx, cancel := context.WithCancel(r.t.Context())
			r.setTap(func(words []string, send func() rueidis.RedisResult) rueidis.RedisResult {
				if slices.Contains(words, "k") {
					defer cancel()
				}
				return send()
			})
			if !sent {
				cancel()
			}
			_ = r.Set(ctx, "k", []byte("new"), 0)
			testserver.Eventually(r.t, "the old value and its page are gone", func() bool {
				values, err := r.GetMany(r.t.Context(), "k", "page")
				return err == nil && len(values) == 0
			})
			cancel()
		}
	}})
}
