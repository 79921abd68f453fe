package engine

import (
	"context"
	"fmt"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/redis/rueidis"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/redis/keyname"
	"github.com/tagevict/tagevict/internal/testing/testserver"
)

// hooked lets a test hold or fail single commands.
type hooked struct {
	rueidis.Client
	before func(words []string) error
}

func (c hooked) Do(ctx context.Context, command rueidis.Completed) rueidis.RedisResult {
	if err := c.before(command.Commands()); err != nil {
		return rueidis.NewErrorResult(err)
	}
	return c.Client.Do(ctx, command)
}

func TestWaitingGetsShareAnMGET(t *testing.T) {
	t.Parallel()
	var gets, shared atomic.Int64
	gate := make(chan struct{})
	e := open(t, hooked{testserver.Redis(t).Client(t), func(words []string) error {
		switch words[0] {
		case "GET":
			gets.Add(1)
			<-gate
		case "MGET":
			if shared.Add(int64(len(words)-1)) == 2*mergedReads {
				close(gate)
			}
		}
		return nil
	}}, Config{ReadMode: ReadPlain, Timeout: time.Minute})

	const callers = getLanes + 2*mergedReads
	for i := 0; i < callers; i += 2 {
		ok(t, e.Set(t.Context(), strconv.Itoa(i), []byte(fmt.Sprint("value", i)), 0))
	}
	var wg sync.WaitGroup
	for i := range callers {
		wg.Go(func() {
			value, found, err := e.Get(t.Context(), strconv.Itoa(i))
			if err != nil || found != (i%2 == 0) || found && string(value) != fmt.Sprint("value", i) {
				t.Errorf("Get(%d) = %q, %v, %v", i, value, found, err)
			}
		})
	}
	wg.Wait()
	if gets.Load() != getLanes {
		t.Errorf("%d callers sent a GET of their own, want %d", gets.Load(), getLanes)
	}
}

func TestBatchRegistersEveryMixOfTags(t *testing.T) {
	testserver.Each(t, func(t *testing.T, server *testserver.Server) {
		client := server.Client(t)
		e := open(t, client, Config{Namespace: testserver.Namespace(), Timeout: time.Minute})
		var entries []tagevict.Entry
		want := map[string][]string{}
		for i := 0; len(entries) < 40; i++ {
			key, n := strconv.Itoa(i), len(entries)
			if keyname.ShardOf(key, e.Status().Shards) != 0 {
				continue
			}
			tags := []string{"all", fmt.Sprint("half", n%2), fmt.Sprint("pair", n/2), "own" + key}[:1+n/3%4]
			entries = append(entries, tagevict.Entry{Key: key, Value: []byte(key), Tags: tags, TTL: []time.Duration{time.Hour, 3 * time.Hour, tagevict.NoExpiry}[n/5%3]})
			for _, tag := range tags {
				want[tag] = append(want[tag], key)
			}
		}
		ok(t, e.SetMany(t.Context(), entries))

		set := func(name string) []string {
			members, _ := testserver.Do(t, client, "SMEMBERS", name).AsStrSlice()
			return slices.Sorted(slices.Values(members))
		}
		registered := set(e.shards[0].name.Registry())
		for _, tag := range registered {
			slices.Sort(want[tag])
			if got := set(e.shards[0].name.Key(keyname.Sets, tag)); len(got) == 0 || !slices.Equal(got, want[tag]) {
				t.Errorf("tag %q has %q, want %q", tag, got, want[tag])
			}
		}
		if len(registered) != len(want) {
			t.Errorf("%d tags are registered, want %d", len(registered), len(want))
		}
		for _, in := range entries {
			hit, err := e.readOne(t.Context(), in.Key, false, true)
			if err != nil || string(hit.Value) != in.Key || hit.TTL > in.TTL || hit.TTL < in.TTL-time.Hour/2 {
				t.Errorf("%+v reads as %+v, %v", in, hit, err)
			}
		}
	})
}

func TestBatchRevokesTicketsAndLeases(t *testing.T) {
	testserver.Each(t, func(t *testing.T, server *testserver.Server) {
		for name, take := range map[string]func(e *Engine, key string) (tagevict.Ticket, error){
			"ticket": func(e *Engine, key string) (tagevict.Ticket, error) { return e.Ticket(t.Context(), key) },
			"lease": func(e *Engine, key string) (tagevict.Ticket, error) {
				result, err := e.Lease(t.Context(), tagevict.LeaseRequest{Acquire: []string{key}, TTL: time.Hour, Force: true})
				ok(t, err)
				return result.Leases[0].Ticket, nil
			},
		} {
			client := server.Client(t)
			e := open(t, client, Config{Namespace: testserver.Namespace(), Timeout: time.Minute})
			const key = "k"
			for _, log := range []string{"a new log", "a used log", "a log that a purge made"} {
				if log == "a log that a purge made" {
					testserver.Do(t, client, "DEL", e.shardOf(key, &e.state.Load().Status).name.Log())
					_, err := e.Purge(t.Context(), "other")
					ok(t, err)
				}
				ticket, err := take(e, key)
				ok(t, err)
				ok(t, e.SetMany(t.Context(), []tagevict.Entry{{Key: key}, {Key: key}}))
				if stored, err := e.SetFenced(t.Context(), ticket, nil, 0); stored || err != nil || ticket.Token == "" {
					t.Errorf("with a %s from %s, SetFenced(%+v) = %v, %v", name, log, ticket, stored, err)
				}
			}
		}
	})
}

func TestVerifiedBatchJudgesEachMemberOfACommonTag(t *testing.T) {
	testserver.Each(t, func(t *testing.T, server *testserver.Server) {
		client := server.Client(t)
		e := open(t, client, Config{Namespace: testserver.Namespace(), ReadMode: ReadVerified, Timeout: time.Minute})
		keys := fill(t, e, "k", 320, "a", "b")
		for i := 0; i < len(keys); i += 3 {
			testserver.Do(t, client, "SREM", e.shardOf(keys[i], &e.state.Load().Status).name.Key(keyname.Sets, "ab"[i%2:][:1]), keys[i])
		}
		values, err := e.GetMany(t.Context(), append([]string{"missing"}, keys...)...)
		ok(t, err)
		for i, key := range keys {
			if _, served := values[key]; served == (i%3 == 0) {
				t.Errorf("%s was served: %v", key, served)
			}
		}
	})
}
