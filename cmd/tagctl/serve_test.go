package main

import (
	"bytes"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/tagevict/tagevict/internal/redis/keyname"
	"github.com/tagevict/tagevict/internal/testing/testserver"
	"github.com/tagevict/tagevict/purge"
	"github.com/tagevict/tagevict/versioned"
)

func TestOneEventPurgesThreeServices(t *testing.T) {
	t.Parallel()
	for _, kind := range serverKinds {
		t.Run(kind.name, func(t *testing.T) {
			t.Parallel()
			server, entity := kind.shared(t), testserver.Namespace()
			var caches []*serviceCache
			var sidecars []*daemon
			for range 3 {
				cache := newServiceCache(t, server, entity+":1", entity+":2", "other")
				caches = append(caches, cache)
				sidecars = append(sidecars, startServe(t, cache.cli, "", "--subscribe", entity, "--stream", "--stream-name", entity, "--group", cache.namespace))
			}
			publisher := newCLI(t, server.Addr)
			publisher.run("publish", entity, "1")
			for _, cache := range caches {
				cache.awaitOnly(entity+":2", "other")
			}
			publisher.run("publish", entity, "2", "--stream", "--stream-name", entity)
			for i, cache := range caches {
				cache.awaitOnly("other")
				sidecars[i].expect(serveHookPath, `{"tags":["other"]}`, http.StatusNotFound, "")
				sidecars[i].expect("/healthz", "", http.StatusOK, `{"failing":[]}`)
				sidecars[i].expect("/metrics", "", http.StatusOK, `tagevict_stream_lag{group="`+cache.namespace+`"`)
				if status := sidecars[i].stop(syscall.SIGTERM); status != statusDone {
					t.Errorf("exit status %d after SIGTERM", status)
				}
			}
		})
	}
}

func TestAConsumerKilledDuringTenThousandEventsLosesNone(t *testing.T) {
	t.Parallel()
	server := testserver.Redis(t)
	var tags []string
	for i := range 10_000 {
		tags = append(tags, fmt.Sprintf("item:%04d", i))
	}
	// The bystander shows that the events did the work, and not a clear.
	cache := newServiceCache(t, server, append(tags, "bystander")...)
	stream, err := purge.NewStream(server.Client(t), purge.StreamOptions{})
	if err != nil {
		t.Fatal(err)
	}
	publish := func(tags []string) {
		if _, err := stream.Purge(t.Context(), tags...); err != nil {
			t.Fatal(err)
		}
	}
	group := func() purge.Group {
		groups, err := stream.Groups(t.Context())
		if err != nil {
			t.Fatal(err)
		}
		return groups[0]
	}

	// The consumer is killed at the worst moment: it has been given events,
	// and its purge of them has not reached Redis.
	proxy := testserver.NewProxy(t, server.Addr)
	midway := make(chan struct{})
	reached := sync.OnceFunc(func() { close(midway) })
	proxy.OnRequest(func(link *testserver.Link, data []byte) {
		if bytes.Contains(data, []byte("item:5")) {
			link.HalfOpen()
			reached()
		}
	})
	args := []string{"--stream", "--group", "g"}
	first := startServe(t, &cli{t, proxy.Addr, cache.namespace}, "", args...)
	publish(tags[:8000])
	<-midway
	first.stop(syscall.SIGKILL)
	publish(tags[8000:])
	if g, left := group(), len(cache.cached()); g.Pending == 0 || left <= 5000 || left > 6000 {
		t.Fatalf("the kill did not land midway: %+v, %d entries left", g, left)
	}

	startServe(t, cache.cli, "", args...)
	testserver.Eventually(t, "every event is acknowledged", func() bool { g := group(); return g.Lag+g.Pending == 0 })
	if left := cache.cached(); !slices.Equal(left, []string{"bystander"}) {
		t.Errorf("%d entries are left: %.200v", len(left), fmt.Sprint(left))
	}
}

func TestPurgesIssuedWhileRedisIsOutOfReachTakeEffectWhenItReturns(t *testing.T) {
	t.Parallel()
	server := testserver.Redis(t)
	shop, search := newServiceCache(t, server, "p:1", "p:2", "p:3"), newServiceCache(t, server, "p:1", "p:2", "p:3")
	proxy := testserver.NewProxy(t, server.Addr)
	hook := startServe(t, &cli{t, proxy.Addr, shop.namespace}, serveTestToken, "--target", "tagsets", "--target", "stream")
	startServe(t, search.cli, "", "--stream", "--group", "search")

	proxy.Refuse()
	for _, tag := range []string{"p:1", "p:2", "p:1"} {
		hook.expect(serveHookPath, `{"tags":["`+tag+`"]}`, http.StatusServiceUnavailable, "tagsets queued")
	}
	hook.expect("/healthz", "", http.StatusServiceUnavailable, "redis")
	hook.expect("/metrics", "", http.StatusOK, `tagevict_queue_depth{target="tagsets"} 2`)

	proxy.Heal()
	shop.awaitOnly("p:3")
	search.awaitOnly("p:3")
	hook.expect("/healthz", "", http.StatusOK, "")
}

func TestServeNamesThePurgesThatItLeavesUndone(t *testing.T) {
	t.Parallel()
	server := redisKind.shared(t)
	cache, proxy := newServiceCache(t, server, "p:3"), testserver.NewProxy(t, server.Addr)
	sidecar := startServe(t, &cli{t, proxy.Addr, cache.namespace}, serveTestToken, "--target", "tagsets")
	proxy.Refuse()
	sidecar.expect(serveHookPath, `{"tags":["p:3"]}`, http.StatusServiceUnavailable, "queued")
	if status := sidecar.stop(syscall.SIGTERM); status != statusFailed || !strings.Contains(sidecar.stderr.String(), `tagsets still needs a purge of "p:3"`) {
		t.Errorf("a sidecar that stopped with a purge left has exit status %d", status)
	}
}

func TestServePurgesEachKindOfTargetAndClearsAfterAGap(t *testing.T) {
	t.Parallel()
	server := redisKind.shared(t)
	cache := newServiceCache(t, server, "p:1", "p:2")
	cache.run("set", "--lazy", "k", "v", "--tag", "p:1")
	cache.pipe(`{"items":[{"tag":"p:1","path":"/page"}]}`, "manifest", "import", "-", "--build", "b1")
	version := cache.run("bump", "p:1", "--json")
	sidecar := startServe(t, cache.cli, serveTestToken+"\n", "--stream", "--group", "g", "--stream-name", cache.namespace,
		"--target", "stream", "--target", "manifest:b1", "--target", "versions", "--target", "lazy", "--target", "tagsets")

	if status, _ := sidecar.request(http.MethodPost, serveHookPath, nil, `{"tags":["p:2"]}`); status != http.StatusUnauthorized {
		t.Errorf("status %d without the token", status)
	}
	sidecar.expect(serveHookPath, `{"tags":["p:1"]}`, http.StatusOK, `"tags":1`)
	if left := cache.cached(); !slices.Equal(left, []string{"p:2"}) {
		t.Errorf("the tag sets hold %q", left)
	}
	if got := cache.try("", "get", "--lazy", "k"); got.status != statusNotFound {
		t.Errorf("the lazy store: %+v", got)
	}
	if cache.run("versions", "p:1", "--json") == version {
		t.Error("the counter was not bumped")
	}
	if exported := cache.run("manifest", "export", "--build", "b1"); !strings.Contains(exported, "revalidatedAt") {
		t.Errorf("the manifest: %s", exported)
	}

	testserver.Eventually(t, "the sidecar has consumed its own event", func() bool {
		_, metrics := sidecar.request(http.MethodGet, "/metrics", nil, "")
		return strings.Contains(metrics, "tagevict_events_handled_total{")
	})
	client, key := server.Client(t), keyname.EventStream(cache.namespace).Events()
	if n, _ := testserver.Do(t, client, "XLEN", key).AsInt64(); n != 1 {
		t.Errorf("the stream has %d events, so the consumer passed one on", n)
	}
	cache.pipe(`{"items":[{"tag":"p:2","path":"/other"}]}`, "manifest", "import", "-", "--build", "b1")
	cache.run("bump", "p:2")
	version = cache.run("versions", "p:2", "--json")
	testserver.Do(t, client, "DEL", key)
	cache.awaitOnly()
	testserver.Eventually(t, "the counters and the manifest are cleared", func() bool {
		page := cache.try("", "manifest", "check", "/other", "--modified", "2020-01-01T00:00:00Z", "--build", "b1", "--json")
		return strings.Contains(page.stdout, `"lost"`) && cache.run("versions", "p:2", "--json") != version
	})
}

func TestServeFinishesARunningRequestAtSIGTERM(t *testing.T) {
	t.Parallel()
	server := redisKind.shared(t)
	cache, proxy := newServiceCache(t, server, "slow:1"), testserver.NewProxy(t, server.Addr)
	sidecar := startServe(t, &cli{t, proxy.Addr, cache.namespace}, serveTestToken, "--timeout", "1m")
	stop := sync.OnceFunc(func() {
		_ = sidecar.cmd.Process.Signal(syscall.SIGTERM)
		// The listener closes first.
		for response, err := http.Head(sidecar.url); err == nil; response, err = http.Head(sidecar.url) {
			_ = response.Body.Close()
		}
	})
	proxy.OnRequest(func(_ *testserver.Link, data []byte) {
		if bytes.Contains(data, []byte("slow:1")) {
			stop()
		}
	})
	sidecar.expect(serveHookPath, `{"tags":["slow:1"]}`, http.StatusOK, `"deleted":1`)
	if <-sidecar.exited; sidecar.cmd.ProcessState.ExitCode() != statusDone {
		t.Errorf("%v", sidecar.cmd.ProcessState)
	}
}

func TestServeLeavesAMistypedNamespaceUnusedAndIsUnhealthy(t *testing.T) {
	t.Parallel()
	cache := newServiceCache(t, testserver.Miniredis(t), "p:1")
	for _, targets := range [][]string{nil, {"--target", "manifest:b1", "--target", "versions"}} {
		sidecar := startServe(t, &cli{t, cache.url, "shpo"}, serveTestToken, targets...)
		sidecar.await(&sidecar.stderr, "there is no namespace shpo")
		sidecar.expect(serveHookPath, `{"tags":["p:1"]}`, http.StatusServiceUnavailable, "queued")
		sidecar.expect("/healthz", "", http.StatusServiceUnavailable, `{"failing":["namespace"]}`)
		if targets != nil {
			sidecar.await(&sidecar.stderr, `no build "b1"`)
		}
	}
	if names := cache.run("namespaces"); names != cache.namespace+"\n" {
		t.Errorf("the server has %q", names)
	}
}

func TestServeKeepsTheOutboxUntilItsNamespaceExists(t *testing.T) {
	t.Parallel()
	url, c := testserver.Postgres(t).Database(t), newCLI(t, redisKind.shared(t).Addr)
	testserver.SQL(t, url, "create table products (id int)")
	c.run("pg", "install", "--database", url, "--rules", rulesFile(t, `{"tables":{"products":["product:{id}"]}}`))
	testserver.SQL(t, url, "insert into products values (1)")
	sidecar := startServe(t, c, "", "--database", url)
	sidecar.expect("/healthz", "", http.StatusServiceUnavailable, `{"failing":["namespace","outbox"],"outbox":{"backlog":1,`)

	c.run("set", "page", "v")
	testserver.Eventually(t, "the purge that was kept is made", func() bool { return c.run("history", "product:1") != "" })
	testserver.Eventually(t, "the sidecar is healthy", func() bool {
		status, _ := sidecar.request(http.MethodGet, "/healthz", nil, "")
		return status == http.StatusOK
	})
}

func TestServeLeavesNoLazyPageThatWasBuiltDuringThePurge(t *testing.T) {
	t.Parallel()
	server := redisKind.shared(t)
	cache, proxy := newServiceCache(t, server, "p:1"), testserver.NewProxy(t, server.Addr)
	lazy, err := versioned.NewStore(t.Context(), server.Client(t), versioned.Options{Namespace: cache.namespace, Timeout: time.Minute})
	if err != nil {
		t.Fatal(err)
	}
	defer lazy.Close()
	sidecar := startServe(t, &cli{t, proxy.Addr, cache.namespace}, serveTestToken)
	var built atomic.Bool
	proxy.OnRequest(func(_ *testserver.Link, data []byte) {
		// The tag sets are about to be purged, so a loader still finds the old entry.
		if bytes.Contains(data, []byte("\r\nhard\r\n")) {
			built.Store(lazy.Set(t.Context(), "page", []byte("old"), 0, "p:1") == nil)
		}
	})
	sidecar.expect(serveHookPath, `{"tags":["p:1"]}`, http.StatusOK, `"deleted":1`)
	if _, left, err := lazy.Get(t.Context(), "page"); left || err != nil || !built.Load() {
		t.Errorf("built %v, left %v, error %v", built.Load(), left, err)
	}
}

func TestServeFailsAPurgeThatNoReplicaConfirms(t *testing.T) {
	t.Parallel()
	cache := newServiceCache(t, redisKind.shared(t), "p:1")
	sidecar := startServe(t, cache.cli, serveTestToken, "--wait-replicas", "1", "--timeout", "1s")
	sidecar.expect(serveHookPath, `{"tags":["p:1"]}`, http.StatusServiceUnavailable, "0 of 1")
	cache.awaitOnly()
}

func TestServeIsUnhealthyIfAnyShardIsDown(t *testing.T) {
	t.Parallel()
	server := testserver.Cluster(t, "--cluster-require-full-coverage", "no")
	sidecar := startServe(t, newServiceCache(t, server, "p:1").cli, serveTestToken, "--timeout", "2s")
	sidecar.expect("/healthz", "", http.StatusOK, "")
	server.Nodes[2].Kill()
	sidecar.expect("/healthz", "", http.StatusServiceUnavailable, `"redis"`)
}
