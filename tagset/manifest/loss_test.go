package manifest

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/tagevict/tagevict/internal/limits"
	"github.com/tagevict/tagevict/internal/store"
	"github.com/tagevict/tagevict/internal/testing/testserver"
)

// Every set of keys is lost in turn, and then each kind of write recreates them.
func noLossKeepsAnOutdatedPage(f *fixture) {
	writes := map[string]func(*fixture){
		"nothing":    func(*fixture) {},
		"add":        func(f *fixture) { f.add("u", "/p", 0) },
		"record":     func(f *fixture) { f.record("/p", "t", "u") },
		"revalidate": func(f *fixture) { f.revalidate(1, "t"); f.record("/p", "t", "u") },
		"import":     func(f *fixture) { f.load(`{"items":[{"tag":"t","path":"/p"},{"tag":"t","path":"/q"}]}`) },
		"begin":      func(f *fixture) { f.ok(f.m.Begin(f.Context())); f.record("/p", "t") },
	}
	for lost := 1; lost < 1<<len(f.keys()); lost++ {
		for name, write := range writes {
			f := newFixture(f.T, f.client)
			f.record("/p", "t", "u")
			f.record("/q", "t")
			modified := now()
			f.revalidate(0, "t")
			for i, key := range f.keys() {
				if lost&(1<<i) != 0 {
					f.do("DEL", key)
				}
			}
			// With state, index and list all gone, only the process remembers.
			if lost&0b111 != 0b111 {
				f = f.open(Options{})
			}
			write(f)
			if d := f.check("/p", modified); !d.Rebuild {
				f.Errorf("keys %04b lost, then %s: %+v", lost, name, d)
			}
			if paths, err := f.paths("t"); !errors.Is(err, ErrLost) && !slices.Equal(paths, []string{"/p", "/q"}) {
				f.Errorf("keys %04b lost, then %s: paths %q, %v", lost, name, paths, err)
			}
		}
	}
}

func buildRecoversFromLoss(f *fixture) {
	f.record("/p", "t", "u")
	f.do("DEL", f.keys()[0])
	if builds, err := f.m.Builds(f.Context()); err != nil || len(builds) != 1 || !builds[0].Lost {
		f.Errorf("got %+v, %v", builds, err)
	}
	f.add("u", "/p", 0)
	rebuilt := future()
	f.want("/p", 1, Lost)
	f.want("/p", rebuilt, Fresh)

	// Nobody has said that t is not among the tags of /p.
	f.revalidate(rebuilt+1, "t")
	f.want("/p", rebuilt, Lost)
	_, err := f.m.Tags(f.Context(), "/p")
	f.fails(err, ErrLost)

	// A copy of the build is as cautious.
	var exported strings.Builder
	f.fails(f.m.Export(f.Context(), &exported), ErrLost)
	copied := newFixture(f.T, f.client)
	copied.load(exported.String())
	copied.want("/p", rebuilt, Revalidated)
	copied.revalidate(rebuilt+5, "t")
	copied.want("/p", rebuilt+2, Lost)

	f.record("/p", "u")
	f.want("/p", rebuilt, Fresh)
	f.wantTags("/p", "u")
	_, err = f.paths("u")
	f.fails(err, ErrLost)
	f.load(`{"version":1,"items":{"u":{"keys":["/q"]}}}`) // Next.js's file lacks the pages
	_, err = f.paths("u")
	f.fails(err, ErrLost)
	f.load(`{"items":[{"tag":"u","path":"/q"}]}`)
	f.wantPaths("u", "/p", "/q")
	f.wantPaths("t")
	f.want("/q", 1, Lost)
}

func lostIndexIsDoneWithout(f *fixture) {
	paths := numbered("/p", pageSize+100)
	var pairs []Pair
	for _, path := range paths {
		pairs = append(pairs, Pair{Tag: "t", Path: path})
	}
	f.ok(f.m.Add(f.Context(), pairs...))
	var listed []string
	for path, err := range f.m.Paths(f.Context(), "t") {
		f.ok(err)
		if listed = append(listed, path); len(listed) == 1 {
			f.do("DEL", f.keys()[1])
		}
	}
	if !slices.Equal(listed, paths) {
		f.Fatalf("listed %d paths of %d", len(listed), len(paths))
	}
	f.add("t", "/q", 0)
	f.wantPaths("t", append(paths, "/q")...)
	f.want(paths[0], 1, Fresh)
}

func lossDuringListingIsReported(f *fixture) {
	var pairs []Pair
	for _, path := range numbered("/p", pageSize+1) {
		pairs = append(pairs, Pair{Tag: "t", Path: path})
	}
	f.ok(f.m.Add(f.Context(), pairs...))
	var last error
	for path, err := range f.m.Paths(f.Context(), "t") {
		if last = err; path == pairs[0].Path {
			f.do("DEL", f.keys()[0])
		}
	}
	f.fails(last, ErrLost)
}

func TestLossDuringImportIsReported(t *testing.T) {
	t.Parallel()
	server := testserver.Redis(t)
	view, proxy := server.Proxied(t)
	f, direct := newFixture(t, view.Client(t)), server.Client(t)
	var items []string
	for _, path := range numbered("/p", 2*stepSize) {
		items = append(items, fmt.Sprintf(`{"tag":"t","path":%q}`, path))
	}
	proxy.OnRequest(func(_ *testserver.Link, data []byte) {
		if strings.Contains(string(data), fmt.Sprintf("p%05d", stepSize)) {
			_ = direct.Do(t.Context(), direct.B().Del().Key(f.keys()[0]).Build())
		}
	})
	_, err := f.m.Import(t.Context(), strings.NewReader(`{"items":[`+strings.Join(items, ",")+`]}`))
	f.fails(err, ErrLost)
	_, err = f.paths("t")
	f.fails(err, ErrLost)
}

// Without losses the manifest must agree with the model. With them it may only
// rebuild more.
func randomOperationsAgreeWithModel(f *fixture) {
	for seed := range uint64(4) {
		f, random, lossy := newFixture(f.T, f.client), rand.New(rand.NewPCG(seed, 1)), seed%2 == 1
		pairs, revalidated := map[string]map[string]int64{}, map[string]int64{}
		pick := func(prefix string) string { return fmt.Sprint(prefix, random.IntN(5)) }
		for step := range 120 {
			tag, path, at := pick("t"), pick("/p"), 1+random.Int64N(int64(step+1))
			switch op := random.IntN(10); {
			case op < 2:
				at *= random.Int64N(2)
				f.add(tag, path, at)
				if pairs[path] == nil {
					pairs[path] = map[string]int64{}
				}
				pairs[path][tag] = max(pairs[path][tag], at)
			case op < 4:
				f.revalidate(at, tag)
				revalidated[tag] = max(revalidated[tag], at)
			case op < 5 && lossy:
				f.do("DEL", f.keys()[random.IntN(len(f.keys()))])
			default:
				want := pairs[path] == nil
				for tag, own := range pairs[path] {
					want = want || max(own, revalidated[tag]) > at
				}
				if got := f.check(path, at).Rebuild; got != want && (want || !lossy) {
					f.Fatalf("seed %d, step %d: rebuild %s modified at %d: got %v", seed, step, path, at, got)
				}
			}
		}
	}
}

func TestBuildThatWasEvictedWithoutTraceIsNotTakenForNew(t *testing.T) {
	t.Parallel()
	f := newFixture(t, testserver.Redis(t, "--maxmemory-policy", "allkeys-lru").Client(t))
	f.record("/p", "t")
	f.want("/p", 1, Fresh)
	f.revalidate(100, "t")
	f.do("CONFIG", "SET", "maxmemory", "1")
	testserver.Eventually(t, "all is evicted", func() bool { return f.count("DBSIZE") == 0 })
	f.do("CONFIG", "SET", "maxmemory", "0")

	restarted := f.open(Options{})
	restarted.record("/p", "t")
	restarted.want("/p", 1, Lost)

	next := f.open(Options{Build: "next"})
	f.ok(next.m.Begin(t.Context()))
	next.record("/p", "t")
	next.want("/p", 1, Fresh)

	f.do("CONFIG", "SET", "maxmemory-policy", "volatile-lru")
	safe := f.open(Options{Build: "safe"})
	safe.record("/p", "t")
	safe.want("/p", 1, Fresh)
}

func TestFullServerRevalidatesButDoesNotGrow(t *testing.T) {
	t.Parallel()
	f := newFixture(t, testserver.Redis(t).Client(t))
	f.record("/p", "t")
	f.record("/q", "u")
	f.do("CONFIG", "SET", "maxmemory", "1")
	f.fails(f.m.Record(t.Context(), "/new", "t"), store.ErrFull)
	f.fails(f.m.Add(t.Context(), Pair{Tag: "new", Path: "/p"}), store.ErrFull)
	f.wantPaths("t", "/p")
	f.revalidate(100, "t", "unpaired")
	f.want("/p", 99, Revalidated)
	f.add("u", "/q", 200)
	f.want("/q", 199, Revalidated)
	f.open(Options{Build: "other"}).revalidate(0, "t")
	if found, err := f.m.Drop(t.Context(), "default"); err != nil || !found {
		t.Errorf("drop: %v, %v", found, err)
	}
}

func TestWithoutItsReplicaARevalidationIsFinishedOnThePrimary(t *testing.T) {
	t.Parallel()
	f := newFixture(t, testserver.Redis(t).Client(t))
	tags := limits.Distinct(numbered("t", 3*stepSize))
	f.record("/last", tags[len(tags)-1])
	m, err := New(t.Context(), f.client, Options{Namespace: f.namespace, WaitReplicas: 1, Timeout: 2 * time.Second})
	f.ok(err)
	defer m.Close()
	_, err = m.Revalidate(t.Context(), toTime(10), tags...)
	f.fails(err, store.ErrIncomplete)
	f.want("/last", 9, Revalidated)
}

func TestWaitReplicasIsRefusedWithoutWait(t *testing.T) {
	t.Parallel()
	client := testserver.Redis(t, "--rename-command", "WAIT", "").Client(t)
	if _, err := New(t.Context(), client, Options{WaitReplicas: 1}); !errors.Is(err, store.ErrUnsupported) || !strings.Contains(err.Error(), "WAIT") {
		t.Error(err)
	}
}
