package manifest

import (
	"fmt"
	"log/slog"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/tagevict/tagevict/internal/limits"
	"github.com/tagevict/tagevict/internal/store"
	"github.com/tagevict/tagevict/internal/testing/testserver"
	"github.com/tagevict/tagevict/internal/text/manifestfile"
)

func pairsAreMerged(f *fixture) {
	f.ok(f.m.Add(f.Context(), Pair{Tag: "b", Path: "//x///y"}, Pair{Tag: "b", Path: "/x/y"}, Pair{Tag: "a", Path: "/z"}))
	f.add("a", "x//y", 0)
	f.record("/x/y", "c", "a", "c")
	f.wantTags("/x////y", "a", "b", "c")
	f.wantPaths("a", "/x/y", "/z")
	f.wantPaths("b", "/x/y")
	f.wantPaths("none")
	f.wantTags("/x/y/")
	if n := f.revalidate(0, "a", "b", "a", "none"); n != 3 {
		f.Errorf("revalidated %d pairs, want 3", n)
	}
}

var oddNames = []string{"*", "0", "1,a:", "a", "a\x00b", "a,b", "a:", "a;", "base64:/w==", "default/x", "{x}", "é \"<\n", "\xff"}

func namesAreBytes(f *fixture) {
	for _, name := range oddNames {
		f.add(name, name, 0)
	}
	for i, name := range oddNames {
		f.wantPaths(name, name)
		f.wantTags(name, name)
		f.want(name, 1, Fresh)
		f.revalidate(int64(10+i), name)
		f.want(name, 1, Revalidated)
	}
}

func laterRevalidationOutdates(f *fixture) {
	f.record("/a", "t", "u")
	f.record("/b", "t")
	f.record("/plain")
	f.add("t", "/a", 100)
	decisions, err := f.m.CheckMany(f.Context(),
		Page{"/a", time.UnixMilli(99)}, Page{"/a", time.UnixMilli(100)}, Page{"/b", time.UnixMilli(99)},
		Page{"/plain", time.Time{}}, Page{"/other", time.Now()})
	f.ok(err)
	at := time.UnixMilli(100)
	for i, want := range []Decision{{true, Revalidated, "t", at}, {false, Fresh, "t", at}, {Reason: Fresh}, {Reason: Fresh}, {Rebuild: true, Reason: Unknown}} {
		if decisions[i] != want {
			f.Errorf("page %d: got %+v, want %+v", i, decisions[i], want)
		}
	}
	before := now()
	_, err = f.m.Purge(f.Context(), "u")
	f.ok(err)
	f.want("/a", before, Revalidated)
	f.want("/a", now()+1, Fresh)
	f.want("/b", before, Fresh)
}

func TestPurgeGoesByTheServersClockAndWinsATie(t *testing.T) {
	t.Parallel()
	server := testserver.Miniredis(t)
	server.Mini.SetTime(time.UnixMilli(5000))
	f := newFixture(t, server.Client(t))
	f.record("/p", "t")
	f.revalidate(0, "t")
	f.want("/p", 5000, Revalidated)
	f.want("/p", 5001, Fresh)
}

func timesAreExactAndMonotonic(f *fixture) {
	f.revalidate(manifestfile.MaxTime-2, "early")
	f.add("early", "/early", 0)
	f.add("pair", "/pair", manifestfile.MaxTime-2)
	f.add("tag", "/tag", 0)
	f.revalidate(manifestfile.MaxTime-2, "tag")
	for _, name := range []string{"early", "pair", "tag"} {
		f.add(name, "/"+name, 7)
		f.add(name, "/"+name, 0)
		f.revalidate(7, name)
		f.revalidate(0, name)
		f.want("/"+name, manifestfile.MaxTime-3, Revalidated)
		f.want("/"+name, manifestfile.MaxTime-2, Fresh)
	}
	f.add("fine", "/fine", 0)
	_, err := f.m.Revalidate(f.Context(), time.UnixMilli(50).Add(1), "fine")
	f.ok(err)
	f.want("/fine", 50, Revalidated)
}

// A page that was being built during the revalidation records its tags after it.
func revalidationWaitsForItsPairs(f *fixture) {
	f.revalidate(100, "t")
	f.revalidate(50, "t")
	f.record("/p", "t")
	f.want("/p", 99, Revalidated)
	f.want("/p", 100, Fresh)
}

func TestTagsWithoutPairsTakeBoundedSpaceAndAreNotForgotten(t *testing.T) {
	t.Parallel()
	f := newFixture(t, testserver.Redis(t).Client(t))
	tags := numbered("tag", 10_000)
	f.revalidate(100, tags...)
	if fields := f.count("HLEN", f.keys()[0]); fields > 4096+10 {
		t.Errorf("the state has %d fields", fields)
	}
	for _, tag := range tags[:50] {
		f.record("/"+tag, tag)
		f.want("/"+tag, 99, Revalidated)
		f.want("/"+tag, 100, Fresh)
	}
}

func numbered(prefix string, n int) []string {
	names := make([]string, n)
	for i := range names {
		names[i] = fmt.Sprintf("%s%05d", prefix, i)
	}
	return names
}

func concurrentWritersLoseNothing(f *fixture) {
	tags, paths := numbered("t", 20), numbered("/p", 20)
	var wg sync.WaitGroup
	for i := range tags {
		writer := f.open(Options{})
		wg.Go(func() {
			if err := writer.m.Add(f.Context(), Pair{tags[i], "/shared", time.Time{}}, Pair{"all", paths[i], time.Time{}}); err != nil {
				f.Error(err)
			}
			if _, err := writer.m.Revalidate(f.Context(), time.UnixMilli(int64(100-i)), "all"); err != nil {
				f.Error(err)
			}
		})
	}
	wg.Wait()
	f.wantTags("/shared", tags...)
	f.wantPaths("all", paths...)
	f.want(paths[19], 99, Revalidated)
}

func buildsAreApart(f *fixture) {
	old, next := f.open(Options{Build: "b"}), f.open(Options{Build: "b{1}/*"})
	old.record("/p", "t", "u")
	next.record("/p", "t")
	old.revalidate(100, "t")
	next.want("/p", 1, Fresh)
	builds, err := f.m.Builds(f.Context())
	if err != nil || len(builds) != 2 || builds[0].ID != "b" || builds[0].Pairs != 2 || builds[0].Lost || builds[1].ID != "b{1}/*" {
		f.Fatalf("got %+v, %v", builds, err)
	}
	for _, want := range []bool{true, false} {
		if found, err := next.m.Drop(f.Context(), "b"); err != nil || found != want {
			f.Fatalf("drop: got %v, %v, want %v", found, err, want)
		}
	}
	old.want("/p", future(), Unknown)
	next.wantPaths("t", "/p")
	if n := f.count("EXISTS", old.keys()[0]) + f.count("EXISTS", old.keys()[1]); n != 0 {
		f.Errorf("%d keys are left", n)
	}
	_, err = next.m.Drop(f.Context(), "b{1}/*")
	f.ok(err)
	next.record("/p", "t")
	next.want("/p", 1, Fresh) // a drop is not a loss
}

func exportAndImportRoundTrip(f *fixture) {
	for i, name := range oddNames {
		f.add(name, name, int64(1700000000000+i))
		f.add("all", name, 0)
	}
	f.revalidate(1700000000003, "all")
	exported := f.export()
	copied := newFixture(f.T, f.client)
	copied.load(exported)
	if again := copied.export(); again != exported {
		f.Fatalf("exported\n%s\nand then\n%s", exported, again)
	}
	copied.wantPaths("all", oddNames...)
	for _, name := range oddNames {
		if got, want := copied.check(name, 0), f.check(name, 0); got != want {
			f.Errorf("%q: got %+v, want %+v", name, got, want)
		}
	}
}

func importedRevalidationOutdatesTheWholeTag(f *fixture) {
	f.record("/before", "news")
	f.load(`{"items":[{"tag":"news","path":"/a"},{"tag":"news","path":"/b"},{"tag":"shop","path":"/c"}],
		"revalidations":[{"tag":"news","path":"/a","revalidatedAt":500},{"tag":"shop","path":"/c","revalidatedAt":700}]}`)
	f.record("/after", "news")
	for _, path := range []string{"/before", "/a", "/b", "/after"} {
		f.want(path, 499, Revalidated)
		f.want(path, 500, Fresh)
	}

	// Next.js's file has times for tags whose pages it does not name.
	f.load(`{"version":1,"items":{"news":{"revalidatedAt":600},"blog":{"revalidatedAt":800}}}`)
	f.record("/post", "blog")
	f.want("/a", 599, Revalidated)
	f.want("/post", 799, Revalidated)
	f.want("/post", 800, Fresh)
}

func badInputChangesNothing(f *fixture) {
	ctx, good := f.Context(), Pair{Tag: "t", Path: "/p"}
	for _, bad := range []Pair{
		{Path: "/p"}, {Tag: "t"}, {Tag: strings.Repeat("t", limits.MaxTag+1), Path: "/p"},
		{Tag: "t", Path: strings.Repeat("p", limits.MaxKey+1)},
		{"t", "/p", time.UnixMilli(-1)}, {"t", "/p", time.UnixMilli(manifestfile.MaxTime + 1)},
	} {
		f.fails(f.m.Add(ctx, good, bad), store.ErrInvalid)
	}
	f.fails(f.m.Record(ctx, "/p", ""), store.ErrInvalid)
	_, err := f.m.Purge(ctx, "t", "")
	f.fails(err, store.ErrInvalid)
	_, err = f.m.Import(ctx, strings.NewReader(`{"items":[`+strings.Repeat(`{"tag":"t","path":"/p"},`, 500)+`{"tag":"t"}]}`))
	f.fails(err, store.ErrInvalid)
	for _, opts := range []Options{{Namespace: "a:b"}, {Build: strings.Repeat("b", 257)}, {MemoryBytes: -1}, {Timeout: -1}} {
		_, err = New(ctx, f.client, opts)
		f.fails(err, store.ErrInvalid)
	}
	f.ok(f.m.Add(ctx))
	f.revalidate(0)
	for _, key := range f.keys() {
		if f.count("EXISTS", key) != 0 {
			f.Errorf("%s was written", key)
		}
	}
	f.ok(f.m.Close())
	d, err := f.m.Check(ctx, "/p", time.Now())
	if f.fails(err, store.ErrClosed); !d.Rebuild {
		f.Error("an error must come with a rebuild")
	}
}

func decisionsAreLogged(f *fixture) {
	var log strings.Builder
	f = f.open(Options{Logger: slog.New(slog.NewTextHandler(&log, &slog.HandlerOptions{Level: slog.LevelDebug}))})
	f.add("t", "/p", 100)
	f.check("/p", 1)
	f.check("/q", 1)
	f.load(`{"items":[{"tag":"b7/t","path":"b7/p"}]}`)
	for _, want := range []string{"path=/p", "rebuild=true reason=revalidated tag=t", "reason=unknown", "prefix=b7"} {
		if !strings.Contains(log.String(), want) {
			f.Errorf("no %q in\n%s", want, &log)
		}
	}
}

func TestLargeCallsTakeBoundedSteps(t *testing.T) {
	t.Parallel()
	f := newFixture(t, testserver.Redis(t).Client(t))
	steps := func(what string, atLeast int64, call func()) {
		t.Helper()
		f.do("CONFIG", "RESETSTAT")
		call()
		var n int64
		_, _ = fmt.Sscanf(testserver.Info(t, f.client, "commandstats")["cmdstat_evalsha"], "calls=%d", &n)
		if n < atLeast {
			t.Errorf("%s took %d steps, want at least %d", what, n, atLeast)
		}
	}
	paths := numbered("/p", 3000)
	pairs, pages := make([]Pair, len(paths)), make([]Page, len(paths))
	for i, path := range paths {
		pairs[i], pages[i] = Pair{"all", path, toTime(int64(i + 1))}, Page{path, time.UnixMilli(1000)}
	}
	checkAll := func(pages []Page, outdated func(i int) bool) {
		decisions, err := f.m.CheckMany(t.Context(), pages...)
		f.ok(err)
		for i, d := range decisions {
			if d.Rebuild != outdated(i) {
				t.Fatalf("page %d: %+v", i, d)
			}
		}
	}
	steps("Add", 20, func() { f.ok(f.m.Add(t.Context(), pairs...)) })
	steps("Paths", 6, func() { f.wantPaths("all", paths...) })
	steps("Export", 10, func() { f.export() })
	steps("CheckMany", 20, func() { checkAll(pages, func(i int) bool { return i >= 1000 }) })

	// A step is bounded by the tags that its paths have, not only by their number.
	tags := numbered("t", limits.MaxTags-1)
	for _, path := range paths[:3] {
		f.record(path, tags...)
	}
	steps("Add to large paths", 3, func() { f.ok(f.m.Add(t.Context(), pairs[:3]...)) })
	f.revalidate(2000, tags[len(tags)-1])
	steps("CheckMany of large paths", 4, func() { checkAll(pages[:5], func(i int) bool { return i < 3 }) })
	f.fails(f.m.Add(t.Context(), Pair{Tag: "one more", Path: paths[0]}), store.ErrInvalid)
	f.wantTags(paths[0], append([]string{"all"}, tags...)...)
}
