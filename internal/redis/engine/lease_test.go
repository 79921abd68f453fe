package engine

import (
	"bytes"
	"context"
	"errors"
	"io"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/redis/rueidis"
	sdkmetric "go.opentelemetry.io/otel/sdk/metric"
	"go.opentelemetry.io/otel/sdk/metric/metricdata"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/batch"
	"github.com/tagevict/tagevict/internal/redis/keyname"
	"github.com/tagevict/tagevict/internal/testing/testserver"
)

// gather runs call for n callers at once, whose calls have the argument marker. It
// holds the scripts of those who go alone until another caller has been served, which
// happens only if they fill a batch. It returns the number of scripts.
func (r *rig) gather(n int, marker string, call func(i int)) int {
	var scripts atomic.Int64
	served := make(chan struct{})
	open := sync.OnceFunc(func() { close(served) })
	r.client.set(func(words []string, send func() rueidis.RedisResult) rueidis.RedisResult {
		if words[0] == "EVALSHA" && slices.Contains(words, marker) && scripts.Add(1) <= batch.ScriptLanes {
			select {
			case <-served:
			case <-time.After(30 * time.Second):
				r.t.Error("no batch was sent")
			}
		}
		return send()
	})
	defer r.client.set(nil)
	var wg sync.WaitGroup
	for i := range n {
		wg.Go(func() { defer open(); call(i) })
	}
	wg.Wait()
	return int(scripts.Load())
}

const anHour = "3600000"

func TestWaitingLeasesAndFillsShareAScript(t *testing.T) {
	t.Parallel()
	server := testserver.Redis(t)
	for _, config := range checkedKinds {
		r, keys := openRig(t, server, config), numbered("k", mergedReads+batch.ScriptLanes)
		ok(t, r.Set(t.Context(), "fresh", []byte("v"), 0))
		keys[3], keys[4], keys[5] = "fresh", "twice", "twice"
		leases := make([]tagevict.Lease, len(keys))
		// A key that comes up twice may end its script early.
		if n := r.gather(len(keys), anHour, func(i int) { leases[i] = r.lease(keys[i])[0] }); n > batch.ScriptLanes+2 {
			t.Errorf("%d leases took %d scripts", len(keys), n)
		}
		if leases[5].Ticket.Token != "" {
			leases[4], leases[5] = leases[5], leases[4]
		}
		for i, lease := range leases {
			if granted := lease.Ticket.Key == keys[i]; granted != (i != 3 && i != 5) || lease.Hit.Found != (i == 3) || (lease.Holder != "") != (i == 5) {
				t.Fatalf("the lease of %s is %+v", keys[i], lease)
			}
		}

		leases[3].Ticket, leases[5].Ticket = r.lease("k3")[0].Ticket, r.lease("k5")[0].Ticket
		r.purge("purged")
		n := r.gather(len(keys), anHour, func(i int) {
			ticket, tag := leases[i].Ticket, []string{"purged", "b", "c"}[i%3]
			stored, err := r.SetFenced(t.Context(), ticket, []byte(ticket.Key), time.Hour, "all", tag, ticket.Key)
			if err != nil || stored != (tag != "purged") {
				t.Errorf("the fill of %s under %s returned %v, %v", ticket.Key, tag, stored, err)
			}
		})
		if n > 2*(batch.ScriptLanes+1) { // a batch with a refused fill may take two
			t.Errorf("%d fills took %d scripts", len(keys), n)
		}
		r.purge("b")
		for i, lease := range leases {
			r.wantValue(lease.Ticket.Key, [][]byte{nil, nil, []byte(lease.Ticket.Key)}[i%3])
		}
	}
}

func TestFreshKeyIsServedBesideLeasesThatAFullServerRefuses(t *testing.T) {
	t.Parallel()
	r := openRig(t, testserver.Redis(t, "--maxmemory-policy", "noeviction"), Config{})
	keys := append(fill(t, r.Engine, "fresh", mergedReads/2), numbered("new", mergedReads/2+batch.ScriptLanes)...)
	testserver.Do(t, r.admin, "CONFIG", "SET", "maxmemory", "1")
	r.gather(len(keys), anHour, func(i int) {
		result, err := r.Lease(t.Context(), tagevict.LeaseRequest{Acquire: keys[i : i+1], TTL: time.Hour})
		if fresh := i < mergedReads/2; fresh && (err != nil || !result.Leases[0].Hit.Found) || !fresh && !errors.Is(err, tagevict.ErrFull) {
			t.Errorf("the lease of %s is %+v, %v", keys[i], result, err)
		}
	})
}

func TestLeasesAndFills(t *testing.T) {
	eachStore(t, map[string]func(*rig){
		"a batch judges each write after those before it": func(r *rig) {
			first, second := r.lease("set first")[0].Ticket, r.lease("filled twice")[0].Ticket
			result, err := r.Write(r.t.Context(), tagevict.WriteRequest{Entries: []tagevict.Entry{
				{Key: first.Key, Value: []byte("new")}, {Key: first.Key, Value: []byte("old"), Ticket: first},
				{Key: second.Key, Value: []byte("1"), Ticket: second}, {Key: second.Key, Value: []byte("2"), Ticket: second},
			}})
			ok(r.t, err)
			if w := result.Writes; !w[0].Stored || w[1].Stored || !w[2].Stored || w[3].Stored {
				r.t.Errorf("the outcomes are %+v", w)
			}
			r.wantValue(first.Key, []byte("new"))
			r.wantValue(second.Key, []byte("1"))
		},
		"each fill of a batch is judged by its own ticket": func(r *rig) {
			for name, spoil := range map[string]func(key string){
				"purged":  func(string) { r.purge("b") },
				"deleted": func(key string) { ok(r.t, r.Delete(r.t.Context(), key)) },
				"of a lost log": func(key string) {
					testserver.Do(r.t, r.admin, "DEL", r.shardOf(key, &r.state.Load().Status).name.Log())
				},
			} {
				keys := slices.DeleteFunc(numbered(name, 300), func(key string) bool { return keyname.ShardOf(key, r.Status().Shards) != 0 })
				early := r.lease(keys[0])[0].Ticket
				spoil(keys[0])
				late := r.lease(keys[1], keys[2])
				result, err := r.Write(r.t.Context(), tagevict.WriteRequest{Entries: []tagevict.Entry{
					{Key: keys[1], Tags: []string{"b"}, Ticket: late[0].Ticket},
					{Key: keys[0], Tags: []string{"a", "b"}, Ticket: early},
					{Key: keys[2], Tags: []string{"a"}, Ticket: late[1].Ticket},
				}})
				if w := result.Writes; err != nil || !w[0].Stored || w[1].Stored || !w[2].Stored {
					r.t.Errorf("beside a ticket that is %s, the outcomes are %+v, %v", name, w, err)
				}
			}
		},
		"a missing key that comes up twice is leased once": func(r *rig) {
			leases := r.lease("k", "k", "j")
			if leases[0].Ticket.Token == "" || leases[1].Ticket.Token != "" || leases[1].Holder == "" || leases[2].Ticket.Token == "" {
				r.t.Errorf("got %+v", leases)
			}
		},
		"a batch keeps each tag alive for its longest TTL": func(r *rig) {
			if r.config.Kind != Lazy {
				r.t.Skip("tag sets never expire")
			}
			ok(r.t, r.SetMany(r.t.Context(), []tagevict.Entry{
				{Key: "k", TTL: time.Minute, Tags: []string{"a", "b"}}, {Key: "k", TTL: tagevict.NoExpiry, Tags: []string{"a"}},
				{Key: "k", TTL: time.Hour, Tags: []string{"a", "b"}}, {Key: "k", TTL: time.Minute, Tags: []string{"b"}},
			}))
			s := r.shardOf("k", &r.state.Load().Status).name
			a, _ := testserver.Do(r.t, r.admin, "TTL", s.Key(keyname.Markers, "a")).AsInt64()
			b, _ := testserver.Do(r.t, r.admin, "TTL", s.Key(keyname.Markers, "b")).AsInt64()
			if a != -1 || b < 3000 {
				r.t.Errorf("the markers last %d and %d s", a, b)
			}
		},
		"a soft-purged entry is expired, and stays so": func(r *rig) {
			for _, value := range [][]byte{[]byte("v"), noise(9000)} {
				for _, grace := range []time.Duration{0, time.Hour} {
					ok(r.t, r.SetMany(r.t.Context(), []tagevict.Entry{{Key: "k", Value: value, TTL: time.Hour, Grace: grace}}))
					flags, _ := testserver.Do(r.t, r.admin, "GETRANGE", r.name(keyname.Entries, "k"), "1", "1").ToString()
					testserver.Do(r.t, r.admin, "SETRANGE", r.name(keyname.Entries, "k"), "1", string(flags[0]|4))
					revived, err := r.Expire(r.t.Context(), "k", time.Hour)
					ok(r.t, err)
					_, served, err := r.Get(r.t.Context(), "k")
					ok(r.t, err)
					lease := r.lease("k")[0]
					for _, hit := range []tagevict.Hit{r.read("k"), lease.Hit} {
						if !hit.Expired || !hit.SoftPurged || !bytes.Equal(hit.Value, value) || revived || served || lease.Ticket.Token == "" {
							r.t.Fatalf("got %.200v; revived %v, served %v, ticket %q", hit, revived, served, lease.Ticket.Token)
						}
					}
				}
			}
		},
		"an entry keeps its shape and time": func(r *rig) {
			before := time.Now().Truncate(time.Millisecond)
			ok(r.t, r.SetMany(r.t.Context(), []tagevict.Entry{{Key: "k", Shape: 1<<63 + 5, Grace: time.Hour}}))
			for _, hit := range []tagevict.Hit{r.read("k"), r.lease("k")[0].Hit} {
				if hit.Shape != 1<<63+5 || hit.Written.Before(before) || hit.Written.After(time.Now()) || hit.Expired {
					r.t.Errorf("got %+v", hit)
				}
			}
		},
		"a compressed entry is read without the option, within the limit": func(r *rig) {
			with := func(change func(*Config)) *rig {
				config := r.config
				change(&config)
				return &rig{open(r.t, r.admin, config), r.t, nil, r.admin}
			}
			writer, limited := with(func(c *Config) { c.Compress = true }), with(func(c *Config) { c.MaxValueBytes = 50_000 })
			for _, value := range [][]byte{bytes.Repeat([]byte("text "), 20_000), bytes.Repeat(noise(10_000), 10)} {
				ok(r.t, writer.Set(r.t.Context(), "k", value, 0, "a"))
				if n, _ := testserver.Do(r.t, r.admin, "STRLEN", r.name(keyname.Entries, "k")).AsInt64(); int(n) > len(value)/5 {
					r.t.Errorf("%d bytes take %d", len(value), n)
				}
				r.wantValue("k", value)
				if lease := limited.lease("k")[0]; lease.Hit.Found || lease.Ticket.Token == "" || limited.read("k").Found {
					r.t.Errorf("past the limit, the lease is %.200v", lease)
				}
			}
		},
	})
}

func TestLostLeaseReplyMakesNoOneWait(t *testing.T) {
	t.Parallel()
	server := testserver.Redis(t)
	// lose runs the lease script, and returns err instead of its first n replies.
	lose := func(r *rig, n int64, err func() error) {
		var lost atomic.Int64
		r.lease("loads the script")
		r.client.set(func(words []string, send func() rueidis.RedisResult) rueidis.RedisResult {
			result := send()
			if slices.Contains(words, anHour) && lost.Add(1) <= n {
				return rueidis.NewErrorResult(err())
			}
			return result
		})
	}
	t.Run("the call is sent again", func(t *testing.T) {
		r := openRig(t, server, Config{})
		lose(r, 1, func() error { return io.ErrUnexpectedEOF })
		ticket := r.lease("k")[0].Ticket
		if stored, err := r.SetFenced(t.Context(), ticket, nil, 0); !stored || err != nil {
			t.Errorf("SetFenced(%+v) = %v, %v", ticket, stored, err)
		}
	})
	for name, keys := range map[string][]string{"one key": {"k"}, "two keys": {"j", "k"}} {
		t.Run("the call is cancelled, with "+name, func(t *testing.T) {
			r := openRig(t, server, Config{})
			held := r.lease("j")[0].Ticket
			ctx, cancel := context.WithCancel(t.Context())
			lose(r, 1, func() error { cancel(); return ctx.Err() })
			if _, err := r.Lease(ctx, tagevict.LeaseRequest{Acquire: keys, TTL: time.Hour}); !errors.Is(err, context.Canceled) {
				t.Fatalf("Lease() = %v", err)
			}
			testserver.Eventually(t, "the key can be leased", func() bool { return r.lease("k")[0].Ticket.Token != "" })
			if stored, err := r.SetFenced(t.Context(), held, nil, 0); !stored || err != nil {
				t.Errorf("another caller's lease was given up too: %v, %v", stored, err)
			}
		})
	}
	t.Run("the server is away for a while", func(t *testing.T) {
		r := openRig(t, server, Config{})
		r.lease("loads the script")
		var releases atomic.Int64
		r.client.set(func(words []string, send func() rueidis.RedisResult) rueidis.RedisResult {
			if !slices.Contains(words, "k") || releases.Load() > 20 {
				return send()
			}
			if slices.Contains(words, anHour) {
				send()
			} else {
				releases.Add(1)
			}
			return rueidis.NewErrorResult(io.ErrUnexpectedEOF)
		})
		if _, err := r.Lease(t.Context(), tagevict.LeaseRequest{Acquire: []string{"k"}, TTL: time.Hour}); !errors.Is(err, tagevict.ErrUnavailable) {
			t.Fatalf("Lease() = %v", err)
		}
		testserver.Eventually(t, "the server is back", func() bool { return releases.Load() > 20 })
		testserver.Eventually(t, "the key can be leased", func() bool { return r.lease("k")[0].Ticket.Token != "" })
	})
}

func TestFillOfAnAbsentKeySendsNoNotice(t *testing.T) {
	t.Parallel()
	server := testserver.Redis(t)
	for _, config := range checkedKinds {
		r := openRig(t, server, config)
		wantNotice := func(what string, want bool, entries ...tagevict.Entry) {
			head := func() string {
				token, _ := testserver.Do(t, r.admin, "GET", r.shards[0].name.Head()).ToString()
				return token
			}
			before := head()
			result, err := r.Write(t.Context(), tagevict.WriteRequest{Entries: entries})
			if sent := head() != before; sent != want || err != nil || !result.Writes[0].Stored {
				t.Errorf("%s: notice sent: %v; %+v, %v", what, sent, result, err)
			}
		}
		filling := func(key string) tagevict.Entry {
			result, err := r.Lease(t.Context(), tagevict.LeaseRequest{Acquire: []string{key}, TTL: time.Hour, Force: true})
			ok(t, err)
			return tagevict.Entry{Key: key, Tags: []string{"a"}, Ticket: result.Leases[0].Ticket}
		}
		plain, err := r.Ticket(t.Context(), "fenced")
		ok(t, err)
		wantNotice("a shard's first fill", true, filling("first"))
		wantNotice("fills of absent keys", false, filling("a"), filling("b"))
		wantNotice("a fill that replaces an entry", true, filling("c"), filling("a"))
		wantNotice("a Set beside a fill", true, filling("d"), tagevict.Entry{Key: "e"})
		wantNotice("a write with a plain ticket", true, tagevict.Entry{Key: "fenced", Ticket: plain})
	}
}

func TestRefusedFillsAreCountedByCause(t *testing.T) {
	t.Parallel()
	reader := sdkmetric.NewManualReader()
	r := openRig(t, testserver.Redis(t), Config{MeterProvider: sdkmetric.NewMeterProvider(sdkmetric.WithReader(reader))})
	leases := r.lease("stored", "deleted", "purged", "purged too")
	ok(t, r.Delete(t.Context(), "deleted"))
	r.purge("a")
	for i, lease := range leases {
		_, err := r.SetFenced(t.Context(), lease.Ticket, nil, 0, []string{"b", "a"}[i/2])
		ok(t, err)
	}
	var collected metricdata.ResourceMetrics
	ok(t, reader.Collect(t.Context(), &collected))
	got := map[string]int64{}
	for _, m := range collected.ScopeMetrics[0].Metrics {
		if m.Name == "tagevict.fence.refused" {
			for _, point := range m.Data.(metricdata.Sum[int64]).DataPoints {
				cause, _ := point.Attributes.Value("cause")
				got[cause.AsString()] = point.Value
			}
		}
	}
	if want := map[string]int64{"key_changed": 1, "purged": 2}; !maps.Equal(got, want) {
		t.Errorf("counted %v, want %v", got, want)
	}
}

func TestLateCopyOfALeaseOrTicketRevivesNothing(t *testing.T) {
	t.Parallel()
	r := openRig(t, testserver.Redis(t), Config{})
	for key, take := range map[string]func() tagevict.Ticket{
		"lease": func() tagevict.Ticket { return r.lease("lease")[0].Ticket },
		"ticket": func() tagevict.Ticket {
			ticket, err := r.Ticket(t.Context(), "ticket")
			ok(t, err)
			return ticket
		},
	} {
		var sent []string
		r.client.set(func(words []string, send func() rueidis.RedisResult) rueidis.RedisResult {
			if slices.Contains(words, key) {
				sent = words
			}
			return send()
		})
		ticket := take()
		r.client.set(nil)
		ok(t, r.Delete(t.Context(), key))
		testserver.Do(t, r.admin, sent...)
		if stored, err := r.SetFenced(t.Context(), ticket, nil, 0); stored || err != nil {
			t.Errorf("with a %s from before the delete, SetFenced() = %v, %v", key, stored, err)
		}
	}
}

func TestLeaseLapsesAfterTheClockStepsBack(t *testing.T) {
	t.Parallel()
	server := testserver.Redis(t)
	clock := server.Nodes[0].ShiftableClock(t)
	r := openRig(t, server, Config{})
	acquire := func(ttl time.Duration) {
		_, err := r.Lease(t.Context(), tagevict.LeaseRequest{Acquire: []string{"k"}, TTL: ttl})
		ok(t, err)
	}
	wantLeft := func(want time.Duration) {
		t.Helper()
		left, _ := testserver.Do(t, r.admin, "PTTL", r.name("l:", "k")).AsInt64()
		if got := time.Duration(left) * time.Millisecond; got > want || got < want/2 {
			t.Errorf("the lease has %v left, want %v", got, want)
		}
	}
	acquire(5 * time.Minute)
	acquire(time.Minute)
	wantLeft(5 * time.Minute) // on a steady clock, a waiter changes nothing

	clock.Set(t, -time.Hour)
	acquire(5 * time.Minute)
	wantLeft(5 * time.Minute)
	acquire(time.Hour)
	wantLeft(5 * time.Minute)
}
