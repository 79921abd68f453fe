package versioned_test

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"strings"
	"sync"
	"testing"
	"time"

	sdkmetric "go.opentelemetry.io/otel/sdk/metric"
	"go.opentelemetry.io/otel/sdk/metric/metricdata"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/redis/counter"
	"github.com/tagevict/tagevict/internal/redis/keyname"
	"github.com/tagevict/tagevict/internal/redis/origin"
	"github.com/tagevict/tagevict/internal/redis/purgehistory"
	"github.com/tagevict/tagevict/internal/redis/runner"
	"github.com/tagevict/tagevict/internal/testing/testserver"
	"github.com/tagevict/tagevict/versioned"
)

// counterRig is the counters of a fresh namespace, and a way behind their back.
type counterRig struct {
	*versioned.Counters
	t         *testing.T
	namespace string
	run       *runner.Runner
	redis     func(words ...string) string
}

func newCounterRig(t *testing.T, server *testserver.Server, options versioned.CounterOptions) counterRig {
	client := server.Client(t)
	options.Namespace, options.Timeout = cmp.Or(options.Namespace, testserver.Namespace()), cmp.Or(options.Timeout, time.Minute)
	counters := must(versioned.NewCounters(client, options))(t)
	t.Cleanup(func() { _ = counters.Close() })
	return counterRig{counters, t, options.Namespace, runner.New(client, 0), func(words ...string) string {
		reply, _ := testserver.Do(t, client, words...).ToAny()
		return fmt.Sprint(reply)
	}}
}

func (r counterRig) counter(scope string) string { return keyname.Counter(r.namespace, scope) }

// Peek is how tagctl reads counters.
func (r counterRig) Peek(ctx context.Context, scopes ...string) (map[string]int64, error) {
	return (&counter.Set{Guard: origin.Guard{Runner: r.run}, Namespace: r.namespace}).Peek(ctx, scopes)
}

func (r counterRig) key(scopes ...string) versioned.Key {
	r.t.Helper()
	return must(r.Key(r.t.Context(), "page", scopes...))(r.t)
}

func (r counterRig) write(scopes ...string) {
	r.t.Helper()
	check(r.t, r.Set(r.t.Context(), r.key(scopes...), []byte("x"), time.Hour))
}

func (r counterRig) want(hit bool, scopes ...string) {
	r.t.Helper()
	if _, ok, err := r.Get(r.t.Context(), r.key(scopes...)); err != nil || ok != hit {
		r.t.Fatalf("Get under %q: hit %v, error %v; want hit %v", scopes, ok, err, hit)
	}
}

func (r counterRig) wantTTL(key string, want time.Duration) {
	r.t.Helper()
	if got := must(time.ParseDuration(r.redis("PTTL", key) + "ms"))(r.t); got > want || got < want-time.Minute {
		r.t.Fatalf("%s has a TTL of %v, want %v", key, got, want)
	}
}

func numbered(prefix string, n int) []string {
	names := make([]string, n)
	for i := range names {
		names[i] = fmt.Sprint(prefix, i)
	}
	return names
}

var counterCases = map[string]func(t *testing.T, r counterRig){
	"a bump of any one scope is a miss": func(t *testing.T, r counterRig) {
		for _, scope := range []string{"site", "tenant:1", "{product}:42"} {
			r.write("site", "tenant:1", "{product}:42")
			r.write("other")
			r.want(true, "site", "tenant:1", "{product}:42")
			if n := must(r.Purge(t.Context(), scope))(t); n != 0 {
				t.Fatalf("Purge counted %d", n)
			}
			r.want(false, "site", "tenant:1", "{product}:42")
			r.want(true, "other")
		}
	},
	"bumps are in the history once the counters are closed": func(t *testing.T, r counterRig) {
		must(r.BumpMany(tagevict.WithReason(t.Context(), "deploy"), "a", "b"))(t)
		must(r.Clear(t.Context()))(t)
		check(t, r.Close())
		records, _, err := purgehistory.Read(t.Context(), r.run, r.namespace, time.Time{})
		if err != nil || len(records) != 2 || len(records[0].Names) != 0 ||
			fmt.Sprintf("%v %v %v", records[1].Kind, records[1].Names, records[1].Reason) != "bump [a b] deploy" {
			t.Fatalf("got %+v, %v", records, err)
		}
	},
	"a bump during the load leaves the value unreachable": func(t *testing.T, r counterRig) {
		key := r.key("a")
		must(r.Bump(t.Context(), "a"))(t)
		check(t, r.Set(t.Context(), key, []byte("old"), 0))
		r.want(false, "a")
	},
	"a key works with the caller's own commands": func(t *testing.T, r counterRig) {
		key := r.key("product:42")
		if want := fmt.Sprintf("product:42:v%d:page", must(r.Version(t.Context(), "product:42"))(t)); !strings.HasSuffix(key.String(), ":"+want) {
			t.Fatalf("key %s does not end in %s", key, want)
		}
		r.redis("SET", key.String(), "\xff\x00")
		if value, _, err := r.Get(t.Context(), key); string(value) != "\xff\x00" {
			t.Fatalf("got %q, %v", value, err)
		}
		check(t, r.Set(t.Context(), key, nil, 0))
		r.want(true, "product:42")
		r.wantTTL(key.String(), 10*time.Minute)
		check(t, r.Set(t.Context(), key, nil, tagevict.NoExpiry))
		r.wantTTL(key.String(), -time.Millisecond)
	},
	"many scopes are each bumped by one": func(t *testing.T, r counterRig) {
		scopes := numbered("s", 105)
		before := must(r.BumpMany(t.Context(), scopes...))(t)
		after := must(r.BumpMany(t.Context(), append(scopes, "s1", "s1")...))(t)
		stored := must(r.Peek(t.Context(), append(scopes, "unused")...))(t)
		for _, scope := range scopes {
			if v := after[scope]; v != before[scope]+1 || v != stored[scope] || v >= 1<<53 {
				t.Fatalf("%s went from %d to %d, and %d is stored", scope, before[scope], v, stored[scope])
			}
		}
		if len(stored) != len(scopes) || r.redis("EXISTS", r.counter("unused")) != "0" {
			t.Fatal("Peek made up or started a counter")
		}
	},
	"100 first readers agree": func(t *testing.T, r counterRig) {
		versions := make([]int64, 100)
		var wg sync.WaitGroup
		for i := range versions {
			wg.Go(func() { versions[i], _ = r.Version(t.Context(), "new") })
		}
		wg.Wait()
		for _, version := range versions {
			if version == 0 || version != versions[0] {
				t.Fatalf("versions differ: %v", versions)
			}
		}
	},
	"concurrent callers each get their own key and value": func(t *testing.T, r counterRig) {
		var wg sync.WaitGroup
		for _, scope := range numbered("s", 50) {
			want := r.key("site", scope)
			check(t, r.Set(t.Context(), want, []byte(scope), 0))
			wg.Go(func() {
				for range 10 {
					key, keyErr := r.Key(t.Context(), "page", "site", scope)
					if value, _, err := r.Get(t.Context(), key); key != want || string(value) != scope {
						t.Errorf("%s: got %s, %q, %v, %v", scope, key, value, keyErr, err)
					}
				}
			})
		}
		wg.Wait()
	},
	"a lost counter revives nothing": func(t *testing.T, r counterRig) {
		for _, lose := range [][]string{{"DEL"}, {"PEXPIREAT", "1"}, {"SET", "junk"}, {"SET", "007"}, {"SET", "9007199254740991"}} {
			for range 3 {
				r.write("a")
				must(r.Bump(t.Context(), "a"))(t)
			}
			r.redis(append([]string{lose[0], r.counter("a")}, lose[1:]...)...)
			if versions := must(r.Peek(t.Context(), "a"))(t); len(versions) != 0 {
				t.Fatalf("after %v, Peek gives %v", lose, versions)
			}
			for range 10 {
				r.want(false, "a")
				must(r.Bump(t.Context(), "a"))(t)
			}
		}
	},
	"a counter of another type is replaced": func(t *testing.T, r counterRig) {
		r.redis("LPUSH", r.counter("a"), "x")
		must(r.Peek(t.Context(), "a"))(t)
		r.write("a")
		r.want(true, "a")
	},
	"use renews a counter and never shortens it": func(t *testing.T, r counterRig) {
		for _, use := range []func(context.Context, string) (int64, error){r.Version, r.Bump} {
			r.redis("DEL", r.counter("a"))
			for _, ttl := range []time.Duration{0, time.Hour, 48 * time.Hour} {
				r.redis("PEXPIRE", r.counter("a"), fmt.Sprint(ttl.Milliseconds()))
				must(use(t.Context(), "a"))(t)
				r.wantTTL(r.counter("a"), max(ttl, 24*time.Hour))
			}
		}
	},
}

func TestCounters(t *testing.T) {
	eachServer(t, func(t *testing.T, server *testserver.Server) {
		for name, test := range counterCases {
			t.Run(name, func(t *testing.T) { test(t, newCounterRig(t, server, versioned.CounterOptions{})) })
			if server.Mini != nil {
				server.Mini.FlushAll() // it walks all its keys on every command
			}
		}
		t.Run("a counter can be kept for good", func(t *testing.T) {
			r := newCounterRig(t, server, versioned.CounterOptions{CounterTTL: tagevict.NoExpiry})
			r.redis("SET", r.counter("old"), "7", "EX", "3600")
			r.key("old", "new")
			r.wantTTL(r.counter("old"), -time.Millisecond)
			r.wantTTL(r.counter("new"), -time.Millisecond)
		})
	})
}

func TestLostCounterRevivesNothingOnAFrozenClock(t *testing.T) {
	t.Parallel()
	server := testserver.Miniredis(t)
	server.Mini.SetTime(time.Now())
	counterCases["a lost counter revives nothing"](t, newCounterRig(t, server, versioned.CounterOptions{}))
}

func TestManyScopesTakeOneRoundTrip(t *testing.T) {
	t.Parallel()
	view, proxy := sharedRedis(t).Proxied(t)
	view.Option.PipelineMultiplex = -1 // a second connection could not finish its handshake
	r := newCounterRig(t, view, versioned.CounterOptions{})
	r.key("loads the script")
	// No reply gets through, so all that arrives was sent without waiting.
	proxy.DropReplies()
	ctx, cancel := context.WithCancel(t.Context())
	var wg sync.WaitGroup
	wg.Go(func() {
		if _, err := r.BumpMany(ctx, numbered("s", 450)...); !errors.Is(err, tagevict.ErrIncomplete) {
			t.Errorf("an unconfirmed bump returned %v", err)
		}
	})
	direct := newCounterRig(t, sharedRedis(t), versioned.CounterOptions{Namespace: r.namespace})
	testserver.Eventually(t, "all are bumped", func() bool {
		return len(must(direct.Peek(ctx, numbered("s", 450)...))(t)) == 450
	})
	cancel()
	proxy.Refuse()
	wg.Wait()
}

func TestBumpsWorkWithMemoryFull(t *testing.T) {
	t.Parallel()
	server := testserver.Redis(t)
	for _, ttl := range []time.Duration{0, tagevict.NoExpiry} {
		r := newCounterRig(t, server, versioned.CounterOptions{CounterTTL: ttl})
		r.write("a")
		r.redis("CONFIG", "SET", "maxmemory", "1")
		r.want(true, "a")
		must(r.Bump(t.Context(), "a"))(t)
		must(r.Bump(t.Context(), "unused"))(t)
		r.want(false, "a")
		wantError(t, r.Set(t.Context(), r.key("a"), []byte("x"), 0), tagevict.ErrFull)
		_, err := r.Version(t.Context(), "new")
		wantError(t, err, tagevict.ErrFull)
		var wg sync.WaitGroup
		for range 50 { // whose reads share batches
			wg.Go(func() { _, _ = r.Version(t.Context(), "new") })
			wg.Go(func() {
				if _, err := r.Version(t.Context(), "a"); err != nil {
					t.Error(err)
				}
			})
		}
		wg.Wait()
		r.redis("CONFIG", "SET", "maxmemory", "0")
	}
}

func TestBumpWaitsForReplicas(t *testing.T) {
	t.Parallel()
	server := testserver.Replicated(t, 1)
	r := newCounterRig(t, server, versioned.CounterOptions{WaitReplicas: 1})
	version := must(r.Bump(t.Context(), "a"))(t)
	if got, _ := server.Nodes[1].Do(t, "GET", r.counter("a")).ToString(); !strings.HasPrefix(got, fmt.Sprint(version, " ")) {
		t.Fatalf("the replica has %s, want %d", got, version)
	}
	server.Nodes[1].Kill()
	r = newCounterRig(t, server, versioned.CounterOptions{WaitReplicas: 1, Timeout: 100 * time.Millisecond})
	_, err := r.Bump(t.Context(), "a")
	wantError(t, err, tagevict.ErrIncomplete)
}

func TestABumpIsCarriedOutEvenIfItsContextHasEnded(t *testing.T) {
	t.Parallel()
	client := testserver.Miniredis(t).Client(t)
	ended, cancel := context.WithCancel(t.Context())
	cancel()
	for name, bump := range map[string]func(*versioned.Counters){
		"bump":  func(c *versioned.Counters) { _, _ = c.Bump(ended, "s") },
		"clear": func(c *versioned.Counters) { _, _ = c.Clear(ended) },
	} {
		c := must(versioned.NewCounters(client, versioned.CounterOptions{}))(t)
		for _, when := range []string{"before Close", "after Close"} {
			before := must(c.Version(t.Context(), "s"))(t)
			bump(c)
			check(t, c.Close())
			if must(c.Version(t.Context(), "s"))(t) == before {
				t.Errorf("a %s %s was not made", name, when)
			}
		}
	}
}

func TestBumpsAreCounted(t *testing.T) {
	t.Parallel()
	reader := sdkmetric.NewManualReader()
	r := newCounterRig(t, testserver.Miniredis(t), versioned.CounterOptions{MeterProvider: sdkmetric.NewMeterProvider(sdkmetric.WithReader(reader))})
	must(r.Purge(t.Context(), "a", "b", "a"))(t)
	r.key("c")
	var data metricdata.ResourceMetrics
	check(t, reader.Collect(t.Context(), &data))
	m := data.ScopeMetrics[0].Metrics[0]
	if got := m.Data.(metricdata.Sum[int64]).DataPoints[0].Value; m.Name != "tagevict.versions.bumps" || got != 2 {
		t.Fatalf("%s is %d", m.Name, got)
	}
}

func TestCountersRefuseBadInputBeforeSending(t *testing.T) {
	t.Parallel()
	server, ctx := testserver.Miniredis(t), t.Context()
	r := newCounterRig(t, server, versioned.CounterOptions{MaxValueBytes: 3})
	key, sent := r.key("a"), server.Mini.CommandCount()
	_, _, zeroKey := r.Get(ctx, versioned.Key{})
	for i, err := range []error{
		failure(r.Version(ctx, "")),
		failure(r.BumpMany(ctx, "a", strings.Repeat("x", 1025))),
		failure(r.Key(ctx, "", "a")),
		failure(r.Key(ctx, strings.Repeat("x", 4097), "a")),
		failure(r.Key(ctx, "no scope")),
		failure(r.Key(ctx, "k", numbered("s", 10_001)...)),
		zeroKey,
		r.Set(ctx, versioned.Key{}, nil, 0),
		r.Set(ctx, key, []byte("long"), 0),
		r.Set(ctx, key, nil, -1),
		failure(versioned.NewCounters(nil, versioned.CounterOptions{})),
		failure(versioned.NewCounters(testserver.Miniredis(t).Client(t), versioned.CounterOptions{Namespace: "a:b"})),
		failure(versioned.NewCounters(testserver.Miniredis(t).Client(t), versioned.CounterOptions{CounterTTL: -1})),
	} {
		if !errors.Is(err, tagevict.ErrInvalid) || errors.Is(err, tagevict.ErrIncomplete) {
			t.Errorf("case %d: got %v", i, err)
		}
	}
	must(r.Purge(ctx))(t)
	if more := server.Mini.CommandCount() - sent; more != 0 {
		t.Errorf("%d commands were sent", more)
	}
}

func TestVersionedKeysOfEachFormatStillRead(t *testing.T) {
	t.Parallel()
	for _, format := range []string{"v1", "v2"} {
		r := newCounterRig(t, testserver.Miniredis(t), versioned.CounterOptions{Namespace: "shop"})
		for line := range strings.Lines(string(must(os.ReadFile("../testdata/formats/" + format + "/versioned-keys.txt"))(t))) {
			name, value, _ := strings.Cut(strings.TrimSpace(line), " ")
			r.redis("SET", name, value)
		}
		key := must(r.Key(t.Context(), "api:v2:page", "site", "product:42"))(t)
		if value, _, err := r.Get(t.Context(), key); string(value) != "hello" {
			t.Fatalf("%s holds %q, %v", key, value, err)
		}
	}
}
