package sqltags_test

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/multitracer"
	"github.com/jackc/pgx/v5/pgproto3"
	"github.com/jackc/pgx/v5/pgtype"
	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/jackc/pgx/v5/stdlib"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/testing/sqlcache"
	"github.com/tagevict/tagevict/internal/testing/testserver"
	"github.com/tagevict/tagevict/purge"
	"github.com/tagevict/tagevict/purge/outbox"
	"github.com/tagevict/tagevict/purge/sqltags"
	"github.com/tagevict/tagevict/tagset/httpcache"
)

func TestTheShopIsNeverStaleAndKeepsWhatItShould(t *testing.T) {
	t.Parallel()
	f := newFixture(t, sqlcache.ShopSchema)
	f.RunShop(func(read sqlcache.ShopRead) sqlcache.Loader { return sqlcache.Query(f.Pool, read.SQL, read.Args...) })
}

const (
	priceOf    = "select cents from children where id = $1"
	raisePrice = "update children set cents = cents + 1 where id = 1"
)

func oneConnection(config *pgxpool.Config) { config.MaxConns = 1 }

func TestEveryWayToQueryIsTagged(t *testing.T) {
	t.Parallel()
	f := newFixture(t, smallSchema)
	db := stdlib.OpenDB(*f.Pool.Config().ConnConfig)
	defer db.Close()
	prepared, err := db.PrepareContext(t.Context(), priceOf)
	sqlcache.Check(t, err)
	defer prepared.Close()
	named := sqlcache.Connect(t, f.URL, func(config *pgxpool.Config) {
		config.AfterConnect = func(ctx context.Context, conn *pgx.Conn) error {
			_, err := conn.Prepare(ctx, "price", priceOf)
			return err
		}
	})
	for name, load := range map[string]sqlcache.Loader{
		"a prepared statement's name": sqlcache.Query(named, "price", 1),
		"sqlc's text": sqlcache.Query(f.Pool, `-- name: ListPrices :many
			SELECT c.cents FROM children c WHERE c.id = ANY($1::int[]) AND ($2::int IS NULL OR c.stock = $2) ORDER BY c.id LIMIT $3::int;
		`, []int32{1, 2}, pgtype.Int4{}, int32(10)),
		"database/sql": func(ctx context.Context) (cents string, err error) {
			err = db.QueryRowContext(ctx, priceOf, 1).Scan(&cents)
			return cents, err
		},
		"database/sql, prepared": func(ctx context.Context) (cents string, err error) {
			err = prepared.QueryRowContext(ctx, 1).Scan(&cents)
			return cents, err
		},
		"a batch": func(ctx context.Context) (text string, err error) {
			var batch pgx.Batch
			batch.Queue(priceOf, 2)
			batch.Queue("select cents from children where id = @id", pgx.NamedArgs{"id": 1}).Query(func(rows pgx.Rows) (err error) {
				text, err = sqlcache.Text(rows)
				return err
			})
			err = f.Pool.SendBatch(ctx, &batch).Close()
			return text, err
		},
	} {
		mustFollow(t, f, name, load, raisePrice)
	}
}

func TestItWorksThroughPgBouncer(t *testing.T) {
	t.Parallel()
	f := newFixture(t, smallSchema)
	pool := sqlcache.Connect(t, postgres(t).PgBouncer(t, f.URL), func(config *pgxpool.Config) {
		config.ConnConfig.DefaultQueryExecMode = pgx.QueryExecModeExec
	})
	mustFollow(t, f, "alone", sqlcache.Query(pool, priceOf, 1), raisePrice)
	mustFollow(t, f, "in a transaction", inTx(pool, pgx.TxOptions{}, "select sum(cents) from children"), raisePrice)
}

func TestACachedPageAndAMissingRowAreTagged(t *testing.T) {
	t.Parallel()
	f := newFixture(t, smallSchema)
	pages, err := httpcache.New(f.Store, httpcache.Options{})
	sqlcache.Check(t, err)
	defer pages.Close()
	calls := 0
	handler := pages.Handler(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		calls++
		text, _ := sqlcache.Query(f.Pool, priceOf, 1)(r.Context())
		w.Header().Set("Cache-Control", "s-maxage=3600")
		_, _ = fmt.Fprint(w, text)
	}))
	page := func() string {
		response := httptest.NewRecorder()
		handler.ServeHTTP(response, httptest.NewRequestWithContext(t.Context(), http.MethodGet, "/", nil))
		return response.Body.String()
	}
	missing := func(ctx context.Context) (cents string, err error) {
		if err = f.Pool.QueryRow(ctx, priceOf, 9).Scan(&cents); errors.Is(err, pgx.ErrNoRows) {
			err = tagevict.ErrNotFound
		}
		return cents, err
	}

	page()
	_, _, _ = f.Get("missing", missing)
	if _, hit, err := f.Get("missing", missing); !hit || !errors.Is(err, tagevict.ErrNotFound) || page() != "[[100]]" || calls != 1 {
		t.Errorf("not cached: hit %t, %v, %d calls of the handler", hit, err, calls)
	}
	f.Write(raisePrice + "; insert into children values (9, 1, 900)")
	if f.Compare("missing", missing); page() != "[[101]]" {
		t.Error("the page is stale")
	}
}

// countingTracer is another tracer, which must see the application's queries only.
type countingTracer struct{ queries atomic.Int64 }

func (c *countingTracer) TraceQueryStart(ctx context.Context, _ *pgx.Conn, _ pgx.TraceQueryStartData) context.Context {
	c.queries.Add(1)
	return ctx
}

func (*countingTracer) TraceQueryEnd(context.Context, *pgx.Conn, pgx.TraceQueryEndData) {}

// lineCounter counts the lines of a protocol trace that have some text.
type lineCounter map[string]int

func (c lineCounter) Write(line []byte) (int, error) {
	for text := range c {
		if strings.Contains(string(line), text) {
			c[text]++
		}
	}
	return len(line), nil
}

// watch gives a pool one connection, whose messages c counts.
func (c lineCounter) watch(config *pgxpool.Config) {
	config.MaxConns = 1
	config.AfterConnect = func(_ context.Context, conn *pgx.Conn) error {
		conn.PgConn().Frontend().Trace(c, pgproto3.TracerOptions{})
		return nil
	}
}

func TestAStatementIsAnalysedOnceAndOnlyInALoader(t *testing.T) {
	t.Parallel()
	f := newFixture(t, smallSchema)
	other, sent := &countingTracer{}, lineCounter{"explain": 0, "tagevict": 0}
	pool := sqlcache.Connect(t, f.URL, func(config *pgxpool.Config) {
		sent.watch(config)
		config.ConnConfig.Tracer = multitracer.New(other, config.ConnConfig.Tracer)
	})
	if _, err := sqlcache.Query(pool, priceOf, 1)(t.Context()); err != nil || sent["tagevict"] > 0 {
		t.Errorf("outside a loader: %v, and sent %v", err, sent)
	}
	for id := range 3 {
		mustStore(t, f, fmt.Sprint(id), sqlcache.Query(pool, priceOf, id))
	}
	if sent["explain"] != 1 || other.queries.Load() != 4 {
		t.Errorf("sent %v, and the other tracer saw %d queries", sent, other.queries.Load())
	}
	left, err := sqlcache.Query(pool, `select current_setting('enable_indexscan'),
		(select count(*) from pg_prepared_statements where name like 'tagevict%')`)(t.Context())
	if err != nil || left != "[[on 0]]" {
		t.Errorf("the analysis left %s behind: %v", left, err)
	}
}

func TestOnlySoManyAnalysesAreKept(t *testing.T) {
	t.Parallel()
	const statements = 8
	f, sent := newFixture(t, smallSchema), lineCounter{"explain": 0}
	pool := sqlcache.Connect(t, f.URL, func(config *pgxpool.Config) {
		sent.watch(config)
		config.ConnConfig.Tracer = sqltags.NewTracer(sqltags.Options{MaxStatements: 2})
	})
	for i := range 2 * statements {
		tagsOf(t, sqlcache.Query(pool, fmt.Sprint("select ", i%statements)))
	}
	if sent["explain"] <= statements {
		t.Errorf("all %d analyses were kept", sent["explain"])
	}
}

// This test runs alone, since a new role is a migration to every database of the server.
func TestOneSessionsAnalysisNeverServesAnother(t *testing.T) {
	const schema = `
		create schema a; create table a.items (n int); insert into a.items values (1);
		create schema b; create table b.items (n int); insert into b.items values (1);
		create function enter(text) returns text language sql as $$select set_config('search_path', $1, false)$$;
		create table documents (id int primary key); create table grants (document int); insert into documents values (1), (2), (3);
		alter table documents enable row level security;
		create policy granted on documents using (id in (select document from grants));
		create role reader; grant reader to current_user; grant select on documents, grants to reader;`
	f := newFixture(t, schema)
	pool := sqlcache.Connect(t, f.URL, oneConnection)
	exec := func(sql string) {
		_, err := pool.Exec(t.Context(), sql)
		sqlcache.Check(t, err)
	}
	items := sqlcache.Query(pool, "select n from items", pgx.QueryExecModeExec)
	for _, change := range []string{"set search_path = b", "select set_config('search_path', 'b', false)", "select public.enter('b')", "select 1; set schema 'b'"} {
		exec("set search_path = a")
		mustStore(t, f, "before "+change, items)
		exec(change)
		mustFollow(t, f, change, items, "update b.items set n = n + 1")
	}
	mustFollow(t, f, "set local", inTx(pool, pgx.TxOptions{}, "set local search_path = a", "select n from items"), "update a.items set n = n + 1")
	mustFollow(t, f, "after set local", items, "update b.items set n = n + 1")
	mustRefuse(t, f, "batch", func(ctx context.Context) (string, error) {
		var batch pgx.Batch
		batch.Queue("select set_config('search_path', 'a', true)")
		batch.Queue("select n from items")
		return "", pool.SendBatch(ctx, &batch).Close()
	}, "sent together")
	exec("create temp table items (n int)")
	mustRefuse(t, f, "temporary", items, "does not watch")

	exec("reset search_path")
	documents := sqlcache.Query(pool, "select count(*) from documents")
	mustStore(t, f, "as the owner", documents)
	exec("set role reader")
	mustFollow(t, f, "under the policy", documents, "insert into grants values (1)")
}

func TestATenantsSettingCanComeInTheSameBatch(t *testing.T) {
	t.Parallel()
	f := newFixture(t, smallSchema+`alter table parents enable row level security, force row level security;
		create policy own on parents using (tenant = coalesce(nullif(current_setting('app.tenant', true), '')::int, tenant))`)
	for _, set := range []string{"select set_config('app.tenant', '2', true)", "set local app.tenant = 2"} {
		mustFollow(t, f, set, func(ctx context.Context) (names string, err error) {
			var batch pgx.Batch
			batch.Queue(set)
			batch.Queue("select string_agg(name, ' ') from parents").QueryRow(func(row pgx.Row) error { return row.Scan(&names) })
			err = f.Pool.SendBatch(ctx, &batch).Close()
			return names, err
		}, "update parents set name = name || '!' where tenant = 2")
	}
}

func TestAMigrationOutdatesTheAnalysisAndTheEntries(t *testing.T) {
	t.Parallel()
	f := newFixture(t, smallSchema+"create view figures as select sum(cents) as n from children")
	load := sqlcache.Query(sqlcache.Connect(t, f.URL, oneConnection), "select n from figures")
	mustStore(t, f, "figures", load)
	f.Exec("create or replace view figures as select sum(tenant) as n from parents")
	shows := func(want string) func() bool {
		return func() bool {
			got, hit, err := f.Get("figures", load)
			return err == nil && hit && got == want
		}
	}
	// The entry may be loaded again at once, with the analysis of the old view.
	testserver.Eventually(t, "the new view is cached", shows("[[4]]"))
	f.Exec("update parents set tenant = 5")
	testserver.Eventually(t, "the entry follows the new view's table", shows("[[15]]"))
	if tags := tagsOf(t, load); tags != "parents/tenant parents:rows" {
		t.Errorf("the tags are %s", tags)
	}
}

func TestANewTableIsCachedOnceItIsWatched(t *testing.T) {
	t.Parallel()
	f := newFixture(t, smallSchema)
	f.Exec("create table notes (body text)")
	load := sqlcache.Query(f.Pool, "select count(*) from notes")
	testserver.Eventually(t, "its query is stored", func() bool { return stored(t, f, "notes", load) })
	f.Write("insert into notes values ('first')")
	f.Compare("notes", load)
}

func TestTwoDatabasesAndHandWrittenTagsShareANamespace(t *testing.T) {
	t.Parallel()
	rules := outbox.Rules{"parents": {"parent:{id}", "{narrow {name}}"}}
	a := sqlcache.New(t, postgres(t).Database(t), smallSchema, sqlcache.Options{Rules: rules})
	b := sqlcache.New(t, postgres(t).Database(t), smallSchema, sqlcache.Options{Store: a.Store})
	sameTracer := sqlcache.Connect(t, b.URL, func(config *pgxpool.Config) { config.ConnConfig.Tracer = a.Pool.Config().ConnConfig.Tracer })
	fromA := sqlcache.Query(a.Pool, priceOf, 1)
	tagged := func(ctx context.Context) (string, error) {
		tagevict.FillFrom(ctx).Tag("parent:1")
		return fromA(ctx)
	}
	mustStore(t, a, "a", tagged)
	mustFollow(t, b, "b", sqlcache.Query(sameTracer, priceOf, 1), raisePrice)
	if !a.Compare("a", tagged) {
		t.Error("a write to one database purged the other's entry")
	}
	if a.Write("update parents set note = 'x' where id = 1"); a.Compare("a", tagged) {
		t.Error("the rule's tag did not purge the entry")
	}
	if tags := tagsOf(t, sqlcache.Query(a.Pool, "select 1 from parents where name = $1", "one")); tags != "parents:name=one:rows" {
		t.Errorf("the rule's column gives the tags %s", tags)
	}
}

func TestABulkWriteCostsABoundedNumberOfPurges(t *testing.T) {
	t.Parallel()
	var purged atomic.Int64
	counting := func(store purge.Target) purge.Target {
		return purge.TargetFunc(func(ctx context.Context, tags ...string) (int, error) {
			purged.Add(int64(len(tags)))
			return store.Purge(ctx, tags...)
		})
	}
	const rows = "insert into children select g, 1, 0 from generate_series(4, 5000) g"
	f := sqlcache.New(t, postgres(t).Database(t), smallSchema+rows, sqlcache.Options{Target: counting})
	mustFollow(t, f, "bulk", sqlcache.Query(f.Pool, priceOf, 4999), "update children set cents = 7")
	if n := purged.Load(); n > 1000 {
		t.Errorf("5,000 rows purged %d tags", n)
	}
	mustFollow(t, f, "truncate", sqlcache.Query(f.Pool, priceOf, 1), "truncate children")
}
