package sqltags_test

import (
	"context"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/testing/sqlcache"
	"github.com/tagevict/tagevict/internal/testing/testserver"
	"github.com/tagevict/tagevict/tagset"
)

func TestWhatCannotBeVouchedForIsNotStored(t *testing.T) {
	t.Parallel()
	url := postgres(t).Database(t)
	name := url[strings.LastIndex(url, "/")+1 : strings.Index(url, "?")]
	testserver.SQL(t, postgres(t).URL("postgres", name), `create extension file_fdw; create server files foreign data wrapper file_fdw;
		create foreign table outside (n int) server files options (filename '/dev/null'); grant select on outside to public`)
	f := sqlcache.New(t, url, smallSchema+`
		create materialized view totals as select sum(cents) from children;
		create sequence numbers;
		create function setting() returns text stable language sql return current_setting('app.tenant', true);
		create function tenant() returns int immutable language sql return setting()::int;
		create unlogged table scratch (n int);
		create function year_of(date) returns bool immutable language plpgsql as 'begin return extract(year from $1) is distinct from 0; end';
		create function total() returns bigint stable language plpgsql as 'begin return (select sum(cents) from children); end';
		create function mislabelled() returns bigint immutable language sql as 'select sum(cents) from children';
		create function indirect() returns bigint immutable language sql return mislabelled() + 1;
		create function dearer(int, int) returns bool stable language plpgsql as 'begin return total() > $1; end';
		create operator >>> (function = dearer, leftarg = int, rightarg = int);
		create function step(bigint, int) returns bigint stable language plpgsql as 'begin return total(); end';
		create aggregate gather(int) (sfunc = step, stype = bigint);
		create function worth(parents) returns bigint stable language plpgsql as 'begin return total(); end';
		create function double(int) returns int immutable language plpgsql as 'begin return 2 * $1; end';
		create function unlabelled() returns int language plpgsql as 'begin return 1; end';
		create view some_parents as select id from parents limit (random() * 3)::int;
		create view outer_view as select * from some_parents;`, sqlcache.Options{})
	for sql, reason := range map[string]string{
		"select * from totals":                                "materialized view public.totals",
		"select * from outside":                               "foreign table",
		"select count(*) from pg_class":                       "pg_catalog.pg_class, which --auto does not watch",
		"select last_value from numbers":                      "public.numbers, which --auto does not watch",
		"select n from scratch":                               "unlogged table public.scratch",
		"select 1 -- " + strings.Repeat("x", 1<<20):           "over 1 MiB",
		"select id from parents where tenant = tenant()":      "calls tenant, which reads a setting",
		"select total()":                                      "calls total, which may read tables",
		"select mislabelled()":                                "calls mislabelled, which may read tables",
		"select indirect()":                                   "calls mislabelled, which may read tables",
		"select 1 from parents limit total()":                 "calls total, which may read tables",
		"select id >>> 1 from parents":                        "calls total, which may read tables",
		"select gather(id) from parents":                      "calls total, which may read tables",
		"select p.worth from parents p":                       "calls total, which may read tables",
		"select table_to_xml('parents', true, true, '')":      "calls table_to_xml, which may read tables",
		"select unlabelled()":                                 "calls unlabelled, which is volatile",
		"select nextval('numbers')":                           "calls nextval, which is volatile",
		"values (random()), (1)":                              "calls random, which is volatile",
		`values (U&"r\0061ndom"()), (1)`:                      "Unicode escapes",
		"select * from outer_view":                            "calls random, which is volatile",
		"select id from parents tablesample system (50)":      "random sample",
		"select ctid from parents":                            "reads ctid",
		"select id from parents for share":                    "locks rows",
		"update parents set note = 'secret' returning id":     "it writes",
		"with d as (delete from parents where id = 9) select": "it writes",
		"show work_mem":                                       "no plain query",
	} {
		mustRefuse(t, f, fmt.Sprintf("%.100s", sql), sqlcache.Query(f.Pool, sql), reason)
	}
	if strings.Contains(f.Log(), "secret") {
		t.Errorf("a literal was logged: %s", f.Log())
	}
	mustRefuse(t, f, "copy", func(ctx context.Context) (string, error) {
		_, err := f.Pool.CopyFrom(ctx, pgx.Identifier{"children"}, []string{"id"}, pgx.CopyFromRows(nil))
		return "", err
	}, "it writes")
	mustRefuse(t, f, "swallowed error", func(ctx context.Context) (string, error) {
		_, err := f.Pool.Exec(ctx, "select * from missing")
		return fmt.Sprint(err), nil
	}, "its analysis failed")

	for _, sql := range []string{
		"select double(id), setting() from parents",
		"select year_of('2020-01-01')",
		"select double(id), concat(name, 'random()'), to_char(id, '99') from parents -- now()",
		"select json_agg(p), current_setting('app.tenant', true) from parents p where name <> 'today'",
	} {
		mustStore(t, f, sql, sqlcache.Query(f.Pool, sql))
	}
}

func TestNothingIsStoredWithoutAuto(t *testing.T) {
	t.Parallel()
	f := newFixture(t, smallSchema)
	other := sqlcache.Connect(t, postgres(t).Database(t), nil)
	mustRefuse(t, f, "no outbox", sqlcache.Query(other, "select 1"), "pg install --auto")
	mustRefuse(t, f, "in a transaction", inTx(other, pgx.TxOptions{}, "select 1, 2"), "pg install --auto")
}

func TestASessionThatSpellsTextOtherwiseIsNotStored(t *testing.T) {
	t.Parallel()
	f := newFixture(t, smallSchema)
	for setting, reason := range map[string]string{
		"client_encoding=latin1":          "client_encoding is not UTF8",
		"standard_conforming_strings=off": "standard_conforming_strings off",
	} {
		mustRefuse(t, f, setting, sqlcache.Query(sqlcache.Connect(t, f.URL+"&"+setting, nil), priceOf, 1), reason)
	}
}

func TestAQueryOfTheClockNeedsATTL(t *testing.T) {
	t.Parallel()
	f := newFixture(t, `create table days (n int primary key);
		create table sales (ends timestamptz); create view running as select * from sales where ends > now()`)
	for _, query := range [][]any{
		{"select count(*) from running"},
		{"select current_date"},
		{"select age(ends) from sales"},
		{"select count(*) from sales where ends > 'today'"},
		{"select count(*) from sales where ends > $1", "now"},
		{"select count(*) from sales where ends > $1::text::date", "tomorrow"},
	} {
		key := query[0].(string)
		load := sqlcache.Query(f.Pool, key, query[1:]...)
		mustRefuse(t, f, key, load, "reads the clock")
		mustStore(t, f, key, func(ctx context.Context) (string, error) {
			tagevict.FillFrom(ctx).SetTTL(time.Minute)
			return load(ctx)
		})
	}
	today := func(ctx context.Context) (string, error) {
		tagevict.FillFrom(ctx).SetTTL(time.Minute)
		return sqlcache.Query(f.Pool, "select from days where n = 'today'::date - '2020-01-01'")(ctx)
	}
	if tags := tagsOf(t, today); tags != "days" {
		t.Errorf("the day of the analysis stays in the tags %s", tags)
	}
	mustStore(t, f, "a given time", sqlcache.Query(f.Pool, "select count(*) from sales where ends > $1", time.Now()))
}

type beginner interface {
	BeginTx(context.Context, pgx.TxOptions) (pgx.Tx, error)
}

// inTx returns a Loader that runs statements in a transaction, and returns the last one's rows.
func inTx(db beginner, options pgx.TxOptions, statements ...string) sqlcache.Loader {
	return func(ctx context.Context) (text string, err error) {
		err = pgx.BeginTxFunc(ctx, db, options, func(tx pgx.Tx) error {
			for _, sql := range statements {
				if text, err = sqlcache.Query(tx, sql)(ctx); err != nil {
					return err
				}
			}
			return nil
		})
		return text, err
	}
}

func TestATransactionIsStoredOnlyIfItSeesWhatHasCommitted(t *testing.T) {
	t.Parallel()
	f := newFixture(t, smallSchema)
	begin := func(level pgx.TxIsoLevel, sql string) (pgx.Tx, string) {
		tx, err := f.Pool.BeginTx(t.Context(), pgx.TxOptions{IsoLevel: level})
		sqlcache.Check(t, err)
		text, err := sqlcache.Query(tx, sql)(t.Context())
		sqlcache.Check(t, err)
		return tx, strings.Trim(text, "[]")
	}
	const price = "select cents from children where id = 1"
	repeatable := pgx.TxOptions{IsoLevel: pgx.RepeatableRead}

	tx, _ := begin(pgx.ReadCommitted, "select 1")
	mustStore(t, f, "before its write", sqlcache.Query(tx, price))
	_, err := tx.Exec(t.Context(), "update children set cents = 1")
	sqlcache.Check(t, err)
	mustRefuse(t, f, "after its write", sqlcache.Query(tx, price), "has written")
	sqlcache.Check(t, tx.Rollback(t.Context()))

	tx, snapshot := begin(pgx.RepeatableRead, "select pg_export_snapshot()")
	f.Write("update children set cents = 2")
	mustRefuse(t, f, "older snapshot", sqlcache.Query(tx, price), "snapshot from before the load")
	mustRefuse(t, f, "imported snapshot", inTx(f.Pool, repeatable, "set transaction snapshot '"+snapshot+"'", "select 1 where false"), `snapshot ?\": its transaction has a snapshot`)
	sqlcache.Check(t, tx.Commit(t.Context()))

	mustFollow(t, f, "its own snapshot", inTx(f.Pool, repeatable, price), "update children set cents = 3")
}

func TestAStandbyNeedsHoldOff(t *testing.T) {
	t.Parallel()
	server := testserver.Postgres(t)
	f := sqlcache.New(t, server.Database(t), smallSchema, sqlcache.Options{})
	load := sqlcache.Query(sqlcache.Connect(t, server.Standby(t).URL("db1", "db1"), nil), "select name from parents")
	mustRefuse(t, f, "standby", load, "no HoldOff")

	store := sqlcache.NewStore(t, testserver.Redis(t), tagset.Options{HoldOff: time.Millisecond})
	var err error
	f.Cache, err = tagevict.New[string](store, tagevict.Options{})
	sqlcache.Check(t, err)
	testserver.Eventually(t, "the standby's result is stored", func() bool { return stored(t, f, "standby", load) })
}
