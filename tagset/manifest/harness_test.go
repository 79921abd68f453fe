package manifest

import (
	"errors"
	"log/slog"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/redis/rueidis"

	"github.com/tagevict/tagevict/internal/testing/testserver"
)

func TestMain(m *testing.M) {
	testserver.VerifyNoLeaks(m)
}

// TestOnEachServer shares one server of each kind among the cases.
func TestOnEachServer(t *testing.T) {
	t.Parallel()
	cases := map[string]func(*fixture){
		"pairs are merged":                         pairsAreMerged,
		"names are bytes":                          namesAreBytes,
		"a later revalidation outdates":            laterRevalidationOutdates,
		"times are exact and never move back":      timesAreExactAndMonotonic,
		"a revalidation waits for its pairs":       revalidationWaitsForItsPairs,
		"concurrent writers lose nothing":          concurrentWritersLoseNothing,
		"a clear outdates all and keeps the pairs": clearOutdatesAllAndKeepsPairs,
		"builds are apart":                         buildsAreApart,
		"export and import round-trip":             exportAndImportRoundTrip,
		"an imported time outdates the whole tag":  importedRevalidationOutdatesTheWholeTag,
		"bad input changes nothing":                badInputChangesNothing,
		"decisions are logged":                     decisionsAreLogged,
		"no loss of keys keeps a page":             noLossKeepsAnOutdatedPage,
		"a build recovers from a loss":             buildRecoversFromLoss,
		"a lost index is done without":             lostIndexIsDoneWithout,
		"random operations agree with a model":     randomOperationsAgreeWithModel,
		"memory follows all writers":               memoryFollowsAllWriters,
		"the stored format opens":                  storedFormatOpens,
		"another format is refused":                otherFormatIsRefused,
		"a loss during a listing is not a success": lossDuringListingIsReported,
	}
	testserver.Each(t, func(t *testing.T, server *testserver.Server) {
		client := server.Client(t)
		for name, test := range cases {
			t.Run(name, func(t *testing.T) { test(newFixture(t, client)) })
		}
	})
}

// fixture is a manifest in a namespace of its own. Its methods fail the test on
// an error.
type fixture struct {
	*testing.T
	client    rueidis.Client
	namespace string
	m         *Manifest
}

func newFixture(t *testing.T, client rueidis.Client) *fixture {
	return (&fixture{T: t, client: client, namespace: testserver.Namespace()}).open(Options{})
}

// open is another process in the same namespace.
func (f *fixture) open(opts Options) *fixture {
	f.Helper()
	opts.Namespace, opts.Timeout = f.namespace, time.Minute
	if opts.Logger == nil {
		opts.Logger = slog.New(slog.DiscardHandler)
	}
	m, err := New(f.Context(), f.client, opts)
	f.ok(err)
	f.Cleanup(func() { _ = m.Close() })
	return &fixture{f.T, f.client, f.namespace, m}
}

func (f *fixture) ok(err error) {
	f.Helper()
	if err != nil {
		f.Fatal(err)
	}
}

func (f *fixture) fails(err, want error) {
	f.Helper()
	if !errors.Is(err, want) {
		f.Fatalf("got error %v, want %v", err, want)
	}
}

func (f *fixture) do(words ...string) *rueidis.RedisMessage {
	f.Helper()
	return testserver.Do(f, f.client, words...)
}

func (f *fixture) count(words ...string) int64 {
	f.Helper()
	n, err := f.do(words...).AsInt64()
	f.ok(err)
	return n
}

func (f *fixture) add(tag, path string, at int64) {
	f.Helper()
	f.ok(f.m.Add(f.Context(), Pair{tag, path, toTime(at)}))
}

func (f *fixture) record(path string, tags ...string) {
	f.Helper()
	f.ok(f.m.Record(f.Context(), path, tags...))
}

// revalidate takes 0 for now.
func (f *fixture) revalidate(at int64, tags ...string) int {
	f.Helper()
	n, err := f.m.Revalidate(f.Context(), toTime(at), tags...)
	f.ok(err)
	return n
}

func (f *fixture) check(path string, modified int64) Decision {
	f.Helper()
	d, err := f.m.Check(f.Context(), path, time.UnixMilli(modified))
	f.ok(err)
	return d
}

func (f *fixture) want(path string, modified int64, reason Reason) {
	f.Helper()
	if d := f.check(path, modified); d.Reason != reason || d.Rebuild != (reason != Fresh) {
		f.Fatalf("%q modified at %d: got %+v, want %s", path, modified, d, reason)
	}
}

func (f *fixture) paths(tag string) (paths []string, err error) {
	for path, err := range f.m.Paths(f.Context(), tag) {
		if err != nil {
			return paths, err
		}
		paths = append(paths, path)
	}
	return paths, nil
}

func (f *fixture) wantPaths(tag string, want ...string) {
	f.Helper()
	if got, err := f.paths(tag); err != nil || !slices.Equal(got, want) {
		f.Fatalf("paths of %q: got %d, %.300q, %v; want %d, %.300q", tag, len(got), got, err, len(want), want)
	}
}

func (f *fixture) wantTags(path string, want ...string) {
	f.Helper()
	if got, err := f.m.Tags(f.Context(), path); err != nil || !slices.Equal(got, want) {
		f.Fatalf("tags of %q: got %.300q, %v; want %.300q", path, got, err, want)
	}
}

func (f *fixture) export() string {
	f.Helper()
	var out strings.Builder
	f.ok(f.m.Export(f.Context(), &out))
	return out.String()
}

func (f *fixture) load(text string) {
	f.Helper()
	_, err := f.m.Import(f.Context(), strings.NewReader(text))
	f.ok(err)
}

// now is the time in milliseconds. The servers share this machine's clock.
func now() int64 { return time.Now().UnixMilli() }

// future is later than anything that a test does.
func future() int64 { return now() + time.Hour.Milliseconds() }

func (f *fixture) keys() []string { return f.m.names.ScriptKeys(f.m.build) }
