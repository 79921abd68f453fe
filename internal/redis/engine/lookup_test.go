package engine

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/redis/rueidis"

	"github.com/tagevict/tagevict/internal/batch"
	"github.com/tagevict/tagevict/internal/redis/keyname"
	"github.com/tagevict/tagevict/internal/store"
	"github.com/tagevict/tagevict/internal/testing/testserver"
)

// gather runs call for n callers at once. It holds back the first commands that counts
// accepts until another caller has been served, which happens only if those who wait fill
// a batch. It returns how many such commands were sent.
func (r *rig) gather(n, lanes int, counts func(words []string) bool, call func(i int)) int {
	var sent atomic.Int64
	served := make(chan struct{})
	release := sync.OnceFunc(func() { close(served) })
	r.setTap(func(words []string, send func() rueidis.RedisResult) rueidis.RedisResult {
		if counts(words) && sent.Add(1) <= int64(lanes) {
			select {
			case <-served:
			case <-time.After(30 * time.Second):
				r.t.Error("no batch was sent")
			}
		}
		return send()
	})
	defer r.setTap(nil)
	var wg sync.WaitGroup
	for i := range n {
		wg.Go(func() { defer release(); call(i) })
	}
	wg.Wait()
	return int(sent.Load())
}

func TestWaitingCallersShareTheirCommands(t *testing.T) {
	t.Parallel()
	r := open(t, testserver.Redis(t).Client(t), TagSets, options{})
	isMGET := func(words []string) bool { return words[0] == "MGET" }

	keys := numbered("k", readCapacity+batch.ScriptLanes)
	keys[3], keys[4] = "twice", "twice"
	leases := make([]store.Found, len(keys))
	if n := r.gather(len(keys), batch.ScriptLanes, isMGET, func(i int) { leases[i] = r.lease(keys[i])[0] }); n != batch.ScriptLanes+1 {
		t.Errorf("%d leases took %d round trips", len(keys), n)
	}
	for i, lease := range leases {
		if twin := i == 3 && leases[4].Leased || i == 4 && leases[3].Leased; lease.Leased == twin || (lease.Holder != "") != twin || lease.Ticket.Key != keys[i] {
			t.Fatalf("the lease of %s is %+v", keys[i], lease)
		}
	}

	r.purge("purged")
	keys[3] = "k3"
	leases[3].Ticket.Key = keys[3]
	scripts := r.gather(len(keys), batch.ScriptLanes, func(words []string) bool { return words[0] == "EVALSHA" && slices.Contains(words, "600000") }, func(i int) {
		r.wantFill([]store.Verdict{store.Purged, store.Stored}[i%2], leases[i].Ticket, []string{"purged", "other"}[i%2])
	})
	if scripts > batch.ScriptLanes+2 {
		t.Errorf("%d fills took %d scripts", len(keys), scripts)
	}

	reads := r.gather(mergedReadCapacity+readLanes, readLanes, isMGET, func(i int) {
		if f := r.read(keys[i%len(keys)])[0]; f.Hit != (i%len(keys)%2 == 1) {
			t.Errorf("%s reads as %+v", keys[i], f)
		}
	})
	if reads != readLanes+1 {
		t.Errorf("the reads took %d round trips", reads)
	}
}

func TestLeases(t *testing.T) {
	eachStore(t, map[string]func(*rig){
		"a lost reply makes no one wait": func(r *rig) {
			var lost atomic.Bool
			r.setTap(func(words []string, send func() rueidis.RedisResult) rueidis.RedisResult {
				result := send()
				if slices.Contains(words, "NX") && !lost.Swap(true) {
					return rueidis.NewErrorResult(io.ErrUnexpectedEOF)
				}
				return result
			})
			if lease := r.lease("k")[0]; !lease.Leased || !lost.Load() {
				r.t.Errorf("got %+v", lease)
			}
		},
		"a delete ends one": func(r *rig) {
			r.lease("k")
			ok(r.t, r.Delete(r.t.Context(), "k"))
			if lease := r.lease("k")[0]; !lease.Leased {
				r.t.Errorf("got %+v", lease)
			}
		},
		"an entry that does not decode is a miss": func(r *rig) {
			for _, data := range []string{"plain text", "\x02\x80\x00\x00\x00\x00v", "\x02\x00\x00\x00\x00\x02ab", "\x02\x00\x00\x00\x00\x09\x1ft", "\x01\x00\x00\x00\x00\x00of another epoch"} {
				r.do("SET", r.name(keyname.Entries, "k"), data)
				r.wantValue("k", nil)
			}
		},
	})
}

func TestVerifiedReads(t *testing.T) {
	eachStore(t, map[string]func(*rig){
		"judge each member of a common tag": func(r *rig) {
			keys := r.set(numbered("k", 320), "a", "b")
			for i := 0; i < len(keys); i += 3 {
				r.do("SREM", r.shardOf(keys[i]).name.Key(keyname.Sets, "ab"[i%2:][:1]), keys[i])
			}
			for i, f := range r.read(keys...) {
				if f.Hit != (i%3 != 0 || r.e.config.Kind == Lazy) {
					r.t.Errorf("%s was served: %v", keys[i], f.Hit)
				}
			}
		},
		"stop at their budget, and go on": func(r *rig) {
			keys := r.set(r.keysOn(0, "k", 7), numbered("", 200)...)
			r.setTap(func(words []string, send func() rueidis.RedisResult) rueidis.RedisResult {
				result := send()
				if passed, err := result.ToString(); err == nil && isScript(words) && slices.Contains(words, keys[6]) && len(passed) > 5 {
					r.t.Errorf("one script checked %d entries", len(passed))
				}
				return result
			})
			r.wantLive(len(keys), keys...)
		},
		"never take an entry that was read before its check": func(r *rig) {
			ok(r.t, r.Set(r.t.Context(), "k", []byte("old"), 0, "t"))
			r.do("DEL", r.shardOf("k").name.Key(keyname.Sets, "t"), r.shardOf("k").name.Key(keyname.Markers, "t"))
			writer := r.another(options{})
			r.setTap(func(words []string, send func() rueidis.RedisResult) rueidis.RedisResult {
				if isScript(words) && slices.Contains(words, "k") {
					ok(r.t, writer.Set(r.t.Context(), "k", []byte("new"), 0, "t"))
				}
				return send()
			})
			if got := r.read("k")[0].Value; string(got) != "new" {
				r.t.Errorf("got %q", got)
			}
		},
	})
}

func TestMGETsShrinkWhileValuesAreLarge(t *testing.T) {
	t.Parallel()
	r := open(t, testserver.Redis(t).Client(t), TagSets, options{})
	large, small := numbered("large", 8), r.set(numbered("small", 400))
	for _, key := range large {
		ok(t, r.Set(t.Context(), key, make([]byte, 400<<10), 0))
	}
	widest := func(keys []string) (most int) {
		r.setTap(func(words []string, send func() rueidis.RedisResult) rueidis.RedisResult {
			if words[0] == "MGET" {
				most = max(most, len(words)-2)
			}
			return send()
		})
		r.wantLive(len(keys), keys...)
		return most
	}
	widest(large[:2])
	if n := widest(large); n > 2 {
		t.Errorf("one MGET asked for %d values of 400 KiB", n)
	}
	widest(small)
	if n := widest(small); n != readCapacity {
		t.Errorf("after 400 small values, an MGET asks for only %d", n)
	}
}

func TestPolicyThatOneStoreSawMakesEveryStoreVerify(t *testing.T) {
	t.Parallel()
	r := open(t, testserver.Redis(t).Client(t), TagSets, options{})
	var dropped atomic.Bool
	stop, err := r.Backend().Watch(store.Watcher{Local: true, Notify: func(n store.Notice) { dropped.CompareAndSwap(false, n.All) }})
	ok(t, err)
	defer stop()
	r.set([]string{"k"}, "t")
	r.do("CONFIG", "SET", "maxmemory-policy", "allkeys-lru")
	r.another(options{})
	r.do("DEL", r.name(keyname.Sets, "t"))
	r.do("CONFIG", "SET", "maxmemory-policy", "noeviction")
	if r.wantLive(0, "k"); !dropped.Load() {
		t.Error("its memory tiers were not emptied")
	}
	ok(t, r.e.Repair(t.Context(), func() error { return nil }))
	if status := r.another(options{}).e.Status(); status.Verified || status.NeedsRepair {
		t.Errorf("after a repair, the status is %+v", status)
	}
}

func TestBreakerIsPerShard(t *testing.T) {
	t.Parallel()
	r := open(t, testserver.Cluster(t).Client(t), TagSets, options{})
	keys := r.set([]string{r.keysOn(0, "k", 1)[0], r.keysOn(1, "k", 1)[0]})
	var down atomic.Bool
	down.Store(true)
	r.setTap(func(words []string, send func() rueidis.RedisResult) rueidis.RedisResult {
		if down.Load() && strings.Contains(fmt.Sprint(words), string(r.shardOf(keys[1]).name)) {
			return rueidis.NewErrorResult(io.ErrUnexpectedEOF)
		}
		return send()
	})
	lookup := func(optional bool) error {
		found, err := r.Backend().Lookup(context.Background(), store.Query{Keys: keys, Optional: optional})
		if err != nil || !found[0].Hit || found[1].Hit == (found[1].Err != nil) {
			t.Fatalf("Lookup() = %+v, %v", found, err)
		}
		return found[1].Err
	}
	for i, optional := range []bool{true, true, false} {
		if err := lookup(optional); !errors.Is(err, store.ErrUnavailable) || errors.Is(err, store.ErrDown) != (i == 1) {
			t.Errorf("call %d failed with %v", i, err)
		}
	}
	down.Store(false)
	testserver.Eventually(t, "the shard is back in use", func() bool { return lookup(true) == nil })
}
