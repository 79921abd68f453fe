package tagset_test

import (
	"context"
	"fmt"
	"iter"
	"slices"
	"testing"
	"time"

	"github.com/redis/rueidis"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/store"
	"github.com/tagevict/tagevict/internal/testing/testserver"
	"github.com/tagevict/tagevict/tagset"
)

// fixture is a store in a namespace of its own, with calls that fail the test on
// an error.
type fixture struct {
	*tagset.Store
	t         testing.TB
	server    *testserver.Server
	client    rueidis.Client
	namespace string
}

func open(t testing.TB, server *testserver.Server, options tagset.Options) *fixture {
	t.Helper()
	if options.Namespace == "" {
		options.Namespace = testserver.Namespace()
	}
	// Verified reads, which miniredis would get, hide an entry that a purge missed.
	if options.ReadMode == tagset.ReadAuto {
		options.ReadMode = tagset.ReadPlain
	}
	options.Timeout = time.Minute
	client := server.Client(t)
	opened, err := tagset.New(t.Context(), client, options)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = opened.Close() })
	return &fixture{opened, t, server, client, options.Namespace}
}

// purgeWithProgress purges a tag as tagctl does, and calls progress after each step.
func (f *fixture) purgeWithProgress(ctx context.Context, progress func(removed int), tag string) (int, error) {
	return f.Backend().Invalidate(ctx, store.Change{Tags: []string{tag}, Progress: progress, Interruptible: true})
}

// lookup returns all that the store has under the keys.
func (f *fixture) lookup(keys ...string) []store.Found {
	f.t.Helper()
	found, err := f.Backend().Lookup(f.t.Context(), store.Query{Keys: keys, Details: true})
	f.check(err)
	for _, one := range found {
		f.check(one.Err)
	}
	return found
}

// stepwise skips a test that needs a purge of several steps.
func (f *fixture) stepwise() {
	if f.server.Mini != nil {
		f.t.Skip("on miniredis, a purge is one step")
	}
}

// another opens the same namespace, as a second process would.
func (f *fixture) another() *fixture {
	return open(f.t, f.server, tagset.Options{Namespace: f.namespace})
}

func (f *fixture) check(err error) {
	f.t.Helper()
	if err != nil {
		f.t.Fatal(err)
	}
}

func (f *fixture) set(key string, ttl time.Duration, tags ...string) {
	f.t.Helper()
	f.check(f.Set(f.t.Context(), key, []byte("value of "+key), ttl, tags...))
}

// fill writes n entries and returns their keys.
func (f *fixture) fill(prefix string, n int, tags ...string) []string {
	f.t.Helper()
	keys, entries := make([]string, n), make([]tagevict.Entry, n)
	for i := range entries {
		keys[i] = fmt.Sprint(prefix, i)
		entries[i] = tagevict.Entry{Key: keys[i], Value: []byte("v"), Tags: tags}
	}
	f.check(f.SetMany(f.t.Context(), entries))
	return keys
}

func (f *fixture) live(keys ...string) int {
	f.t.Helper()
	values, err := f.GetMany(f.t.Context(), keys...)
	f.check(err)
	return len(values)
}

func (f *fixture) wantLive(want int, keys ...string) {
	f.t.Helper()
	if got := f.live(keys...); got != want {
		f.t.Fatalf("%d of the keys %.3q are live, want %d", got, keys[:min(len(keys), 5)], want)
	}
}

func (f *fixture) wantPurge(want int, tags ...string) {
	f.t.Helper()
	got, err := f.Purge(f.t.Context(), tags...)
	if err != nil || got != want {
		f.t.Fatalf("Purge(%.20q) = %d, %v; want %d", tags[:min(len(tags), 5)], got, err, want)
	}
}

func (f *fixture) awaitExpiry(key string) {
	f.t.Helper()
	testserver.Eventually(f.t, key+" has expired", func() bool {
		if f.server.Mini != nil {
			f.server.Mini.FastForward(50 * time.Millisecond)
		}
		return f.live(key) == 0
	})
}

// primaries returns a client for each server.
func (f *fixture) primaries() []rueidis.Client {
	var nodes []rueidis.Client
	for _, node := range f.client.Nodes() {
		nodes = append(nodes, node)
	}
	return nodes
}

// redisKeys returns the namespace's keys that match a pattern after the shard.
func (f *fixture) redisKeys(pattern string) (keys []string) {
	f.t.Helper()
	for _, node := range f.primaries() {
		found, err := testserver.Do(f.t, node, "KEYS", "te:"+f.namespace+":{???}"+pattern).AsStrSlice()
		f.check(err)
		keys = append(keys, found...)
	}
	return keys
}

// sum adds up a counting command's answers for the keys that match.
func (f *fixture) sum(command, pattern string) (total int) {
	f.t.Helper()
	var commands []rueidis.Completed
	for _, key := range f.redisKeys(pattern) {
		commands = append(commands, f.client.B().Arbitrary(command).Keys(key).Build())
	}
	for _, result := range f.client.DoMulti(f.t.Context(), commands...) {
		n, err := result.AsInt64()
		f.check(err)
		total += int(n)
	}
	return total
}

func sorted(t testing.TB, list iter.Seq2[string, error]) (names []string) {
	t.Helper()
	for name, err := range list {
		if err != nil {
			t.Fatal(err)
		}
		names = append(names, name)
	}
	slices.Sort(names)
	return names
}

// cases runs each test, with a store of its own, on every kind of server.
func cases(t *testing.T, tests map[string]func(t *testing.T, f *fixture)) {
	t.Parallel()
	testserver.Each(t, func(t *testing.T, server *testserver.Server) {
		if server.Mini != nil {
			server.Mini.ClockTTL(false)
		}
		for name, test := range tests {
			t.Run(name, func(t *testing.T) { test(t, open(t, server, tagset.Options{})) })
		}
	})
}
