package versioned_test

import (
	"regexp"
	"testing"

	"github.com/redis/rueidis"

	"github.com/tagevict/tagevict/internal/testserver"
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

// onMiniredis keeps the cases with many keys on a server whose TTLs stand still,
// because one whose TTLs run walks all its keys on every command. Unless single
// is set, the client takes miniredis for a Cluster of one node.
func onMiniredis(t *testing.T, single bool) clientFor {
	running, still := testserver.Miniredis(t), testserver.Miniredis(t)
	still.Mini.ClockTTL(false)
	running.Option.ForceSingleClient, still.Option.ForceSingleClient = single, single
	few, many := running.Client(t), still.Client(t)
	return func(t *testing.T) rueidis.Client {
		if manyKeys.MatchString(t.Name()) {
			return many
		}
		return few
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
	run("miniredis", func(t *testing.T) clientFor { return onMiniredis(t, true) }, nil)
	run("miniredis as a cluster", func(t *testing.T) clientFor { return onMiniredis(t, false) }, eachScript.MatchString)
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

func TestNetworkedBackendConforms(t *testing.T) {
	t.Parallel()
	storetest.RunBackend(t, redisBackend{sharedRedis(t).Client(t)})
}
