package outbox_test

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"maps"
	"os/exec"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/tagevict/tagevict/internal/limits"
	"github.com/tagevict/tagevict/internal/testing/testserver"
	"github.com/tagevict/tagevict/purge/outbox"
)

// The tests share one server, and each has a database of its own there.
var server, serverErr = testserver.LaunchPostgres()

func TestMain(m *testing.M) { testserver.VerifyNoLeaks(suite{m}) }

type suite struct{ *testing.M }

func (s suite) Run() int {
	if server != nil {
		defer server.Close()
	}
	return s.M.Run()
}

const productsTable = "create table products (id bigint primary key, category_id int, price int);"

var productRules = outbox.Rules{"products": {"product:{id}", "category:{category_id}"}}

// database is a connection pool whose failures fail the test.
type database struct {
	*pgxpool.Pool
	t   testing.TB
	url string
}

// newDatabase runs setup as an ordinary role, and installs rules unless they are nil.
func newDatabase(t *testing.T, setup string, rules outbox.Rules) *database {
	t.Helper()
	t.Parallel()
	if errors.Is(serverErr, exec.ErrNotFound) {
		testserver.Missing(t, "PostgreSQL")
	} else if serverErr != nil {
		t.Fatal(serverErr)
	}
	db := connect(t, server.Database(t))
	if db.exec(setup); rules != nil {
		db.install(rules)
	}
	return db
}

func connect(t testing.TB, url string) *database {
	t.Helper()
	pool, err := pgxpool.New(t.Context(), url+"&pool_max_conns=8")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(pool.Close)
	return &database{pool, t, url}
}

// newRole connects to the same database as a new role without any rights.
func (db *database) newRole(suffix string) (name string, as *database) {
	config := db.Config().ConnConfig
	name = config.Database + "_" + suffix
	db.exec("create role " + name + " login")
	return name, connect(db.t, server.URL(name, config.Database))
}

func (db *database) must(err error) {
	db.t.Helper()
	if err != nil {
		db.t.Fatal(err)
	}
}

func (db *database) exec(sql string) {
	db.t.Helper()
	if _, err := db.Exec(db.t.Context(), sql); err != nil {
		db.t.Fatalf("%s: %v", sql, err)
	}
}

// begin runs sql in a transaction that stays open, until the test ends at the latest.
func (db *database) begin(sql string) pgx.Tx {
	db.t.Helper()
	tx, err := db.Begin(db.t.Context())
	db.must(err)
	db.t.Cleanup(func() { _ = tx.Rollback(context.Background()) })
	_, err = tx.Exec(db.t.Context(), sql)
	db.must(err)
	return tx
}

// texts returns the one column of a query.
func (db *database) texts(sql string) []string {
	db.t.Helper()
	rows, _ := db.Query(db.t.Context(), sql, pgx.QueryExecModeExec)
	texts, err := pgx.CollectRows(rows, pgx.RowTo[string])
	db.must(err)
	return texts
}

func (db *database) install(rules outbox.Rules, options ...outbox.InstallOption) {
	db.t.Helper()
	db.must(outbox.Install(db.t.Context(), db.Pool, rules, options...))
}

// takeTags empties the outbox, and returns its distinct tags in order.
func (db *database) takeTags() []string {
	db.t.Helper()
	return limits.Distinct(db.texts("with gone as (delete from tagevict.outbox returning tags) select unnest(tags) from gone"))
}

// expect runs sql, and checks the tags that it added, joined by spaces.
func (db *database) expect(sql, want string) {
	db.t.Helper()
	db.exec(sql)
	if got := strings.Join(db.takeTags(), " "); got != want {
		db.t.Errorf("%s\n got %q\nwant %q", sql, got, want)
	}
}

func (db *database) status() outbox.Status {
	db.t.Helper()
	status, err := outbox.ReadStatus(db.t.Context(), db.Pool)
	db.must(err)
	return status
}

func (db *database) expectProblems(want ...outbox.Problem) {
	db.t.Helper()
	if got := db.status().Problems; !slices.Equal(got, want) {
		db.t.Errorf("got the problems %+v, want %+v", got, want)
	}
}

// unpurged is the problem of a table whose change a relay has yet to notice.
func unpurged(table string) outbox.Problem {
	return outbox.Problem{Table: table, Text: "it has changed without a trigger, and no relay has purged for that yet"}
}

func (db *database) awaitDrained() {
	db.t.Helper()
	testserver.Eventually(db.t, "the outbox is empty", func() bool {
		return len(db.texts("select '' from tagevict.outbox union all select '' from tagevict.queue limit 1")) == 0
	})
}

func (db *database) startRelay(options outbox.Options) *outbox.Relay {
	db.t.Helper()
	options.Logger = cmp.Or(options.Logger, slog.New(slog.DiscardHandler))
	options.PollInterval = 10 * time.Millisecond
	relay, err := outbox.NewRelay(db.Pool, options)
	db.must(err)
	db.t.Cleanup(func() { _ = relay.Close() })
	return relay
}

// recorder is a target that counts the purges of each tag that succeeded.
type recorder struct {
	before func(ctx context.Context, tags []string) error // may be nil

	mu      sync.Mutex
	purged  map[string]int
	largest int // the most tags in one call
}

func (r *recorder) Purge(ctx context.Context, tags ...string) (int, error) {
	if r.before != nil {
		if err := r.before(ctx, tags); err != nil {
			return 0, err
		}
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.purged == nil {
		r.purged = map[string]int{}
	}
	for _, tag := range tags {
		r.purged[tag]++
	}
	r.largest = max(r.largest, len(tags))
	return 0, nil
}

func (r *recorder) count(tag string) int {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.purged[tag]
}

func (r *recorder) await(t *testing.T, tag string) {
	t.Helper()
	testserver.Eventually(t, tag+" is purged", func() bool { return r.count(tag) > 0 })
}

// cleared is what a watcher records for a Clear.
const cleared = "CLEAR"

// clearer is a recorder that can be cleared.
type clearer struct{ recorder }

func (c *clearer) Clear(ctx context.Context) (int, error) { return c.Purge(ctx, cleared) }

// take returns the tags that were purged since the last call, joined by spaces.
func (r *recorder) take() string {
	r.mu.Lock()
	defer r.mu.Unlock()
	defer clear(r.purged)
	return strings.Join(slices.Sorted(maps.Keys(r.purged)), " ")
}

// watcher is a running relay and its target.
type watcher struct {
	*outbox.Relay
	*clearer
	db *database
}

// watch starts a relay, and lets it purge what is waiting.
func (db *database) watch() *watcher {
	db.t.Helper()
	target := &clearer{}
	w := &watcher{db.startRelay(outbox.Options{Target: target}), target, db}
	db.drain(w.Relay)
	return w
}

func (db *database) drain(relay *outbox.Relay) {
	db.t.Helper()
	ctx, cancel := context.WithTimeout(db.t.Context(), time.Minute)
	defer cancel()
	db.must(relay.Drain(ctx))
}

// after runs sql, and returns what the relay purges for it.
func (w *watcher) after(sql string) string {
	w.db.t.Helper()
	w.take()
	w.db.exec(sql)
	w.db.drain(w.Relay)
	return w.take()
}

func (w *watcher) expect(sql, want string) {
	w.db.t.Helper()
	if got := w.after(sql); got != want {
		w.db.t.Errorf("%s\n got %q\nwant %q", sql, got, want)
	}
}
