package versioned_test

import (
	"regexp"
	"sync"
	"testing"

	"github.com/redis/rueidis"

	"github.com/tagevict/tagevict/internal/testing/testserver"
	"github.com/tagevict/tagevict/tagset"
	"github.com/tagevict/tagevict/versioned"
	"github.com/tagevict/tagevict/versioned/kv"
	"github.com/tagevict/tagevict/versioned/storetest"
)

// clientFor returns the client that a case of the suite runs on.
type clientFor func(t *testing.T) rueidis.Client

func on(t *testing.T, server *testserver.Server) clientFor {
	client := server.Client(t)
	return func(*testing.T) rueidis.Client { return client }
}

var manyKeys = regexp.MustCompile(`10,000|thousands|large_tag|batches_keep`)

// onMiniredis gives each case a server of its own. One whose TTLs run walks all
// its keys on every command, so they stand still in the cases with many keys.
// Unless single is set, the client takes miniredis for a Cluster of one node.
func onMiniredis(single bool) clientFor {
	var clients sync.Map // by case
	return func(t *testing.T) rueidis.Client {
		client, ok := clients.Load(t)
		if !ok {
			server := testserver.Miniredis(t)
			server.Mini.ClockTTL(!manyKeys.MatchString(t.Name()))
			server.Option.ForceSingleClient = single
			client = server.Client(t)
			clients.Store(t, client)
		}
		return client.(rueidis.Client)
	}
}

func onEachServer(t *testing.T, subject func(clientFor) storetest.Subject) {
	t.Parallel()
	run := func(name string, connect func(t *testing.T) clientFor, only func(string) bool) {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := subject(connect(t))
			s.Only = only
			storetest.Run(t, s)
		})
	}
	run("miniredis", func(*testing.T) clientFor { return onMiniredis(true) }, nil)
	run("miniredis as a cluster", func(*testing.T) clientFor { return onMiniredis(false) }, eachScript.MatchString)
	run("redis", func(t *testing.T) clientFor { return on(t, sharedRedis(t)) }, nil)
	run("cluster", func(t *testing.T) clientFor { return on(t, sharedCluster(t)) }, nil)
}

// eachScript selects a few cases that between them send every kind of call. A
// purge of 32 shards is too slow on miniredis for the whole suite.
var eachScript = regexp.MustCompile(`^(a value reads back|Read answers|each entry of a batch|a released lease|namespaces|a prolonged entry)`)

func tagSets(client clientFor, mode tagset.ReadMode) storetest.Subject {
	return storetest.Subject{Counts: true, Open: func(t *testing.T, o versioned.Options) (storetest.Store, error) {
		return tagset.New(t.Context(), client(t), tagset.Options{
			Namespace: o.Namespace, DefaultTTL: o.DefaultTTL, MaxValueBytes: o.MaxValueBytes, Timeout: o.Timeout,
			HoldOff: o.HoldOff, WaitReplicas: o.WaitReplicas, ReadOnly: o.ReadOnly, ReadMode: mode,
		})
	}}
}

func TestLazyStoreConforms(t *testing.T) {
	onEachServer(t, func(client clientFor) storetest.Subject {
		return storetest.Subject{Open: func(t *testing.T, options versioned.Options) (storetest.Store, error) {
			return versioned.NewStore(t.Context(), client(t), options)
		}}
	})
}

func TestTagSetsConform(t *testing.T) {
	onEachServer(t, func(client clientFor) storetest.Subject { return tagSets(client, tagset.ReadAuto) })
}

func TestTagSetsWithVerifiedReadsConform(t *testing.T) {
	t.Parallel()
	storetest.Run(t, tagSets(on(t, sharedRedis(t)), tagset.ReadVerified))
}

func TestMemoryBackendConforms(t *testing.T) {
	t.Parallel()
	storetest.RunBackend(t, kv.NewMemory(kv.MemoryOptions{}))
}

func TestBackendWithoutNoticesConforms(t *testing.T) {
	t.Parallel()
	storetest.RunBackend(t, struct{ kv.Backend }{kv.NewMemory(kv.MemoryOptions{})})
}
