package fleet

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"testing"
	"time"

	"github.com/redis/rueidis"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/store"
	"github.com/tagevict/tagevict/internal/testing/spystore"
	"github.com/tagevict/tagevict/internal/testing/testserver"
	"github.com/tagevict/tagevict/tagset"
	"github.com/tagevict/tagevict/versioned"
)

// redisStore is what both stores offer.
type redisStore interface {
	tagevict.Store
	Set(ctx context.Context, key string, value []byte, ttl time.Duration, tags ...string) error
	Delete(ctx context.Context, keys ...string) error
	Purge(ctx context.Context, tags ...string) (int, error)
	Clear(ctx context.Context) (int, error)
	Close() error
}

var storeKinds = []string{"tagset", "lazy"}

// site is one namespace of one kind of store on a server.
type site struct {
	testing.TB
	server    *testserver.Server
	kind      string
	namespace string
	timeout   time.Duration
	holdOff   time.Duration
}

func (s site) openStore(ctx context.Context, client rueidis.Client) (redisStore, error) {
	quiet := slog.New(slog.DiscardHandler)
	if s.kind == "lazy" {
		return versioned.NewStore(ctx, client, versioned.Options{Namespace: s.namespace, Timeout: s.timeout, HoldOff: s.holdOff, Logger: quiet})
	}
	return tagset.New(ctx, client, tagset.Options{Namespace: s.namespace, Timeout: s.timeout, HoldOff: s.holdOff, Logger: quiet})
}

// instance is what one process of an application has.
type instance struct {
	*cache
	store redisStore
	spy   *spy
	log   *logBook
}

func (s site) instance(options tagevict.Options) instance {
	s.Helper()
	client := s.server.Client(s)
	var store redisStore
	testserver.Eventually(s, "the store opens within its timeout", func() bool {
		var err error
		if store, err = s.openStore(s.Context(), client); !errors.Is(err, tagevict.ErrUnavailable) {
			check(s, err)
		}
		return err == nil
	})
	s.Cleanup(func() { store.Close() })
	i := instance{store: store, spy: spystore.New(store), log: &logBook{}}
	options.LeaseTTL = 15 * time.Second // a stall must not cost a fill its lease
	options.Logger = slog.New(slog.NewTextHandler(i.log, nil))
	var err error
	i.cache, err = tagevict.New[string](i.spy, options)
	check(s, err)
	s.Cleanup(func() { i.Close() })
	return i
}

func (s site) proxied() (site, *testserver.Proxy) {
	var proxy *testserver.Proxy
	s.server, proxy = s.server.Proxied(s.TB)
	return s, proxy
}

// remember loads "k" until the instance answers it from memory.
func (i instance) remember(t testing.TB, value string) {
	t.Helper()
	testserver.Eventually(t, "the tier has "+value, func() bool {
		got, _ := i.GetOrLoad(t.Context(), "k", gives(value, "t"))
		i.spy.Drain()
		again, _, _ := i.Get(t.Context(), "k")
		return got == value && again == value && i.spy.Drain() == ""
	})
}

// onBothStores runs the cases at once, since they mostly wait.
func onBothStores(t *testing.T, server *testserver.Server, cases map[string]func(site)) {
	var wg sync.WaitGroup
	for name, test := range cases {
		for _, kind := range storeKinds {
			wg.Go(func() {
				t.Run(kind+"/"+name, func(t *testing.T) {
					test(site{TB: t, server: server, kind: kind, namespace: testserver.Namespace(), timeout: 30 * time.Second})
				})
			})
		}
	}
	wg.Wait()
}

func TestOnServers(t *testing.T) {
	t.Parallel()
	testserver.Each(t, func(t *testing.T, server *testserver.Server) {
		onBothStores(t, server, map[string]func(site){
			"fills are fenced":                fillsAreFenced,
			"tags bubble up":                  tagsBubbleUp,
			"soft purges reach other tiers":   softPurgesReachOtherTiers,
			"nested entries expire together":  nestedEntriesExpireTogether,
			"HoldOff refuses fills":           holdOffRefusesFills,
			"expired entries serve stale":     expiredEntriesServeStale,
			"waiters get past endless leases": waitersGetPastEndlessLeases,
			"round trips are few":             roundTripsAreFew,
			"changes reach other tiers":       changesReachOtherTiers,
			"own changes show at once":        ownChangesShowAtOnce,
			"namespaces do not disturb":       namespacesDoNotDisturb,
			"unreadable notice":               unreadableNoticeDropsTheTier,
		})
		onBothStores(t, server, map[string]func(site){
			"dropped subscription":     brokenSubscription((*testserver.Link).Kill),
			"half-open subscription":   brokenSubscription((*testserver.Link).HalfOpen),
			"overflowing subscription": overflowingSubscription,
			"silent server":            silentServer,
		})
		if server.Mini == nil {
			onBothStores(t, server, map[string]func(site){
				"1,000 callers in four processes load once": thousandCallersLoadOnce,
				"a killed holder is replaced":               deadHolderIsReplaced,
				"tiers of other processes do not lag":       tiersOfOtherProcessesDoNotLag,
				"a killed tier delays changes once":         killedTierDelaysChangesOnce,
				"a frozen tier wakes to nothing stale":      frozenTierWakesToNothingStale,
				"a closed tier delays no one":               closedTierDelaysNoOne,
			})
		}
	})
}

func fillsAreFenced(s site) {
	c, other := s.instance(tiered), s.instance(tagevict.Options{})
	for name, invalidate := range invalidations {
		check(s, c.Delete(s.Context(), "k"))
		var want string
		loads(s, c.cache, "k", func(_ context.Context, fill *tagevict.Fill) (string, error) {
			want = invalidate(s, other.cache, other.store)
			fill.Tag("t")
			return "from before the " + name, nil
		}, "from before the "+name)
		loads(s, c.cache, "k", gives("new"), want)
	}
}

func tagsBubbleUp(s site) {
	c := s.instance(tagevict.Options{})
	_, err := c.GetOrLoadMany(s.Context(), []string{"a", "b"}, capitals)
	check(s, err)
	_, err = c.GetOrLoad(s.Context(), "gone", fails(tagevict.ErrNotFound, "gone"))
	is(s, err, tagevict.ErrNotFound)
	page := func(ctx context.Context, _ *tagevict.Fill) (string, error) {
		_, _ = c.GetOrLoad(ctx, "gone", fails(tagevict.ErrNotFound, "gone"))
		values, err := c.GetOrLoadMany(ctx, []string{"a", "b", "c"}, capitals)
		return fmt.Sprint(values), err
	}
	for _, tag := range []string{"c", "a", "gone"} {
		loads(s, c.cache, "page", page, "map[a:A b:B c:C]")
		holds(s, c.cache, "page", "map[a:A b:B c:C]")
		purge(s, c.cache, tag)
		holds(s, c.cache, "page", nothing)
	}
}

// softPurgesReachOtherTiers allows for the lazy store, which purges hard.
func softPurgesReachOtherTiers(s site) {
	c, other := s.instance(tagevict.Options{MemoryBytes: 1 << 20, BackgroundRefresh: true}), s.instance(tagevict.Options{})
	c.remember(s, "old")
	_, err := other.SoftPurge(s.Context(), time.Hour, "t")
	check(s, err)
	holds(s, c.cache, "k", nothing)
	loads(s, c.cache, "k", gives("new", "t"), map[string]string{"tagset": "old", "lazy": "new"}[s.kind])
	testserver.Eventually(s, "the refresh is stored", func() bool { return peek(s, other.cache, "k") == "new" })
}

func nestedEntriesExpireTogether(s site) {
	c := s.instance(tagevict.Options{})
	check(s, c.Set(s.Context(), "price", "v", 5*time.Minute))
	loads(s, c.cache, "page", func(ctx context.Context, _ *tagevict.Fill) (string, error) { return c.GetOrLoad(ctx, "price", nil) }, "v")
	found, err := c.store.Backend().Lookup(s.Context(), store.Query{Keys: []string{"page"}, Details: true})
	check(s, err)
	if ttl := found[0].TTL; ttl > 5*time.Minute || ttl < 4*time.Minute {
		s.Fatalf("the page's TTL is %v", ttl)
	}
}

func holdOffRefusesFills(s site) {
	purger := s.instance(tagevict.Options{})
	s.holdOff = time.Hour
	c := s.instance(tiered)
	purge(s, purger.cache, "t")
	loads(s, c.cache, "k", gives("from a lagging replica", "t"), "from a lagging replica")
	holds(s, c.cache, "k", nothing)
}

func expiredEntriesServeStale(s site) {
	onError := s.instance(tagevict.Options{TTL: time.Millisecond, StaleOnError: time.Hour})
	c := s.instance(revalidating)
	for _, key := range []string{"k", "purged"} {
		loads(s, onError.cache, key, gives("old", key), "old")
		testserver.Eventually(s, "the entry has expired", func() bool { return peek(s, c.cache, key) == nothing })
	}
	loads(s, onError.cache, "k", fails(errSource), "old")
	loads(s, c.cache, "k", gives("new"), "old")
	testserver.Eventually(s, "the refresh is stored", func() bool { return peek(s, c.cache, "k") == "new" })
	purge(s, c.cache, "purged")
	for _, reader := range []instance{c, onError} {
		_, err := reader.GetOrLoad(s.Context(), "purged", fails(errSource))
		is(s, err, errSource)
	}
}

// waitersGetPastEndlessLeases has the lease change hands between any two polls.
func waitersGetPastEndlessLeases(s site) {
	c := s.instance(tagevict.Options{})
	var polls int
	c.spy.On("acquire", func(ctx context.Context) error {
		if polls++; polls <= 10 && polls > 1 {
			return nil // one slow holder is waited for
		}
		if err := c.store.Backend().Renew(ctx, []string{"k"}, 0); err != nil {
			return err
		}
		_, err := c.store.Backend().Lease(ctx, []string{"k"}, time.Hour)
		return err
	})
	ctx, cancel := context.WithTimeout(s.Context(), 30*time.Second)
	defer cancel()
	_, err := c.GetOrLoad(ctx, "k", gives("v"))
	check(s, err)
	equal(s, "polls", polls, 12)
}

// roundTripsAreFew allows for rounds whose count is disturbed by the loading of
// scripts or by the store's upkeep.
func roundTripsAreFew(s site) {
	s, proxy := s.proxied()
	c := s.instance(tagevict.Options{})
	const want = "miss 3, hit 1"
	seen := map[string]int{}
	for i := 0; seen[want] < 4; i++ {
		if i == 40 {
			s.Fatalf("round trips: got %v, want %s", seen, want)
		}
		before := proxy.RoundTrips()
		loads(s, c.cache, fmt.Sprint(i), gives("v", "a", "b", "c"), "v")
		between := proxy.RoundTrips()
		loads(s, c.cache, fmt.Sprint(i), gives("again"), "v")
		seen[fmt.Sprintf("miss %d, hit %d", between-before, proxy.RoundTrips()-between)]++
	}
}

// silentServer shows that a server that stops answering costs one timeout a shard.
func silentServer(s site) {
	s, proxy := s.proxied()
	s.timeout = time.Second
	c := s.instance(tagevict.Options{})
	proxy.HalfOpen()
	loads(s, c.cache, "first", gives("v"), "v")
	timeouts := 0
	for i := range 50 {
		start := time.Now()
		loads(s, c.cache, fmt.Sprint(i), gives("v"), "v")
		if time.Since(start) < s.timeout {
			continue
		}
		if timeouts++; timeouts > 10 { // which leaves room for a Cluster's shards, and a busy machine
			s.Fatal("later callers wait for the server too")
		}
	}
	equal(s, "the fault was logged", c.log.count(tagevict.ErrUnavailable.Error()) > 0, true)
	proxy.Heal()
	testserver.Eventually(s, "fills are stored again", func() bool {
		loads(s, c.cache, "k", gives("v"), "v")
		_, ok, _ := c.Get(s.Context(), "k")
		return ok
	})
}

func TestServerThatDiesAndComesBack(t *testing.T) {
	t.Parallel()
	server, proxy := testserver.Redis(t).Proxied(t)
	var instances []instance
	for _, kind := range storeKinds {
		c := site{TB: t, server: server, kind: kind, timeout: time.Second}.instance(tiered)
		c.remember(t, "old")
		instances = append(instances, c)
	}
	// The proxy draws the outage out. A port that stayed free could be taken.
	proxy.Refuse()
	server.Nodes[0].Kill()
	check(t, server.Nodes[0].Start())
	for _, c := range instances {
		_, err := c.Purge(t.Context(), "t")
		is(t, err, tagevict.ErrIncomplete)
		loads(t, c.cache, "k", gives("from the source"), "from the source")
		equal(t, "the fault was logged", c.log.count("the store failed") > 0, true)
	}
	proxy.Heal()
	for _, c := range instances {
		c.remember(t, "new")
	}
}
