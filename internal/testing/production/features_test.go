package production

import (
	"bytes"
	"context"
	"errors"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/redis/rueidis"

	"github.com/tagevict/tagevict/internal/redis/keyname"
	"github.com/tagevict/tagevict/internal/testing/testserver"
	"github.com/tagevict/tagevict/purge"
	"github.com/tagevict/tagevict/tagset"
	"github.com/tagevict/tagevict/tagset/manifest"
	"github.com/tagevict/tagevict/versioned"
)

func single(t *testing.T) *testserver.Server { return testserver.Redis(t) }

// features has, for each row of the ACL table in docs/operations.md, a server
// and a use of that feature in the namespace "shop".
var features = map[string]struct {
	start func(*testing.T) *testserver.Server
	use   func(*testing.T, rueidis.Client, *testserver.Server)
}{
	"Cluster":        {func(t *testing.T) *testserver.Server { return testserver.Cluster(t) }, useCluster},
	"Sentinel":       {func(t *testing.T) *testserver.Server { return testserver.Sentinel(t, 0).Server }, useCycle(0)},
	"WaitReplicas":   {func(t *testing.T) *testserver.Server { return testserver.Replicated(t, 1) }, useCycle(1)},
	"manifests":      {single, useManifest},
	"pub/sub events": {single, usePubSub},
	"streams":        {single, useStream},
}

func useCycle(replicas int) func(*testing.T, rueidis.Client, *testserver.Server) {
	return func(t *testing.T, client rueidis.Client, _ *testserver.Server) {
		for _, s := range openBoth(t, client, tagset.Options{Namespace: "shop", WaitReplicas: replicas}) {
			must(t, cycle(s))
			for _, invalidate := range invalidations(s) {
				must(t, invalidate())
			}
		}
	}
}

func useCluster(t *testing.T, client rueidis.Client, server *testserver.Server) {
	if client.Mode() != rueidis.ClientModeCluster {
		t.Fatal("the client takes the Cluster for a single server")
	}
	useCycle(0)(t, client, server)
	// The source of a moving slot answers ASK for a key that it lacks.
	key := keyname.TagSets("shop").Shard(0).Key(keyname.Entries, "absent")
	server.HalfMove(t, key)
	testserver.Do(t, client, "GET", key)
}

func usePrune(t *testing.T, client rueidis.Client, server *testserver.Server) {
	s := tagSets.open(t, client, tagset.Options{Namespace: "shop"})
	write(t, s, []string{"sound"})
	orphan(t, s, server.Client(t), "shop", "k")
	if pruned := prune(t, client, "shop"); pruned.Orphans != 1 {
		t.Errorf("pruned %+v", pruned)
	}
}

func useCounters(t *testing.T, client rueidis.Client, _ *testserver.Server) {
	counters, err := versioned.NewCounters(client, versioned.CounterOptions{Namespace: "shop", Timeout: patient})
	must(t, err)
	defer counters.Close()
	key, err := counters.Key(background, "page", "site", "tenant")
	must(t, err)
	must(t, counters.Set(background, key, []byte("v"), time.Hour))
	_, found, getErr := counters.Get(background, key)
	_, bumpErr := counters.BumpMany(background, "site", "new")
	next, keyErr := counters.Key(background, "page", "site", "tenant")
	if must(t, errors.Join(getErr, bumpErr, keyErr)); !found || next.String() == key.String() {
		t.Errorf("found %v; the key was %s and is %s", found, key, next)
	}
}

func useManifest(t *testing.T, client rueidis.Client, _ *testserver.Server) {
	m, err := manifest.New(background, client, manifest.Options{Namespace: "shop", Build: "b1", MemoryBytes: 1 << 20, Timeout: patient, Logger: quiet})
	must(t, err)
	defer m.Close()
	must(t, m.Begin(background))
	must(t, m.Add(background, manifest.Pair{Tag: "home", Path: "/"}))
	must(t, m.Record(background, "/p/1", "product:1"))
	_, purgeErr := m.Purge(background, "product:1")
	decision, checkErr := m.Check(background, "/p/1", time.Unix(1, 0))
	paths, pathsErr := collect(m.Paths(background, "product:1"))
	_, tagsErr := m.Tags(background, "/p/1")
	var exported bytes.Buffer
	exportErr := m.Export(background, &exported)
	_, importErr := m.Import(background, &exported)
	_, buildsErr := m.Builds(background)
	dropped, dropErr := m.Drop(background, "b1")
	must(t, errors.Join(purgeErr, checkErr, pathsErr, tagsErr, exportErr, importErr, buildsErr, dropErr))
	if !decision.Rebuild || !slices.Equal(paths, []string{"/p/1"}) || !dropped {
		t.Errorf("decision %+v, paths %q, dropped %v", decision, paths, dropped)
	}
}

type transport interface {
	purge.Source
	purge.Publisher
}

// deliver publishes events until a subscriber has had one.
func deliver(t *testing.T, events transport, options purge.SubscribeOptions) {
	t.Helper()
	var heard atomic.Bool
	options.OnEvent = func(context.Context, purge.Event) error { heard.Store(true); return nil }
	options.OnGap = func(context.Context, purge.Gap) error { return nil }
	subscription, err := events.Subscribe(background, options)
	must(t, err)
	defer subscription.Close()
	for _, id := range names("", 5) {
		must(t, events.Publish(background, purge.Event{Type: "product", ID: id}))
	}
	testserver.Eventually(t, "an event arrives", heard.Load)
	must(t, subscription.Err())
}

func usePubSub(t *testing.T, client rueidis.Client, _ *testserver.Server) {
	events, err := purge.NewPubSub(client, purge.PubSubOptions{RecordSize: 2, Timeout: patient, Logger: quiet})
	must(t, err)
	deliver(t, events, purge.SubscribeOptions{})
	deliver(t, events, purge.SubscribeOptions{Types: []string{"product"}})
	_, changesErr := events.Changes(background, time.Unix(1, 0))
	_, sinceErr := events.ChangedSince(background, "product", "4", time.Unix(1, 0))
	must(t, errors.Join(changesErr, sinceErr))
}

func useStream(t *testing.T, client rueidis.Client, _ *testserver.Server) {
	events, err := purge.NewStream(client, purge.StreamOptions{Timeout: patient, Logger: quiet})
	must(t, err)
	deliver(t, events, purge.SubscribeOptions{Group: "pages"})
	groups, err := events.Groups(background)
	if must(t, err); len(groups) != 1 || groups[0].Name != "pages" {
		t.Errorf("groups %+v", groups)
	}
}
