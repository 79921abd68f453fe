package versioned_test

import (
	"regexp"
	"sync"
	"testing"

	"github.com/redis/rueidis"

	"github.com/tagevict/tagevict/internal/store"
	"github.com/tagevict/tagevict/internal/testing/conformance"
	"github.com/tagevict/tagevict/internal/testing/testserver"
	"github.com/tagevict/tagevict/tagset"
	"github.com/tagevict/tagevict/versioned"
)

// clientFor returns the client that a case of the suite runs on.
type clientFor func(t *testing.T) rueidis.Client

func on(t *testing.T, server *testserver.Server) clientFor {
	client := server.Client(t)
	return func(*testing.T) rueidis.Client { return client }
}

var manyKeys = regexp.MustCompile(`10,000|thousands|batches_keep`)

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

func onEachServer(t *testing.T, subject func(clientFor) conformance.Subject) {
	t.Parallel()
	run := func(name string, connect func(t *testing.T) clientFor, only func(string) bool) {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := subject(connect(t))
			s.Only = only
			conformance.Run(t, s)
		})
	}
	run("miniredis", func(*testing.T) clientFor { return onMiniredis(true) }, nil)
	run("miniredis as a cluster", func(*testing.T) clientFor { return onMiniredis(false) }, eachScript.MatchString)
	run("redis", func(t *testing.T) clientFor { return on(t, sharedRedis(t)) }, nil)
	run("cluster", func(t *testing.T) clientFor { return on(t, sharedCluster(t)) }, nil)
}

// eachScript selects a few cases that between them send every kind of call. A
// purge of 32 shards is too slow on miniredis for the whole suite.
var eachScript = regexp.MustCompile(`^(a value reads back|Lookup answers|each entry of a batch|a released lease|namespaces)`)

func tagSets(client clientFor, mode store.ReadMode) conformance.Subject {
	return conformance.Subject{Indexed: true, Open: func(t *testing.T, o store.Options) (conformance.Store, error) {
		o.ReadMode = mode
		return tagset.New(t.Context(), client(t), tagset.Options(o))
	}}
}

func TestLazyStoreConforms(t *testing.T) {
	onEachServer(t, func(client clientFor) conformance.Subject {
		return conformance.Subject{Open: func(t *testing.T, options store.Options) (conformance.Store, error) {
			return versioned.NewStore(t.Context(), client(t), versioned.Options(options))
		}}
	})
}

func TestTagSetsConform(t *testing.T) {
	onEachServer(t, func(client clientFor) conformance.Subject { return tagSets(client, store.ReadAuto) })
}

func TestTagSetsWithVerifiedReadsConform(t *testing.T) {
	t.Parallel()
	conformance.Run(t, tagSets(on(t, sharedRedis(t)), store.ReadVerified))
}
