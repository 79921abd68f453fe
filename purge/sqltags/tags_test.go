package sqltags_test

import (
	"database/sql"
	"fmt"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgtype"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/testing/sqlcache"
)

func TestAQueryGetsTheTagsOfWhatItReads(t *testing.T) {
	t.Parallel()
	f := newFixture(t, smallSchema+`
		create index on parents (id) where note is null;
		create view named as select id, name from parents where note is null;
		create table events (id int primary key, body text, seen int) partition by hash (id);
		create table events0 partition of events for values with (modulus 2, remainder 0);
		create table events1 partition of events for values with (modulus 2, remainder 1);
		create table animals (id int primary key, name text, legs int);
		create table cats (primary key (id)) inherits (animals);
		create schema "My Schema"; create table "My Schema"."a.b" ("Id" int primary key, "x y" int, z int);`)
	const (
		child1    = "children:id=1/cents children:id=1:rows"
		children  = "children/cents children/parent children:rows"
		ofTenant1 = "children:parent.tenant=1/cents children:parent.tenant=1:rows"
		tenant1   = "parents:tenant=1/id parents:tenant=1:rows"
	)
	for sql, want := range map[string]string{
		"select cents from children where id = $1":                  child1,
		"select cents from children where $1 = id /* ; ' */; -- $2": child1,
		"select cents from children where id = 1 and $1 > 0":        child1,
		"select cents from children where id = $1::int8":            child1,
		"select sum(cents) from children where id = $1":             child1,
		"select * from children where id = $1":                      "children:id=1",
		"select to_json(c) from children c where id = $1":           "children:id=1",
		"select count(to_json(c)) from children c where id = $1":    "children:id=1",
		"select count(*) + $1 from children":                        "children:rows",
		"select 1 from children where id in ($1, 2)":                "children:id=1:rows children:id=2:rows",
		"select 1 from children where id = $1 or parent = 2":        "children:id=1/parent children:id=1:rows children:parent=2/id children:parent=2:rows",
		"select 1 from children where parent = 2 and id = $1":       "children:id=1/parent children:id=1:rows",
		"select 1 from children where id = $1 or cents = 2":         "children/cents children/id children:rows",
		"select 1 from children where id <> $1":                     "children/id children:rows",
		"select 1 from children where id = $1 + 1":                  "children/id children:rows",
		"select 1 from children where id = $1::numeric::int":        "children/id children:rows",
		"select 1 from children where id = all (array[$1::int])":    "children/id children:rows",
		"select 1 from children where (id = $1) is not true":        "children/id children:rows",
		"select 1 from children where cents = $1 order by stock":    "children/cents children/stock children:rows",
		"select name from named where id = $1":                      "parents:id=1/name parents:id=1/note parents:id=1:rows",
		"select body from events where id = $1":                     "events:id=1/body events:id=1:rows",
		"select body from events1 where id = $1":                    "events:id=1/body events:id=1:rows",
		"select name from animals where id = $1":                    "animals:id=1/name animals:id=1:rows cats:id=1/name cats:id=1:rows",
		`select z from "My Schema"."a.b" where "Id" = $1`:           "HASH:Id=1/z HASH:Id=1:rows",
		"select $1::int": "",
		"select c from children x(a, b, c) where a = $1":                                                                  "children",
		"select 1 from events e(seen, body, id) where id = $1":                                                            "events",
		"select cents from children where id = $1 and $1 > all (select legs from cats where legs > stock)":                "cats children:id=1",
		"select 1 from children where id = $1 and (cents, 1) > (select legs, 1 from cats where id = 1 and legs = parent)": "cats:id=1 children:id=1",
		"select rank() over (order by cents) from children where id = $1":                                                 child1,
		"with c as materialized (select cents from children where id = $1) table c":                                       child1,
		"select cents from children where id = $1 union select 5":                                                         child1,
		"select (select max(cents) from children where id = $1), (select 2 + $1)":                                         child1,
		"select (select $1 + 1), 1 from children where id = (select 2 + $1)":                                              "children/id children:rows",
		"select 1 from children where id = $1 and cents not in (select id from cats)":                                     "cats children:id=1",

		"select cents from parents p join children on parent = p.id where tenant = $1":                                           ofTenant1 + " " + tenant1,
		"select cents from parents p left join children on parent = p.id where tenant = $1":                                      ofTenant1 + " " + tenant1,
		"select cents, p.id from children left join parents p on parent = p.id and tenant = $1":                                  children + " " + tenant1,
		"select cents from children full join (select id from parents where tenant = $1) p on parent = p.id":                     children + " " + tenant1,
		"select cents from parents p join (select cents, parent from children limit 1) c on parent = p.id and tenant = $1":       children + " " + tenant1,
		"select (select sum(cents) from children where parent = p.id) from parents p where tenant = $1":                          ofTenant1 + " " + tenant1,
		"select 1 from parents p where tenant = $1 and exists (select from children where parent = p.id and cents > 0)":          ofTenant1 + " " + tenant1,
		"select 1 from parents p where tenant = $1 and not exists (select from children where parent = p.id and cents > 0)":      ofTenant1 + " " + tenant1,
		"select cents from children where not exists (select from parents p where parent = p.id and tenant = $1)":                children + " " + tenant1,
		"select 1 from parents p join children on parent = p.id where p.id in ($1, 2)":                                           "children:parent=1:rows children:parent=2:rows parents:id=1:rows parents:id=2:rows",
		"select cents from children join (select id from parents where tenant = $1 union all select 3) p on parent = p.id":       children + " " + tenant1,
		"select (select cents from children where parent = p.id order by cents + 1 limit 1) from parents p where tenant in ($1)": ofTenant1 + " " + tenant1,
		"select 1 from parents p, lateral (select from cats limit 1 + p.tenant) c where p.id = $1":                               "cats parents:id=1",
		"select 1 from parents p, lateral (select from cats limit p.tenant) c where p.id = $1":                                   "cats parents:id=1",
	} {
		got := tagsOf(t, sqlcache.Query(f.Pool, sql, 1))
		if got = hash.ReplaceAllString(got, "HASH"); got != want {
			t.Errorf("%s\n got %s\nwant %s", sql, got, want)
		}
	}
}

type level int

func (level) String() string { return "2" }

func TestAReaderAndAWriterSpellAValueAlike(t *testing.T) {
	t.Parallel()
	const id = "a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11"
	var binaryID pgtype.UUID
	sqlcache.Check(t, binaryID.Scan(id))
	long, seven := strings.Repeat("é ,", 500), int16(7)
	cases := []struct {
		typ, value, condition string
		args                  []any
		narrow                bool
	}{
		{"int", "7", "k = $1", []any{" +007 "}, true},
		{"int", "7", "k = $1", []any{&seven}, true},
		{"int", "7", "k = $1", []any{sql.NullInt64{Int64: 7, Valid: true}}, true},
		{"int", "7", "k = @k", []any{pgx.NamedArgs{"k": uint8(7)}}, true},
		{"int", "7", "k = any($1)", []any{[]*int16{nil, &seven}}, true},
		{"int", "7", "k = any($1)", []any{"{{1, 07},{2,3}}"}, true},
		{"int8", "-9007199254740993", "k = -9007199254740993", nil, true},
		{"int2", "7", "k in (7, 8)", nil, true},
		{"int", "7", "k = 7.0", nil, false},
		{"uuid", id, "k = $1", []any{"{" + strings.ToUpper(id) + "}"}, true},
		{"uuid", id, "k = $1", []any{binaryID.Bytes}, true},
		{"uuid", id, "k = any($1)", []any{[]pgtype.UUID{binaryID}}, true},
		{"bool", "true", "k = $1", []any{true}, true},
		{"bool", "true", "k = $1", []any{"yes"}, false},
		{"mood", "so so", "k = $1", []any{"so so"}, true},
		{"mood", "so so", "k in ('so so', 'fine')", nil, true},
		{"text", "", "k = $1", []any{""}, true},
		{"text", long, "k = $1", []any{long}, true},
		{"text", `it's \ "so"`, `k = 'it''s \ "so"'`, nil, true},
		{"text", "NULL", "k = any($1)", []any{[]string{"NULL", "a,b"}}, true},
		{"text", "a", "k = any($1)", []any{"{b, a}"}, false},
		{"text", "a", "k = $1::char(3)", []any{"a  "}, false},
		{"text", "a", "k = $1::varchar(1)", []any{"abc"}, false},
		{"text", "a", "k = $1 collate caseless", []any{"A"}, false},
		{"text", "a", "k = $1::text::anycase", []any{"A"}, false},
		{"varchar(9)", "a b", "k = $1", []any{"a b"}, true},
		{"varchar(9)", "a", "k in ($1, $2)", []any{"a", "b"}, true},
		{"text collate caseless", "a", "k = $1", []any{"A"}, false},
		{"char(3)", "a", "k = $1", []any{"a "}, false},
		{"numeric", "1.0", "k = $1", []any{"1.00"}, false},
		{"float8", "0", "k = $1", []any{"-0"}, false},
		{"timestamptz", "2020-01-01 00:00Z", "k = $1", []any{"2020-01-01 01:00+01"}, false},
	}
	schema := `create type mood as enum ('fine', 'so so');
		create collation caseless (provider = icu, locale = 'und-u-ks-level2', deterministic = false);
		create domain anycase as text collate caseless;
		create table codes (code text primary key, n int); create table aliases (alias text collate caseless);
		create table levels (k int primary key, n int);
		insert into codes values ('a', 0); insert into aliases values ('a'); insert into levels values (1, 0), (2, 0);`
	for i, c := range cases {
		schema += fmt.Sprintf("create table t%d (k %s primary key, n int); insert into t%[1]d values ($$%[3]s$$, 0);", i, c.typ, c.value)
	}
	f := newFixture(t, schema)
	for i, c := range cases {
		key := fmt.Sprintf("select n from t%d where %s", i, c.condition)
		load := sqlcache.Query(f.Pool, key, c.args...)
		if tags := tagsOf(t, load); strings.Contains(tags, ":k=") != c.narrow {
			t.Errorf("%s %s with %.20v has the tags %s", c.typ, c.condition, c.args, tags)
		}
		mustFollow(t, f, key, load, fmt.Sprintf("update t%d set n = 1", i))
	}

	joined := sqlcache.Query(f.Pool, "select n from codes join aliases on code = alias where alias = $1", "A")
	mustFollow(t, f, "another column's collation", joined, "update codes set n = 1")
	for _, mode := range []pgx.QueryExecMode{pgx.QueryExecModeCacheStatement, pgx.QueryExecModeExec, pgx.QueryExecModeSimpleProtocol} {
		load := sqlcache.Query(f.Pool, "select k, n from levels where k = $1", mode, level(1))
		sent, _ := load(t.Context())
		mustFollow(t, f, mode.String(), load, "update levels set n = n + 1 where k = "+sent[2:3])
	}
}

func TestAnEntrysTagsStayShort(t *testing.T) {
	t.Parallel()
	f := newFixture(t, smallSchema)
	const byIDs = "select cents, stock from children where id = any($1)"
	ids := make([]int, 5000)
	for i := range ids {
		ids[i] = i
	}
	for n, want := range map[int]string{
		2:    "children:id=0/cents children:id=0/stock children:id=0:rows children:id=1/cents",
		40:   "children:id=0 children:id=1 children:id=10 ",
		90:   "children/cents children/id children/stock children:rows",
		5000: "children/cents children/id children/stock children:rows",
	} {
		if got := tagsOf(t, sqlcache.Query(f.Pool, byIDs, ids[:n])); !strings.HasPrefix(got, want) {
			t.Errorf("%d values have the tags %s", n, got)
		}
	}

	ctx, fill := tagevict.WithFill(t.Context())
	for _, id := range ids[:300] {
		_, err := sqlcache.Query(f.Pool, "select cents from children where id = $1", id)(ctx)
		sqlcache.Check(t, err)
	}
	if header := strings.Join(fill.Tags(), " "); len(header) > 2200 || !strings.Contains(header, ":children ") {
		t.Errorf("a query in a loop gave %d bytes of tags: %s", len(header), header)
	}
}
