package manifest

import (
	"errors"
	"log/slog"
	"strings"
	"testing"
	"time"

	"github.com/tagevict/tagevict/internal/redis/keyname"
	"github.com/tagevict/tagevict/internal/store"
	"github.com/tagevict/tagevict/internal/testing/testserver"
)

// rollBack restarts the server from a snapshot that lacks what undone does.
func (f *fixture) rollBack(node *testserver.Process, undone func()) {
	f.Helper()
	f.do("SAVE")
	undone()
	node.Kill()
	f.ok(node.Start())
	testserver.Eventually(f, "each of the client's connections works", func() bool {
		for range 20 {
			if f.client.Do(f.Context(), f.client.B().Ping().Build()).Error() != nil {
				return false
			}
		}
		return true
	})
}

func TestARollbackOutdatesOlderPagesAndKeepsThePairs(t *testing.T) {
	t.Parallel()
	for name, first := range map[string]func(open *fixture) *fixture{
		"for a manifest that stayed open": func(f *fixture) *fixture { return f },
		"for one that is opened later":    func(f *fixture) *fixture { return f.open(Options{}) },
		"after a write":                   func(f *fixture) *fixture { f.record("/p", "t"); return f },
		"after a new build was opened":    func(f *fixture) *fixture { f.open(Options{Build: "next"}).record("/q"); return f },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			server := testserver.Redis(t)
			f := newFixture(t, server.Client(t))
			f.record("/p", "t")
			built := now()
			f.want("/p", built, Fresh)
			f.rollBack(server.Nodes[0], func() { f.revalidate(0, "t") })
			f = first(f)
			f.want("/p", built, Lost)
			f.want("/p", now()+1, Fresh)
			f.wantPaths("t", "/p")
			f.wantTags("/p", "t")
			if builds, err := f.m.Builds(t.Context()); err != nil || !builds[0].Lost {
				t.Errorf("got %+v, %v", builds, err)
			}
			copied := newFixture(t, f.client)
			copied.load(f.export())
			copied.want("/p", built, Revalidated)
		})
	}
}

func TestARollbackIsLoggedOnceAndPutInTheHistory(t *testing.T) {
	t.Parallel()
	server := testserver.Redis(t)
	var log strings.Builder
	options := Options{Logger: slog.New(slog.NewTextHandler(&log, nil))}
	f := newFixture(t, server.Client(t)).open(options)
	f.record("/p", "t")
	f.rollBack(server.Nodes[0], func() {})
	f.want("/p", 1, Lost)
	f.open(options).want("/p", 1, Lost)
	f.ok(f.m.Close())
	if n := strings.Count(log.String(), "Redis may have lost changes"); n != 1 {
		t.Errorf("it was logged %d times:\n%s", n, &log)
	}
	items, err := f.do("ZRANGE", keyname.History(f.namespace), "0", "-1").AsStrSlice()
	f.ok(err)
	if !strings.Contains(strings.Join(items, ""), ":manifest:") {
		t.Errorf("the history has no record of it: %q", items)
	}
}

func TestABuildOfWhichARollbackLeftNothingIsNewOnlyAfterBegin(t *testing.T) {
	t.Parallel()
	server := testserver.Redis(t)
	f := newFixture(t, server.Client(t))
	f.record("/p")
	f.rollBack(server.Nodes[0], func() {})
	unannounced, begun := f.open(Options{Build: "unannounced"}), f.open(Options{Build: "begun"})
	f.ok(begun.m.Begin(t.Context()))
	f.ok(f.m.Begin(t.Context())) // it exists, so this does nothing
	for build, reason := range map[*fixture]Reason{f: Lost, unannounced: Lost, begun: Fresh} {
		build.record("/p")
		build.want("/p", 1, reason)
	}
	f.rollBack(server.Nodes[0], func() {})
	begun.want("/p", 1, Lost)
}

func TestARollbackIsNotForgottenWithTheNamespacesOtherKeys(t *testing.T) {
	t.Parallel()
	server := testserver.Redis(t)
	f := newFixture(t, server.Client(t))
	f.record("/p")
	f.rollBack(server.Nodes[0], func() {})
	f.want("/p", 1, Lost)
	f.do("DEL", string(f.m.names)+"first")
	f.open(Options{}).want("/p", 1, Lost)
}

func TestKeepAfterRollbackKeepsPagesFresh(t *testing.T) {
	t.Parallel()
	server := testserver.Redis(t)
	f := newFixture(t, server.Client(t)).open(Options{KeepAfterRollback: true})
	f.record("/p", "t")
	f.rollBack(server.Nodes[0], func() { f.revalidate(0, "t") })
	f.want("/p", 1, Fresh)
	f.open(Options{}).want("/p", 1, Lost)
}

func TestBrokenConnectionsAndAScriptFlushAreNoRollback(t *testing.T) {
	t.Parallel()
	server := testserver.Redis(t)
	view, proxy := server.Proxied(t)
	f := newFixture(t, view.Client(t))
	f.record("/p", "t")
	f.want("/p", 1, Fresh)
	f.do("SCRIPT", "FLUSH")
	proxy.Kill()
	f.want("/p", 1, Fresh)
}

func TestAFailoverOutdatesPagesEvenIfThisProcessWaitsForReplicas(t *testing.T) {
	t.Parallel()
	server := testserver.Replicated(t, 1)
	primary, replica := server.Nodes[0], server.Nodes[1]
	plain, waiting := newFixture(t, primary.Client(t)), newFixture(t, primary.Client(t)).open(Options{WaitReplicas: 1})
	plain.record("/p", "t")
	waiting.record("/p", "t")

	plain.client, waiting.client = replica.Client(t), replica.Client(t)
	for _, namespace := range []string{plain.namespace, "unused"} {
		if _, err := New(t.Context(), plain.client, Options{Namespace: namespace, Timeout: time.Second}); err == nil || !strings.Contains(err.Error(), "is a replica") {
			t.Errorf("opening %s on a replica: %v", namespace, err)
		}
	}
	replica.Do(t, "REPLICAOF", "NO", "ONE")
	plain.open(Options{}).want("/p", 1, Lost)
	waiting.open(Options{WaitReplicas: 1}).want("/p", 1, Lost)
}

func TestReadingAMissingNamespaceLeavesNoKey(t *testing.T) {
	t.Parallel()
	f := newFixture(t, testserver.Redis(t).Client(t))
	f.want("/p", 1, Unknown)
	f.wantPaths("t")
	builds, err := f.m.Builds(t.Context())
	f.ok(err)
	found, err := f.m.Drop(t.Context(), "default")
	if keys := f.count("DBSIZE"); err != nil || found || len(builds) > 0 || keys > 0 {
		t.Errorf("got %v, %v, %v and %d keys", builds, found, err, keys)
	}
}

func TestNewNamesTheRightThatItLacks(t *testing.T) {
	t.Parallel()
	client := testserver.Redis(t).Restrict(t, []string{"on", ">PASSWORD", "~*", "&*", "+@all", "-info"})
	if _, err := New(t.Context(), client, Options{}); !errors.Is(err, store.ErrDenied) || !strings.Contains(err.Error(), "+info") {
		t.Error(err)
	}
}
