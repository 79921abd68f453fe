package engine

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"testing"
	"time"

	miniserver "github.com/alicebob/miniredis/v2/server"
	"github.com/redis/rueidis"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/redis/keyname"
	"github.com/tagevict/tagevict/internal/testing/testserver"
)

func ok(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func open(t *testing.T, client rueidis.Client, config Config) *Engine {
	t.Helper()
	e, err := Open(t.Context(), client, config)
	ok(t, err)
	t.Cleanup(func() { _ = e.Close() })
	return e
}

func fill(t *testing.T, e *Engine, prefix string, n int, tags ...string) (keys []string) {
	t.Helper()
	entries := make([]tagevict.Entry, n)
	for i := range entries {
		keys = append(keys, fmt.Sprint(prefix, i))
		entries[i] = tagevict.Entry{Key: keys[i], Tags: tags}
	}
	ok(t, e.SetMany(t.Context(), entries))
	return keys
}

func members(t *testing.T, e *Engine, tag string) int {
	t.Helper()
	counts, err := e.Census(t.Context(), []int{0}, []string{tag}, false)
	ok(t, err)
	return counts[0][0].Members
}

func TestSweepGoesOnAfterAClear(t *testing.T) {
	t.Parallel()
	e := open(t, testserver.Redis(t).Client(t), Config{})
	churn := func(name string) {
		for i := range 50 {
			ok(t, e.Delete(t.Context(), fill(t, e, fmt.Sprint(name, i, "-"), 300, "busy")...))
		}
	}
	churn("before")
	fill(t, e, "cleared", 1000, "busy")
	step := 0
	_, err := e.ClearWithProgress(t.Context(), func(int) {
		step++
		fill(t, e, fmt.Sprint("during", step, "-"), 100, "busy")
	})
	ok(t, err)
	churn("after")
	if n := members(t, e, "busy"); n > 2500 {
		t.Errorf("the tag has %d members", n)
	}
}

func TestRefusedLeasesFreeAServerFullOfDeadMembers(t *testing.T) {
	t.Parallel()
	for name, take := range map[string]func(e *Engine) error{
		"Ticket": func(e *Engine) error {
			_, err := e.Ticket(t.Context(), "k")
			return err
		},
		"Lease": func(e *Engine) error {
			_, err := e.Lease(t.Context(), tagevict.LeaseRequest{Acquire: []string{"k"}, TTL: time.Second})
			return err
		},
	} {
		client := testserver.Redis(t).Client(t)
		e := open(t, client, Config{})
		ok(t, e.Delete(t.Context(), fill(t, e, fmt.Sprintf("%400s", ""), 5000, "t")...))
		used, _ := strconv.Atoi(testserver.Info(t, client, "memory")["used_memory"])
		testserver.Do(t, client, "CONFIG", "SET", "maxmemory", strconv.Itoa(used-1_500_000))
		refusals := 0
		for ; errors.Is(take(e), tagevict.ErrFull) && refusals < 100; refusals++ {
		}
		if refusals == 0 || refusals == 100 {
			t.Errorf("%s was refused %d times", name, refusals)
		}
	}
}

func TestClearDoesNotScanAReplica(t *testing.T) {
	t.Parallel()
	// A server that follows no one stands for a replica that lags.
	server := testserver.Redis(t)
	e := open(t, withReplica{server.Client(t), testserver.Redis(t).Client(t)}, Config{})
	for range 10 {
		keys := fill(t, e, "k", 3)
		if n, err := e.Clear(t.Context()); n != len(keys) || err != nil {
			t.Fatalf("Clear() = %d, %v; want %d", n, err, len(keys))
		}
	}
}

// withReplica lists a replica among its nodes, as a Sentinel client may.
type withReplica struct {
	rueidis.Client
	replica rueidis.Client
}

func (c withReplica) Nodes() map[string]rueidis.Client {
	return map[string]rueidis.Client{"replica": c.replica, "primary": c.Client}
}

func TestClearDoesNotWaitForEverForAConnection(t *testing.T) {
	t.Parallel()
	server := testserver.Redis(t)
	server.Option.BlockingPoolSize = 1
	client := server.Client(t)
	e := open(t, client, Config{})
	_, release := client.Dedicate()
	defer release()
	ctx, cancel := context.WithTimeout(t.Context(), 200*time.Millisecond)
	defer cancel()
	if _, err := e.Clear(ctx); !errors.Is(err, tagevict.ErrIncomplete) {
		t.Errorf("Clear() returned %v", err)
	}
}

func TestUndecodableEntryCanBeLeased(t *testing.T) {
	t.Parallel()
	client := testserver.Redis(t).Client(t)
	e := open(t, client, Config{})
	for i, data := range []string{"plain text", "\x01\x80\x00\x00\x00\x00v", "\x01\x00\x00\x00\x00\x09\x1ft", "\x01\x02\x00\x00\x00\x00\x00"} {
		key := strconv.Itoa(i)
		testserver.Do(t, client, "SET", e.shards[0].name.Key(keyname.Entries, key), data)
		result, err := e.Lease(t.Context(), tagevict.LeaseRequest{Acquire: []string{key}, TTL: time.Second})
		if err != nil || result.Leases[0].Hit.Found || result.Leases[0].Ticket.Token == "" {
			t.Errorf("for %q, Lease() = %+v, %v", data, result, err)
		}
	}
}

func TestToolDeletesEntriesThatOutlivedAllBookkeeping(t *testing.T) {
	t.Parallel()
	client := testserver.Redis(t).Client(t)
	writer := open(t, client, Config{})
	keys := fill(t, writer, "k", 250)
	ok(t, writer.Close())
	testserver.Do(t, client, "DEL", writer.space.Record(), writer.shards[0].name.Head())
	result, err := open(t, client, Config{Attach: true}).Invalidate(t.Context(), tagevict.InvalidateRequest{Keys: keys})
	if result.Removed != len(keys) || err != nil {
		t.Errorf("Invalidate() = %+v, %v; want %d removed", result, err, len(keys))
	}
}

func TestToolPurgesLazyEntriesThatHaveOnlyTheirMarkers(t *testing.T) {
	t.Parallel()
	client := testserver.Redis(t).Client(t)
	writer := open(t, client, Config{Kind: Lazy})
	keys := fill(t, writer, "k", 1, "t")
	ok(t, writer.Close())
	testserver.Do(t, client, "DEL", writer.space.Record(), writer.shards[0].name.Head(), writer.shards[0].name.Log())
	tool := open(t, client, Config{Kind: Lazy, Attach: true})
	for _, want := range []bool{true, false} {
		if _, found, err := tool.Get(t.Context(), keys[0]); found != want || err != nil {
			t.Errorf("Get() = %v, %v; want %v", found, err, want)
		}
		mustPurge(t, tool, "t")
	}
}

func TestToolDoesNotLookForEachTagInAnUnusedLazyStore(t *testing.T) {
	t.Parallel()
	client := testserver.Redis(t).Client(t)
	tags := names("t", bulkTags+1)
	mustPurge(t, open(t, client, Config{Kind: Lazy, Attach: true}), tags...)
	misses, err := strconv.Atoi(testserver.Info(t, client, "stats")["keyspace_misses"])
	if misses > 2*len(tags) || err != nil {
		t.Errorf("a purge of %d tags looked for %d keys (%v)", len(tags), misses, err)
	}
}

func TestEntryThatExpiresWithinAScriptIsAMiss(t *testing.T) {
	t.Parallel()
	const ttl = 100 * time.Millisecond
	for name, test := range map[string]struct {
		slow  string // the command before which the entry expires
		found func(e *Engine) (bool, error)
	}{
		"Expire":          {"PEXPIRE", func(e *Engine) (bool, error) { return e.Expire(t.Context(), "k", time.Hour) }},
		"Expire for ever": {"PERSIST", func(e *Engine) (bool, error) { return e.Expire(t.Context(), "k", tagevict.NoExpiry) }},
		"Read": {"PTTL", func(e *Engine) (bool, error) {
			hit, err := e.readOne(t.Context(), "k", false, true)
			return hit.Found, err
		}},
		"Lease": {"PTTL", func(e *Engine) (bool, error) {
			result, err := e.Lease(t.Context(), tagevict.LeaseRequest{Acquire: []string{"k"}, TTL: time.Minute})
			return err == nil && (result.Leases[0].Hit.Found || result.Leases[0].Ticket.Token == ""), err
		}},
	} {
		mini := testserver.Miniredis(t)
		e := open(t, mini.Client(t), Config{Timeout: time.Minute})
		mini.Mini.Server().SetPreHook(func(_ *miniserver.Peer, command string, _ ...string) bool {
			if command == test.slow {
				time.Sleep(2 * ttl)
			}
			return false
		})
		ok(t, e.Set(t.Context(), "k", nil, ttl))
		if found, err := test.found(e); found || err != nil {
			t.Errorf("%s found the entry: %v, %v", name, found, err)
		}
	}
}

func TestExpireFindsAnEntryThatItEndsAtOnce(t *testing.T) {
	t.Parallel()
	mini := testserver.Miniredis(t)
	e := open(t, mini.Client(t), Config{Timeout: time.Minute})
	ok(t, e.Set(t.Context(), "k", nil, time.Hour))
	mini.Mini.Server().SetPreHook(func(*miniserver.Peer, string, ...string) bool {
		time.Sleep(5 * time.Millisecond)
		return false
	})
	if found, err := e.Expire(t.Context(), "k", time.Millisecond); !found || err != nil {
		t.Errorf("Expire() = %v, %v", found, err)
	}
}
