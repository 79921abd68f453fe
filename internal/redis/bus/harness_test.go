package bus

import (
	"io/fs"
	"log/slog"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/redis/rueidis"

	"github.com/tagevict/tagevict/internal/notice"
	"github.com/tagevict/tagevict/internal/redis/runner"
	"github.com/tagevict/tagevict/internal/store"
	"github.com/tagevict/tagevict/internal/testing/testserver"
	"github.com/tagevict/tagevict/scripts"
)

func TestMain(m *testing.M) { testserver.VerifyNoLeaks(m) }

// site is a namespace with two shards.
type site struct {
	*testing.T
	server  *testserver.Server
	client  rueidis.Client
	channel string
	shards  []string
}

func newSite(t *testing.T, server *testserver.Server) site {
	name := "te:" + testserver.Namespace() + ":"
	s := site{t, server, server.Client(t), name + "bus", []string{name + "{a}", name + "{b}"}}
	for _, shard := range s.shards {
		s.eval(shard, "start_tiers(KEYS[1])")
	}
	return s
}

func onRedis(t *testing.T) site {
	t.Parallel()
	return newSite(t, testserver.Redis(t))
}

func (s site) proxied() (site, *testserver.Proxy) {
	var proxy *testserver.Proxy
	s.server, proxy = s.server.Proxied(s.T)
	return s, proxy
}

func (s site) ok(err error) {
	s.Helper()
	if err != nil {
		s.Fatal(err)
	}
}

func (s site) do(words ...string) string {
	s.Helper()
	text, _ := testserver.Do(s, s.client, words...).ToString()
	return text
}

// eval runs code as a store's script would, with lib/announce.lua before it.
func (s site) eval(shard, code string, args ...string) string {
	s.Helper()
	var source strings.Builder
	for _, name := range []string{"lib/server.lua", "lib/announce.lua"} {
		text, err := fs.ReadFile(scripts.FS, name)
		s.ok(err)
		source.Write(text)
	}
	source.WriteString("redis.call('UNLINK', KEYS[1])\n" + code)
	text, err := s.client.Do(s.Context(), s.client.B().Eval().Script(source.String()).Numkeys(1).Key(shard).Arg(args...).Build()).ToString()
	if !rueidis.IsRedisNil(err) {
		s.ok(err)
	}
	return text
}

// announce returns the receipt for a change that is published on a channel.
func (s site) announce(shard int, channel, notice string) string {
	s.Helper()
	return s.eval(s.shards[shard], "return announce(KEYS[1], ARGV[1], ARGV[2], false)", channel, notice)
}

func (s site) leases(shard int) []lease {
	_, leases, _ := parseRegistry(s.do("GET", registryKey(s.shards[shard])))
	return leases
}

// plant leaves the lease of a process that has died on each shard.
func (s site) plant(l lease) {
	for _, reply := range runner.New(s.client, 0).DoAll(s.Context(), onShards(renewScript, s.shards, l)) {
		s.ok(reply.Err)
	}
}

// instance is a store's bus, and a tier that holds keys.
type instance struct {
	*Bus
	site   site
	stop   func()
	unread atomic.Bool

	mu      sync.Mutex // a test holds it to freeze the tier
	held    map[string]bool
	trusted time.Time
}

func (s site) instance() *instance { return s.instanceWith(Config{}) }

func (s site) instanceWith(config Config) *instance {
	config.Runner, config.Channel, config.Logger = runner.New(s.server.Client(s), 0), s.channel, slog.New(slog.DiscardHandler)
	i := &instance{Bus: New(config), site: s, held: map[string]bool{}}
	i.SetShards(s.shards)
	s.Cleanup(i.Close)
	return i
}

// tier returns an instance that serves the key "k".
func (s site) tier() *instance { return s.instance().watch().hold("k") }

func (i *instance) watch() *instance {
	var err error
	i.stop, err = i.Watch(store.Watcher{
		Notify: func(n store.Notice) {
			i.mu.Lock()
			defer i.mu.Unlock()
			if n.All {
				clear(i.held)
			}
			for _, key := range n.Keys {
				delete(i.held, key)
			}
		},
		Trust: func(until time.Time) {
			i.mu.Lock()
			defer i.mu.Unlock()
			i.trusted = until
		},
		Used: func() bool { return !i.unread.Load() },
	})
	i.site.ok(err)
	return i
}

func (i *instance) trustedAt(at time.Time) bool {
	i.mu.Lock()
	defer i.mu.Unlock()
	return i.trusted.After(at)
}

func (i *instance) hold(keys ...string) *instance {
	i.site.Helper()
	testserver.Eventually(i.site, "the tier is trusted", func() bool { return i.trustedAt(time.Now()) })
	i.mu.Lock()
	defer i.mu.Unlock()
	for _, key := range keys {
		i.held[key] = true
	}
	return i
}

func (i *instance) serves(key string) bool {
	i.mu.Lock()
	defer i.mu.Unlock()
	return i.held[key] && i.trusted.After(time.Now())
}

// renewed waits for a renewal that is asked for from now on.
func (i *instance) renewed() *instance {
	i.site.Helper()
	beyond := time.Now().Add(notice.TrustFor)
	testserver.Eventually(i.site, "the lease is renewed", func() bool { return i.trustedAt(beyond) })
	return i
}

func (i *instance) notice(key string) string { return i.Encode(store.Notice{Keys: []string{key}}) }

// change changes a key as a store does, and returns the receipt that it has awaited.
func (i *instance) change(shard int, key string) string {
	i.site.Helper()
	receipt := i.site.announce(shard, i.site.channel, i.notice(key))
	i.Changed(store.Notice{Keys: []string{key}}, nil)
	i.site.ok(i.Await(i.site.Context(), receipt))
	return receipt
}

// prompt requires a change that does not last a lease. A busy machine gets more tries.
func (s site) prompt(change func()) {
	s.Helper()
	for range 5 {
		start := time.Now()
		if change(); time.Since(start) < notice.TrustFor {
			return
		}
	}
	s.Fatal("each change waited for a lease to run out")
}
