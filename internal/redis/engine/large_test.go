package engine

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/redis/rueidis"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/redis/keyname"
	"github.com/tagevict/tagevict/internal/testing/testserver"
)

// tapped shows a test each command before it is sent, and each reply. It sends the
// commands of a pipeline one by one, so that the test can act between them.
type tapped struct {
	rueidis.Client
	tap atomic.Pointer[tap]
}

// tap calls send, or does not, and returns the result that the engine is to see.
type tap func(words []string, send func() rueidis.RedisResult) rueidis.RedisResult

func (c *tapped) set(t tap) { c.tap.Store(&t) }

func (c *tapped) Do(ctx context.Context, command rueidis.Completed) rueidis.RedisResult {
	send := func() rueidis.RedisResult { return c.Client.Do(ctx, command) }
	if t := c.tap.Load(); t != nil && *t != nil {
		return (*t)(slices.Clone(command.Commands()), send)
	}
	return send()
}

func (c *tapped) DoMulti(ctx context.Context, commands ...rueidis.Completed) (results []rueidis.RedisResult) {
	for _, command := range commands {
		results = append(results, c.Do(ctx, command))
	}
	return results
}

// rig is an engine in a namespace of its own, with calls that fail the test on an
// error.
type rig struct {
	*Engine
	t      *testing.T
	client *tapped
	admin  rueidis.Client
}

func openRig(t *testing.T, server *testserver.Server, config Config) *rig {
	config.Namespace, config.Timeout = testserver.Namespace(), time.Minute
	client := &tapped{Client: server.Client(t)}
	return &rig{open(t, client, config), t, client, client.Client}
}

// checkedKinds are the stores whose reads go through a script.
var checkedKinds = map[string]Config{"verified": {ReadMode: ReadVerified}, "lazy": {Kind: Lazy}}

// eachStore runs each test on both stores, on every kind of server.
func eachStore(t *testing.T, tests map[string]func(r *rig)) {
	t.Parallel()
	testserver.Each(t, func(t *testing.T, server *testserver.Server) {
		for kind, config := range checkedKinds {
			for name, test := range tests {
				t.Run(kind+"/"+name, func(t *testing.T) { test(openRig(t, server, config)) })
			}
		}
	})
}

func (r *rig) name(family keyname.Family, key string) string {
	return r.shardOf(key, &r.state.Load().Status).name.Key(family, key)
}

func (r *rig) read(key string) tagevict.Hit {
	r.t.Helper()
	result, err := r.Read(r.t.Context(), tagevict.ReadRequest{Keys: []string{key}, WithTags: true, WithTTL: true})
	ok(r.t, err)
	return result.Hits[0]
}

func (r *rig) lease(keys ...string) []tagevict.Lease {
	r.t.Helper()
	result, err := r.Lease(r.t.Context(), tagevict.LeaseRequest{Acquire: keys, TTL: time.Hour})
	ok(r.t, err)
	return result.Leases
}

func (r *rig) purge(tag string) {
	r.t.Helper()
	_, err := r.Purge(r.t.Context(), tag)
	ok(r.t, err)
}

// wantValue checks every way to read a key. nil stands for a miss.
func (r *rig) wantValue(key string, want []byte) {
	r.t.Helper()
	one, _, err := r.Get(r.t.Context(), key)
	ok(r.t, err)
	many, err := r.GetMany(r.t.Context(), key, "missing", key)
	ok(r.t, err)
	lease := r.lease(key)[0]
	_, err = r.Lease(r.t.Context(), tagevict.LeaseRequest{Release: []tagevict.Ticket{lease.Ticket}})
	ok(r.t, err)
	for how, got := range map[string][]byte{"Get": one, "GetMany": many[key], "Read": r.read(key).Value, "Lease": lease.Hit.Value} {
		if !bytes.Equal(got, want) {
			r.t.Errorf("%s of %s gave %d bytes, %.8q; want %d, %.8q", how, key, len(got), got, len(want), want)
		}
	}
}

func (r *rig) stagedKeys() (keys []string) {
	for _, node := range r.admin.Nodes() {
		found, _ := testserver.Do(r.t, node, "KEYS", r.space.Pattern(keyname.Staged)).AsStrSlice()
		keys = append(keys, found...)
	}
	return keys
}

func (r *rig) wantNothingStaged() {
	r.t.Helper()
	if keys := r.stagedKeys(); len(keys) > 0 {
		r.t.Errorf("staged entries were left: %q", keys)
	}
}

func noise(size int) []byte {
	value := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{byte(size), byte(size >> 8)}).Read(value)
	return value
}

func isScript(words []string) bool { return strings.HasPrefix(words[0], "EVAL") }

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

func TestLargeValuesStayOutOfScripts(t *testing.T) {
	value := noise(50_000)
	eachStore(t, map[string]func(*rig){
		"in every call": func(r *rig) {
			r.client.set(func(words []string, send func() rueidis.RedisResult) rueidis.RedisResult {
				result := send()
				msg, _ := result.ToMessage()
				if n := len(strings.Join(words[min(2, len(words)):], "")) + size(msg); isScript(words) && n > largeValue {
					r.t.Errorf("%d bytes passed through a script", n)
				}
				return result
			})
			ctx := r.t.Context()
			ok(r.t, r.Set(ctx, "set", value, time.Hour, "a", "b"))
			ok(r.t, r.SetMany(ctx, []tagevict.Entry{
				{Key: "kept", Value: value[1:], TTL: tagevict.NoExpiry, Tags: []string{"a"}},
				{Key: "small", Value: []byte("v"), Tags: []string{"a"}},
				{Key: "twice", Value: value[2:], Tags: []string{"b"}},
				{Key: "twice", Value: value[3:], Tags: []string{"a"}},
			}))
			_, err := r.SetFenced(ctx, r.lease("filled")[0].Ticket, value[4:], 3*time.Hour, "a")
			ok(r.t, err)
			want := map[string][]byte{"set": value, "kept": value[1:], "small": []byte("v"), "twice": value[3:], "filled": value[4:]}
			for key, value := range want {
				r.wantValue(key, value)
			}
			if found, err := r.Expire(ctx, "set", 5*time.Hour); !found || err != nil {
				r.t.Errorf("Expire() = %v, %v", found, err)
			}
			for key, want := range map[string]time.Duration{"set": 5 * time.Hour, "kept": tagevict.NoExpiry, "filled": 3 * time.Hour} {
				if got := r.read(key).TTL; got > want || got < want-time.Hour/2 {
					r.t.Errorf("%s has a TTL of %v, want %v", key, got, want)
				}
			}
			r.wantNothingStaged()
			r.purge("a")
			for key := range want {
				r.wantValue(key, nil)
			}
		},
		"around the threshold": func(r *rig) {
			for n := largeValue - 60; n < largeValue+4; n += 7 {
				ok(r.t, r.Set(r.t.Context(), "k", value[:n], 0, "a"))
				r.wantValue("k", value[:n])
			}
		},
		"behind a long header": func(r *rig) {
			for _, n := range []int{1, 5000, len(value)} {
				ok(r.t, r.Set(r.t.Context(), "k", value[:n], 0, numbered("a long name of a tag ", 250)...))
				r.wantValue("k", value[:n])
			}
		},
		"and are checked like small ones": func(r *rig) {
			ok(r.t, r.Set(r.t.Context(), "k", value, 0, "a", "b"))
			s := r.shardOf("k", &r.state.Load().Status).name
			families, _ := r.kind.tagTraces(nil)
			testserver.Do(r.t, r.admin, "DEL", s.Key(families[0], "b"))
			r.wantValue("k", nil)
		},
		"a refused fill leaves nothing": func(r *rig) {
			ticket := r.lease("k")[0].Ticket
			r.purge("a")
			if stored, err := r.SetFenced(r.t.Context(), ticket, value, 0, "a"); stored || err != nil {
				r.t.Errorf("SetFenced() = %v, %v", stored, err)
			}
			r.wantValue("k", nil)
			r.wantNothingStaged()
		},
		"a staged entry that was evicted is sent again": func(r *rig) {
			r.client.set(func(words []string, send func() rueidis.RedisResult) rueidis.RedisResult {
				result := send()
				if words[0] == "SET" && len(words[2]) >= len(value) {
					testserver.Do(r.t, r.admin, "DEL", words[1])
				}
				return result
			})
			ok(r.t, r.SetMany(r.t.Context(), []tagevict.Entry{{Key: "k", Value: value}, {Key: "other", Value: value[:9000]}}))
			r.wantValue("k", value)
			r.wantValue("other", value[:9000])
			r.wantNothingStaged()
		},
		"an interrupted write leaves nothing": func(r *rig) {
			ok(r.t, r.Set(r.t.Context(), "k", []byte("old"), 0))
			r.client.set(func(words []string, send func() rueidis.RedisResult) rueidis.RedisResult {
				staged := slices.IndexFunc(words, func(word string) bool { return strings.Contains(word, "}s:") })
				if !isScript(words) || staged < 0 {
					return send()
				}
				if left, _ := testserver.Do(r.t, r.admin, "PTTL", words[staged]).AsInt64(); left <= 0 {
					r.t.Errorf("the staged entry's PTTL is %d, so it would outlast a writer that dies", left)
				}
				return rueidis.NewErrorResult(io.ErrUnexpectedEOF)
			})
			if err := r.Set(r.t.Context(), "k", value, 0); !errors.Is(err, tagevict.ErrUnavailable) {
				r.t.Fatalf("Set() = %v", err)
			}
			r.wantValue("k", []byte("old"))
			testserver.Eventually(r.t, "the staged entry is gone", func() bool { return len(r.stagedKeys()) == 0 })
		},
		"one that changes between the script and the GET is read again": func(r *rig) {
			for how, read := range map[string]func() tagevict.Hit{
				"Read":  func() tagevict.Hit { return r.read("k") },
				"Lease": func() tagevict.Hit { return r.lease("k")[0].Hit },
			} {
				ok(r.t, r.Set(r.t.Context(), "k", value, time.Hour, "a"))
				r.client.set(func(words []string, send func() rueidis.RedisResult) rueidis.RedisResult {
					if words[0] == "MGET" {
						r.client.set(nil)
						ok(r.t, r.Set(r.t.Context(), "k", value, 3*time.Hour, "b"))
					}
					return send()
				})
				if hit := read(); !bytes.Equal(hit.Value, value) || hit.TTL < 2*time.Hour || !slices.Equal(hit.Tags, []string{"b"}) {
					r.t.Errorf("%s gave %d bytes with tags %q and a TTL of %v", how, len(hit.Value), hit.Tags, hit.TTL)
				}
			}
		},
	})
}

func numbered(prefix string, n int) []string {
	names := make([]string, n)
	for i := range names {
		names[i] = prefix + strconv.Itoa(i)
	}
	return names
}

func TestLargeValuesNeedNoRightToSETRANGE(t *testing.T) {
	t.Parallel()
	server, value := testserver.Redis(t), noise(50_000)
	client := server.Restrict(t, strings.Fields("on >PASSWORD ~* &* +@all -setrange -append -multi"))
	for _, config := range checkedKinds {
		r := &rig{Engine: open(t, client, config), t: t, admin: server.Client(t)}
		ok(t, r.Set(t.Context(), "k", value, 0, "a"))
		r.wantValue("k", value)
		r.wantNothingStaged()
		r.purge("a")
		r.wantValue("k", nil)
	}
}

// A plain SET is taken while the server is below its limit, and refused after that.
func TestLargeWritesStopAtTheMemoryLimit(t *testing.T) {
	t.Parallel()
	server, value := testserver.Redis(t, "--maxmemory-policy", "noeviction"), noise(4<<20)
	for _, config := range checkedKinds {
		r := openRig(t, server, config)
		testserver.Do(t, r.admin, "CONFIG", "SET", "maxmemory", "0")
		ticket := r.lease("filled")[0].Ticket
		r.client.set(func(words []string, send func() rueidis.RedisResult) rueidis.RedisResult {
			result := send()
			if words[0] == "SET" {
				testserver.Do(t, r.admin, "CONFIG", "SET", "maxmemory", "1")
			}
			return result
		})
		ok(t, r.Set(t.Context(), "last", value, 0, "a"))
		_, err := r.SetFenced(t.Context(), ticket, value, 0, "a")
		if !errors.Is(err, tagevict.ErrFull) || r.read("filled").Found || !r.read("last").Found {
			t.Errorf("a fill on a full server returned %v", err)
		}
		if held, _ := testserver.Do(t, r.admin, "EXISTS", r.name("l:", "filled")).AsBool(); held {
			t.Error("the refused fill has kept its lease, so others wait for it")
		}
		r.wantNothingStaged()
	}
}

func TestReadsAndLeasesStopAtTheirBudget(t *testing.T) {
	t.Parallel()
	server := testserver.Redis(t)
	for name, c := range map[string]struct {
		entry tagevict.Entry
		most  int // entries in the reply of one script
	}{
		"values of 1 MiB": {tagevict.Entry{Value: noise(1 << 20)}, 1},
		"1,000 tags":      {tagevict.Entry{Value: []byte("v"), Tags: numbered("", 1000)}, 1},
		"100 long tags":   {tagevict.Entry{Value: []byte("v"), Tags: numbered(strings.Repeat("t", 1000), 100)}, 3},
	} {
		for kind, config := range checkedKinds {
			t.Run(kind+"/"+name, func(t *testing.T) {
				r, keys := openRig(t, server, config), numbered("k", 12)
				for _, c.entry.Key = range keys {
					ok(t, r.SetMany(t.Context(), []tagevict.Entry{c.entry}))
				}
				weight := len(c.entry.Value) + len(strings.Join(c.entry.Tags, ","))
				r.client.set(func(words []string, send func() rueidis.RedisResult) rueidis.RedisResult {
					result := send()
					most := c.most * (weight + 17*len(c.entry.Tags) + 100)
					if words[0] == "MGET" {
						most = max(most, bytesPerGet)
					}
					if msg, _ := result.ToMessage(); size(msg) > most {
						t.Errorf("%s returned %d bytes, of entries that have %d", words[0], size(msg), weight)
					}
					return result
				})
				values, err := r.GetMany(t.Context(), keys...)
				ok(t, err)
				leases := r.lease(keys...)
				var wg sync.WaitGroup
				for i, key := range keys {
					wg.Go(func() {
						one, _, err := r.Get(t.Context(), key)
						for _, got := range [][]byte{values[key], leases[i].Hit.Value, one, r.lease(key)[0].Hit.Value} {
							if err != nil || !bytes.Equal(got, c.entry.Value) {
								t.Errorf("%s reads as %d bytes, %v", key, len(got), err)
							}
						}
					})
				}
				wg.Wait()
			})
		}
	}
}

func TestMGETsShrinkWhileValuesAreLarge(t *testing.T) {
	t.Parallel()
	r := openRig(t, testserver.Redis(t), Config{ReadMode: ReadPlain})
	large, small := numbered("large", 8), fill(t, r.Engine, "small", 400)
	for _, key := range large {
		ok(t, r.Set(t.Context(), key, make([]byte, 400<<10), 0))
	}
	widest := func(keys []string) (most int) {
		r.client.set(func(words []string, send func() rueidis.RedisResult) rueidis.RedisResult {
			if words[0] == "MGET" {
				most = max(most, len(words)-1)
			}
			return send()
		})
		values, err := r.GetMany(t.Context(), keys...)
		if err != nil || len(values) != len(keys) {
			t.Fatal(fmt.Sprint(len(values), " values: "), err)
		}
		return most
	}
	widest(large[:2])
	if n := widest(large); n > 2 {
		t.Errorf("one MGET asked for %d values of 400 KiB", n)
	}
	widest(small)
	if n := widest(small); n != readsPerScript {
		t.Errorf("after 400 small values, an MGET asks for only %d", n)
	}
}
