package manifest

import (
	"context"
	"testing"
	"time"

	"github.com/tagevict/tagevict/internal/redis/runner"
	"github.com/tagevict/tagevict/internal/store"
	"github.com/tagevict/tagevict/internal/testing/testserver"
)

func (f *fixture) clear() {
	f.Helper()
	_, err := f.m.Clear(f.Context())
	f.ok(err)
}

func clearOutdatesAllAndKeepsPairs(f *fixture) {
	other, empty := f.open(Options{Build: "other"}), f.open(Options{Build: "empty"})
	f = f.open(Options{MemoryBytes: 1 << 20})
	f.record("/a", "t")
	f.record("/untagged")
	other.record("/a", "t")
	before := now()
	f.want("/a", before, Fresh)
	f.clear()
	f.want("/a", before, Lost)
	f.want("/untagged", before, Lost)
	f.want("/a", future(), Fresh)
	other.want("/a", before, Fresh)

	// No pair was lost, so later ones are not suspected of being partial.
	f.add("t", "/b", 0)
	f.want("/b", before, Lost)
	f.wantTags("/b", "t")
	f.wantPaths("t", "/a", "/b")

	empty.clear()
	empty.load(f.export())
	empty.record("/c", "u")
	empty.want("/c", before, Lost)
}

func TestARevalidationIsCarriedOutEvenIfItsContextHasEnded(t *testing.T) {
	t.Parallel()
	client := testserver.Miniredis(t).Client(t)
	ended, cancel := context.WithCancel(t.Context())
	cancel()
	for reason, outdate := range map[Reason]func(*Manifest){
		Revalidated: func(m *Manifest) { _, _ = m.Purge(ended, numbered("t", 3*stepSize)...) },
		Lost:        func(m *Manifest) { _, _ = m.Clear(ended) },
	} {
		f := newFixture(t, client)
		f.record("/p", numbered("t", 3*stepSize)[3*stepSize-1])
		modified := now()
		outdate(f.m)
		f.ok(f.m.Close())
		f.open(Options{}).want("/p", modified, reason)
	}
}

func TestAClockThatIsAheadOfTheServersHidesNoRevalidation(t *testing.T) {
	t.Parallel()
	f := newFixture(t, testserver.Redis(t).Client(t))
	f.m.now = func() time.Time { return time.Now().Add(time.Hour) }
	modified := f.m.now().Add(-time.Second).UnixMilli()
	f.record("/p", "t")
	_, err := f.m.Purge(t.Context(), "t")
	f.ok(err)
	f.want("/p", modified, Revalidated)
	f.want("/p", f.m.now().Add(time.Second).UnixMilli(), Fresh)
}

func TestClearWorksWithMemoryFull(t *testing.T) {
	t.Parallel()
	f := newFixture(t, testserver.Redis(t).Client(t))
	f.record("/a", "t")
	before := now()
	f.do("CONFIG", "SET", "maxmemory", "1")
	f.clear()
	f.want("/a", before, Lost)
}

func TestARepeatedWriteGivesWaitSomethingToCover(t *testing.T) {
	t.Parallel()
	server := testserver.Replicated(t, 1)
	f := newFixture(t, server.Client(t)).open(Options{WaitReplicas: 1})
	f.record("/a", "t")
	changes := func() string { return testserver.Info(t, f.client, "persistence")["rdb_changes_since_last_save"] }
	for name, repeat := range map[string]func(){"Record": func() { f.record("/a", "t") }, "Begin": func() { f.ok(f.m.Begin(t.Context())) }} {
		before := changes()
		if repeat(); changes() == before {
			t.Errorf("%s wrote nothing", name)
		}
	}
}

func TestWritesWaitForReplicas(t *testing.T) {
	t.Parallel()
	server, ctx := testserver.Replicated(t, 1), t.Context()
	f := newFixture(t, server.Client(t)).open(Options{WaitReplicas: 1})
	f.record("/a", "t")
	f.revalidate(2000, "t")
	if got, _ := server.Nodes[1].Do(t, "HGET", f.keys()[0], "t:t").ToString(); got != "2000,1" {
		t.Fatalf("the replica has %q", got)
	}
	m := f.open(Options{WaitReplicas: 2}).m
	m.runner = runner.New(f.client, 300*time.Millisecond) // only for the calls that are to fail
	_, err := m.Purge(ctx, "t")
	f.fails(err, store.ErrIncomplete)
	_, err = m.Clear(ctx)
	f.fails(err, store.ErrIncomplete)
	f.fails(m.Record(ctx, "/a", "t"), store.ErrUnavailable)
	_, err = New(ctx, f.client, Options{WaitReplicas: -1})
	f.fails(err, store.ErrInvalid)
}
