package fleet

import (
	"context"
	"fmt"
	"log/slog"
	"syscall"
	"testing"
	"time"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/testing/spystore"
	"github.com/tagevict/tagevict/internal/testing/testserver"
	"github.com/tagevict/tagevict/tagset"
)

func TestCacheStartsOverAStoreThatIsOffline(t *testing.T) {
	t.Parallel()
	server, proxy := testserver.Redis(t).Proxied(t)
	client, quiet := server.Client(t), slog.New(slog.DiscardHandler)
	proxy.Refuse()
	store, err := tagset.New(t.Context(), client, tagset.Options{StartOffline: true, Timeout: time.Second, Logger: quiet})
	check(t, err)
	defer store.Close()
	c := instance{store: store, spy: spystore.New(store)}
	c.cache, err = tagevict.New[string](c.spy, tagevict.Options{MemoryBytes: 1 << 20, Logger: quiet})
	check(t, err)
	defer c.Close()
	loads(t, c.cache, "k", gives("first"), "first")
	loads(t, c.cache, "k", gives("second"), "second")
	proxy.Heal()
	c.remember(t, "cached")
}

func TestHungNodeCostsOnlyItsOwnKeys(t *testing.T) {
	t.Parallel()
	server := testserver.Cluster(t, "--cluster-node-timeout", "600000")
	c := site{TB: t, server: server, kind: "tagset", timeout: 2 * time.Second}.instance(tagevict.Options{})
	var keys []string
	for i := range 60 {
		keys = append(keys, fmt.Sprint(i))
		check(t, c.Set(t.Context(), keys[i], "cached", 0))
	}
	hung := server.Nodes[1]
	lost := len(must(testserver.Do(t, hung.Client(t), "KEYS", "*}e:*").ToArray()))
	if lost == 0 || lost == len(keys) {
		t.Fatalf("the node has %d of the entries", lost)
	}
	check(t, hung.Signal(syscall.SIGSTOP))
	defer hung.Signal(syscall.SIGCONT) //nolint:errcheck // for a test that fails

	loaded := func() (n int) {
		_, err := c.GetOrLoadMany(t.Context(), keys, func(_ context.Context, missing []string, _ map[string]*tagevict.Fill) (map[string]string, error) {
			n = len(missing)
			return nil, nil
		})
		check(t, err)
		return n
	}
	testserver.Eventually(t, "only the hung node's keys are loaded", func() bool { return loaded() == lost })
	check(t, hung.Signal(syscall.SIGCONT))
	testserver.Eventually(t, "no key is loaded", func() bool { return loaded() == 0 })
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}
