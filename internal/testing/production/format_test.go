package production

import (
	"errors"
	"fmt"
	"strings"
	"testing"

	"github.com/alicebob/miniredis/v2/server"
	"github.com/redis/rueidis"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/testing/testserver"
	"github.com/tagevict/tagevict/tagset"
)

func TestUnknownFormatIsRefused(t *testing.T) {
	t.Parallel()
	client := testserver.Redis(t).Client(t)
	eachKind(t, func(t *testing.T, k kind) {
		for namespace, command := range map[string][]string{
			"record":  {"HSET", k.space("record").Record(), "format", "3"},
			"state":   {"SET", k.state("state", 0), "next format"},
			"damaged": {"SET", k.state("damaged", 0), "2 1/1 ?"},
		} {
			options := tagset.Options{Namespace: namespace}
			must(t, k.open(t, client, options).Close())
			testserver.Do(t, client, command...)
			dump := func() string {
				text, _ := testserver.Do(t, client, "DUMP", command[1]).ToString()
				return text
			}
			before := dump()
			for _, options.ReadOnly = range []bool{false, true} {
				_, err := k.tryOpen(client, options)
				wantError(t, namespace, err, tagevict.ErrFormat)
			}
			if dump() != before {
				t.Errorf("the refused store has changed %s", command[1])
			}
		}
	})
}

// A later version may migrate the namespace while this one runs.
func TestRunningStoreStopsWhenTheFormatChanges(t *testing.T) {
	t.Parallel()
	client := testserver.Redis(t).Client(t)
	for k, s := range openBoth(t, client, tagset.Options{Namespace: "shop"}) {
		ticket, err := s.Ticket(background, "k")
		must(t, err)
		testserver.Do(t, client, "SET", k.state("shop", 0), "3 next format")
		for name, call := range everyCall(s, ticket) {
			if name != "Keys" { // a listing only reads the index
				wantError(t, name, call(), tagevict.ErrFormat)
			}
		}
	}
}

func TestReadOnlyStoreWritesNothing(t *testing.T) {
	t.Parallel()
	server := testserver.Redis(t)
	admin, keys := server.Client(t), names("k", 4)
	tickets := map[kind]tagevict.Ticket{}
	for k, s := range openBoth(t, admin, tagset.Options{Namespace: "used"}) {
		write(t, s, keys, "t")
		mustPurge(t, s, ownTag(keys[0]))
		var err error
		tickets[k], err = s.Ticket(background, "k")
		must(t, errors.Join(err, s.Close()))
	}
	// Any other store would record this policy, and a lazy one would delete
	// the outdated entry that it reads.
	setPolicy(t, admin, "allkeys-lru")
	testserver.Do(t, admin, "CONFIG", "RESETSTAT")

	for namespace, live := range map[string]int{"used": len(keys) - 1, "unused": 0} {
		for k, s := range openBoth(t, server.Client(t), tagset.Options{Namespace: namespace, ReadOnly: true}) {
			wantServed(t, namespace, s, keys, live)
			for name, call := range everyCall(s, tickets[k]) {
				switch err := call(); name {
				case "Get", "GetMany", "Keys":
					must(t, err)
				default:
					wantError(t, name, err, tagevict.ErrReadOnly)
				}
			}
			loads := 0
			load(t, newCache(t, s, 1<<20), "uncached", &loads)
		}
	}
	awaitChecks(t, admin, 4)

	writing, err := testserver.Do(t, admin, "ACL", "CAT", "write").AsStrSlice()
	must(t, err)
	calls := commandCalls(t, admin)
	for _, command := range append(writing, "publish") {
		if calls[command] > 0 {
			t.Errorf("read-only stores called %s %d times", command, calls[command])
		}
	}
}

// A read-only store cannot register its tier, so no purge would wait for that.
func TestReadOnlyStoreHasNoTier(t *testing.T) {
	t.Parallel()
	client := testserver.Redis(t).Client(t)
	eachKind(t, func(t *testing.T, k kind) {
		options, loads := tagset.Options{Namespace: testserver.Namespace()}, 0
		writer := k.open(t, client, options)
		load(t, newCache(t, writer, 0), "page", &loads)
		options.ReadOnly = true
		reader := newCache(t, k.open(t, client, options), 1<<20)
		if load(t, reader, "page", &loads); loads != 1 {
			t.Fatal("the reader misses the writer's entry")
		}
		must(t, writer.Delete(background, "page"))
		if load(t, reader, "page", &loads); loads != 2 {
			t.Error("the reader serves a deleted entry")
		}
	})
}

// oldServer answers as Redis 6.2 does, which has scripts and lacks PEXPIRETIME.
func oldServer(t *testing.T) rueidis.Client {
	t.Helper()
	mock, err := server.NewServer("127.0.0.1:0")
	must(t, err)
	t.Cleanup(mock.Close)
	for command, reply := range map[string]func(*server.Peer){
		"PING":    func(c *server.Peer) { c.WriteInline("PONG") },
		"GET":     func(c *server.Peer) { c.WriteNull() },
		"INFO":    func(c *server.Peer) { c.WriteBulk("redis_version:6.2.14\r\nmaxmemory_policy:noeviction\r\n") },
		"EVALSHA": func(c *server.Peer) { c.WriteError("NOSCRIPT No matching script. Please use EVAL.") },
		"EVAL": func(c *server.Peer) {
			c.WriteError("ERR Error running script (call to f_0): @user_script:25: @user_script: 25: Unknown Redis command called from Lua script")
		},
	} {
		must(t, mock.Register(command, func(c *server.Peer, _ string, _ []string) { reply(c) }))
	}
	return testserver.Connect(t, rueidis.ClientOption{
		InitAddress: []string{mock.Addr().String()}, DisableCache: true, ForceSingleClient: true, AlwaysRESP2: true,
	})
}

func TestUnsupportedServerGetsAClearError(t *testing.T) {
	t.Parallel()
	for name, client := range map[string]rueidis.Client{
		"Redis 6.2":           oldServer(t),
		"no command from 7.0": testserver.Redis(t, "--rename-command", "PEXPIRETIME", "").Client(t),
		"no scripts":          testserver.Redis(t, "--rename-command", "EVAL", "", "--rename-command", "EVALSHA", "").Client(t),
	} {
		for _, k := range kinds {
			_, err := k.tryOpen(client, tagset.Options{})
			wantError(t, fmt.Sprint(k, " on ", name), err, tagevict.ErrUnsupported)
			if !strings.Contains(err.Error(), "Redis 7.0 or later") {
				t.Errorf("%s on %s: the error does not say what is needed: %v", k, name, err)
			}
		}
	}
}
