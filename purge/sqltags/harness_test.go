package sqltags_test

import (
	"errors"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/testing/sqlcache"
	"github.com/tagevict/tagevict/internal/testing/testserver"
)

// The tests share one PostgreSQL, in which each has a database.
var (
	launched       *testserver.PostgresServer
	launchPostgres = sync.OnceValue(func() (err error) {
		// Tables without statistics seem large, and compiling a query of them takes seconds.
		launched, err = testserver.LaunchPostgres("-c", "max_connections=200", "-c", "jit=off")
		return err
	})
)

func TestMain(m *testing.M) {
	status := m.Run()
	if launched != nil {
		launched.Close()
	}
	os.Exit(status)
}

func postgres(t testing.TB) *testserver.PostgresServer {
	t.Helper()
	err := launchPostgres()
	if errors.Is(err, exec.ErrNotFound) {
		testserver.Missing(t, "PostgreSQL (Debian's package postgresql)")
	}
	sqlcache.Check(t, err)
	return launched
}

func newFixture(t testing.TB, schema string) *sqlcache.Fixture {
	t.Helper()
	return sqlcache.New(t, postgres(t).Database(t), schema, sqlcache.Options{})
}

const smallSchema = `
create table parents (id int primary key, tenant int not null, name text, note text, unique (tenant, id));
create table children (id int primary key, parent int references parents on delete cascade, cents int, stock int);
insert into parents values (1, 1, 'one'), (2, 1, 'two'), (3, 2, 'three');
insert into children values (1, 1, 100, 5), (2, 2, 200, 5), (3, 3, 300, 5);
`

var (
	databaseTag = regexp.MustCompile(`^pg:[0-9a-f]{6}:?`)
	hash        = regexp.MustCompile(`~[0-9a-f]{16}`)
)

// tagsOf returns a loader's tags without their database, and without the tags that
// only a migration or a bulk write purges.
func tagsOf(t *testing.T, load sqlcache.Loader) string {
	t.Helper()
	ctx, fill := tagevict.WithFill(t.Context())
	if _, err := load(ctx); err != nil {
		t.Error(err)
	} else if !fill.Cacheable() {
		return "refused"
	}
	tags := fill.Tags()
	for i, tag := range tags {
		tags[i] = databaseTag.ReplaceAllString(tag, "")
	}
	return strings.Join(slices.DeleteFunc(tags, func(tag string) bool { return tag == "" || strings.HasSuffix(tag, ":all") }), " ")
}

// stored reports whether what a loader returns is then a hit.
func stored(t *testing.T, f *sqlcache.Fixture, key string, load sqlcache.Loader) (hit bool) {
	t.Helper()
	for range 2 {
		var err error
		if _, hit, err = f.Get(key, load); err != nil {
			t.Errorf("%s: %v", key, err)
		}
	}
	return hit
}

func mustStore(t *testing.T, f *sqlcache.Fixture, key string, load sqlcache.Loader) {
	t.Helper()
	if !stored(t, f, key, load) {
		t.Errorf("%s was not stored: %s", key, f.Log())
	}
}

func mustRefuse(t *testing.T, f *sqlcache.Fixture, key string, load sqlcache.Loader, reason string) {
	t.Helper()
	before := len(f.Log())
	if stored(t, f, key, load) {
		t.Errorf("%s was stored", key)
	} else if logged := f.Log()[before:]; strings.Count(logged, reason) != 1 {
		t.Errorf("%s: want one line with %q, got %q", key, reason, logged)
	}
}

// mustFollow checks that a write which changes a loader's result purges its entry.
func mustFollow(t *testing.T, f *sqlcache.Fixture, key string, load sqlcache.Loader, write string) {
	t.Helper()
	mustStore(t, f, key, load)
	before, _ := load(t.Context())
	f.Write(write)
	if after, _ := load(t.Context()); after == before {
		t.Errorf("%s does not change %s", write, key)
	}
	f.Compare(key, load)
}
