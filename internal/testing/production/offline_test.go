package production

import (
	"context"
	"errors"
	"testing"

	"github.com/redis/rueidis"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/testing/testserver"
	"github.com/tagevict/tagevict/tagset"
)

// offlineClient is the recipe in docs/operations.md, for a server that is down.
func offlineClient(t *testing.T, server *testserver.Server) rueidis.Client {
	t.Helper()
	option := server.Option
	option.ForceSingleClient = true
	client, err := rueidis.NewClient(option)
	if client == nil || err == nil {
		t.Fatalf("NewClient() = %v, %v; want a client and an error", client, err)
	}
	t.Cleanup(client.Close)
	return client
}

func TestStartOfflineLoadsUntilTheServerIsChecked(t *testing.T) {
	t.Parallel()
	eachKind(t, func(t *testing.T, k kind) {
		server := testserver.Redis(t)
		server.Nodes[0].Kill()
		client := offlineClient(t, server)
		_, err := k.tryOpen(client, tagset.Options{})
		wantError(t, "without StartOffline", err, tagevict.ErrUnavailable)

		s, loads := k.open(t, client, tagset.Options{StartOffline: true}), 0
		cache := newCache(t, s, 1<<20)
		load(t, cache, "page", &loads)
		if load(t, cache, "page", &loads); loads != 2 {
			t.Errorf("offline, two reads made %d loads", loads)
		}
		_, err = s.Purge(background, "t")
		wantError(t, "a purge while offline", err, tagevict.ErrUnavailable)

		must(t, server.Nodes[0].Start())
		testserver.Eventually(t, "caching starts", func() bool {
			before := loads
			load(t, cache, "page", &loads)
			return loads == before
		})
		must(t, cycle(s))
	})
}

func TestStartOfflineNeverUsesAServerThatFailsItsCheck(t *testing.T) {
	t.Parallel()
	server := testserver.Redis(t, "--rename-command", "SMISMEMBER", "")
	_, err := tagSets.tryOpen(server.Client(t), tagset.Options{StartOffline: true})
	wantError(t, "a server that answers", err, tagevict.ErrUnsupported)

	server.Nodes[0].Kill()
	s := tagSets.open(t, offlineClient(t, server), tagset.Options{StartOffline: true})
	must(t, server.Nodes[0].Start())
	testserver.Eventually(t, "the store has checked the server", func() bool {
		err = s.Set(background, "k", nil, 0)
		return !errors.Is(err, tagevict.ErrUnavailable)
	})
	wantError(t, "a write", err, tagevict.ErrUnsupported)
	loads := 0
	load(t, newCache(t, s, 0), "page", &loads)
	if keys := keysOf(t, server.Client(t), "*"); len(keys) > 0 {
		t.Errorf("the store wrote %q", keys)
	}
}

func TestStartOfflineOpensOnASilentServer(t *testing.T) {
	t.Parallel()
	server, proxy := testserver.Redis(t).Proxied(t)
	client := server.Client(t)
	proxy.Stall()
	ctx, cancel := context.WithTimeout(background, brief)
	defer cancel()
	s, err := tagset.New(ctx, client, tagset.Options{StartOffline: true, Logger: quiet})
	must(t, err)
	defer s.Close()
	_, _, err = s.Get(background, "k")
	wantError(t, "a read", err, tagevict.ErrUnavailable)
	proxy.Heal()
	succeeds(t, "the store is online", func() error { return cycle(s) })
}

// The manual says for which topologies StartOffline cannot help.
func TestRueidisMakesNoOtherClientOffline(t *testing.T) {
	t.Parallel()
	server := testserver.Redis(t)
	server.Nodes[0].Kill()
	addrs := []string{server.Addr}
	for name, option := range map[string]rueidis.ClientOption{
		"a Cluster, or one server without ForceSingleClient": {InitAddress: addrs},
		"Sentinel": {InitAddress: addrs, ForceSingleClient: true, Sentinel: rueidis.SentinelOption{MasterSet: "shop"}},
	} {
		if client, err := rueidis.NewClient(option); client != nil || err == nil {
			t.Errorf("for %s, NewClient() = %v, %v", name, client, err)
		}
	}
}
