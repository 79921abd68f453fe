package production

import (
	"bytes"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/redis/rueidis"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/redis/keyname"
	"github.com/tagevict/tagevict/internal/testing/testserver"
	"github.com/tagevict/tagevict/tagset/manifest"
)

func openManifest(t *testing.T, client rueidis.Client, namespace string, timeout time.Duration) (m *manifest.Manifest) {
	t.Helper()
	succeeds(t, "the manifest opens", func() (err error) {
		m, err = manifest.New(background, client, manifest.Options{Namespace: namespace, Timeout: timeout, Logger: quiet})
		return err
	})
	t.Cleanup(func() { _ = m.Close() })
	return m
}

func manifestRefusesHalfASlot(t *testing.T, server *testserver.Server) {
	namespace, modified := testserver.Namespace(), time.Unix(1, 0)
	m, hasty := openManifest(t, server.Client(t), namespace, patient), openManifest(t, server.Client(t), namespace, brief)
	must(t, m.Record(background, "/p", "t", "u"))
	move := server.HalfMove(t, keyname.Manifests(namespace).Builds())
	finish := sync.OnceFunc(func() { move.Finish(t) })
	defer finish()

	var wg sync.WaitGroup
	errs := make([]error, 5)
	wg.Go(func() { _, errs[0] = hasty.Check(background, "/p", modified) })
	wg.Go(func() { _, errs[1] = collect(hasty.Paths(background, "t")) })
	wg.Go(func() { _, errs[2] = hasty.Purge(background, "u") })
	wg.Go(func() { _, errs[3] = hasty.Drop(background, "other") })
	wg.Go(func() { errs[4] = hasty.Record(background, "/p", "t", "u") })
	purged := make(chan error, 1)
	go func() {
		_, err := m.Purge(background, "t")
		purged <- err
	}()
	wg.Wait()
	for _, err := range errs {
		wantError(t, "a call on a half-moved slot", err, tagevict.ErrUnavailable)
	}

	finish()
	must(t, <-purged)
	decision, err := m.Check(background, "/p", modified)
	must(t, err)
	// This would fail with ErrLost if a script had taken half of the keys for all.
	paths, err := collect(m.Paths(background, "t"))
	if must(t, err); decision.Reason != manifest.Revalidated || !slices.Equal(paths, []string{"/p"}) {
		t.Errorf("decision %+v, paths %q", decision, paths)
	}
}

// A hash has another order on another server, where a cursor means nothing.
func exportSurvivesAMove(t *testing.T, server *testserver.Server) {
	view, proxy := server.Proxied(t)
	namespace := testserver.Namespace()
	m, state := openManifest(t, view.Client(t), namespace, patient), keyname.Manifests(namespace).State("default")
	var pairs []manifest.Pair
	for _, path := range names("/p", 2000) {
		pairs = append(pairs, manifest.Pair{Tag: "t", Path: path})
	}
	must(t, m.Add(background, pairs...))
	var want, got bytes.Buffer
	must(t, m.Export(background, &want))

	var steps atomic.Int64
	midway, moved, done := make(chan struct{}), make(chan struct{}), make(chan error, 1)
	resume := sync.OnceFunc(func() { close(moved) })
	defer resume()
	proxy.OnRequest(func(_ *testserver.Link, data []byte) {
		if bytes.Contains(data, []byte(state)) && steps.Add(1) == 4 {
			close(midway)
			<-moved
		}
	})
	go func() { done <- m.Export(background, &got) }()
	select {
	case <-midway:
	case err := <-done:
		t.Fatalf("the export ended early: %v", err)
	}
	server.HalfMove(t, state).Finish(t)
	resume()
	if must(t, <-done); got.String() != want.String() {
		t.Errorf("the export has %d bytes, want %d", got.Len(), want.Len())
	}
}
