// Package sqlcache sets up, for tests, a cache whose tags come from SQL: a database
// with --auto, a relay and a store. It also has a shop's schema and workload.
package sqlcache

import (
	"context"
	"fmt"
	"log/slog"
	"strings"
	"sync"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/testing/testserver"
	"github.com/tagevict/tagevict/purge"
	"github.com/tagevict/tagevict/purge/outbox"
	"github.com/tagevict/tagevict/purge/sqltags"
	"github.com/tagevict/tagevict/tagset"
)

// Options says how a Fixture differs from the usual one.
type Options struct {
	Store  *tagset.Store                   // by default a new one, on a Redis of its own
	Rules  outbox.Rules                    // beside --auto
	Manual bool                            // Rules alone, without --auto
	Target func(purge.Target) purge.Target // what the relay purges, given the store
}

// Fixture lasts until its test ends.
type Fixture struct {
	URL   string
	Pool  *pgxpool.Pool // with a Tracer
	Store *tagset.Store
	Cache *tagevict.Cache[string]

	t     testing.TB
	relay *outbox.Relay
	log   lockedText
}

// New runs schema in the empty database at url, and installs the outbox there.
func New(t testing.TB, url, schema string, options Options) *Fixture {
	t.Helper()
	f := &Fixture{t: t, URL: url, Store: options.Store, Pool: Connect(t, url, nil)}
	f.Exec(schema)
	if f.Store == nil {
		f.Store = NewStore(t, testserver.Redis(t), tagset.Options{})
	}
	var target purge.Target = f.Store
	if options.Target != nil {
		target = options.Target(target)
	}
	if options.Manual {
		Check(t, outbox.Install(t.Context(), f.Pool, options.Rules))
	} else {
		Check(t, outbox.Install(t.Context(), f.Pool, options.Rules, outbox.Auto()))
	}
	var err error
	f.Cache, err = tagevict.New[string](f.Store, tagevict.Options{Logger: slog.New(slog.NewTextHandler(&f.log, nil))})
	Check(t, err)
	t.Cleanup(func() { _ = f.Cache.Close() })
	f.relay, err = outbox.NewRelay(Connect(t, url, nil), outbox.Options{Target: target})
	Check(t, err)
	t.Cleanup(func() { _ = f.relay.Close() })
	f.Drain()
	return f
}

// NewStore returns a store in a new namespace.
func NewStore(t testing.TB, redis *testserver.Server, options tagset.Options) *tagset.Store {
	t.Helper()
	options.Namespace = testserver.Namespace()
	store, err := tagset.New(t.Context(), redis.Client(t), options)
	Check(t, err)
	t.Cleanup(func() { _ = store.Close() })
	return store
}

// Connect returns a pool with a new Tracer. configure may be nil.
func Connect(t testing.TB, url string, configure func(*pgxpool.Config)) *pgxpool.Pool {
	t.Helper()
	config, err := pgxpool.ParseConfig(url)
	Check(t, err)
	config.ConnConfig.Tracer = sqltags.NewTracer(sqltags.Options{})
	if configure != nil {
		configure(config)
	}
	pool, err := pgxpool.NewWithConfig(t.Context(), config)
	Check(t, err)
	t.Cleanup(pool.Close)
	return pool
}

// Check ends the test on an error.
func Check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// Exec runs SQL outside any loader.
func (f *Fixture) Exec(sql string, args ...any) {
	f.t.Helper()
	if _, err := f.Pool.Exec(f.t.Context(), sql, args...); err != nil {
		f.t.Fatalf("%s: %v", sql, err)
	}
}

// Drain returns when all that has committed is purged.
func (f *Fixture) Drain() {
	f.t.Helper()
	Check(f.t, f.relay.Drain(f.t.Context()))
}

// Write is Exec and then Drain.
func (f *Fixture) Write(sql string, args ...any) {
	f.t.Helper()
	f.Exec(sql, args...)
	f.Drain()
}

// Loader reads from the database.
type Loader func(context.Context) (string, error)

// Get reads through the cache.
func (f *Fixture) Get(key string, load Loader) (value string, hit bool, err error) {
	hit = true
	value, err = f.Cache.GetOrLoad(f.t.Context(), key, func(ctx context.Context, _ *tagevict.Fill) (string, error) {
		hit = false
		return load(ctx)
	})
	return value, hit, err
}

// Compare reads through the cache and past it, and fails the test if the two differ.
func (f *Fixture) Compare(key string, load Loader) (hit bool) {
	f.t.Helper()
	cached, hit, err := f.Get(key, load)
	Check(f.t, err)
	current, err := load(f.t.Context())
	Check(f.t, err)
	if cached != current {
		f.t.Errorf("%s is stale: the cache has %s, and the database %s", key, cached, current)
	}
	return hit
}

// Log returns what the cache has logged.
func (f *Fixture) Log() string {
	f.log.mu.Lock()
	defer f.log.mu.Unlock()
	return f.log.text.String()
}

type lockedText struct {
	mu   sync.Mutex
	text strings.Builder
}

func (l *lockedText) Write(p []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.Write(p)
}

// Querier is a pool, a connection or a transaction.
type Querier interface {
	Query(ctx context.Context, sql string, args ...any) (pgx.Rows, error)
}

// Query returns a Loader of a query's rows, as text.
func Query(db Querier, sql string, args ...any) Loader {
	return func(ctx context.Context) (string, error) {
		rows, _ := db.Query(ctx, sql, args...)
		return Text(rows)
	}
}

// Text reads and closes rows.
func Text(rows pgx.Rows) (string, error) {
	values, err := pgx.CollectRows(rows, pgx.CollectableRow.Values)
	return fmt.Sprint(values), err
}
