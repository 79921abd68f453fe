package outbox_test

import (
	"context"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/tagevict/tagevict/purge"
	"github.com/tagevict/tagevict/purge/outbox"
	"github.com/tagevict/tagevict/purge/webhook"
)

func TestEveryKindOfWriteAddsItsTags(t *testing.T) {
	db := newDatabase(t, productsTable+`create table reviews (id int, product_id bigint references products on delete cascade on update cascade)`,
		outbox.Rules{"products": productRules["products"], "public.reviews": {"reviews:{product_id}"}, "not_there": {}})
	db.expect("insert into products values (1, 7), (2, null)", "category:7 product:1 product:2")
	db.expect("update products set category_id = 8 where id = 1", "category:7 category:8 product:1")
	db.expect("update products set price = 1 where false", "")
	db.expect("begin; delete from products; rollback", "")
	db.expect("begin; savepoint s; delete from products; rollback to s; select tagevict.purge('home', null); commit", "home")
	db.expect("insert into products values (1, 9), (3, 9) on conflict (id) do update set category_id = 9", "category:8 category:9 product:1 product:3")
	if db.texts("show server_version_num")[0] >= "150000" {
		db.expect(`merge into products p using (values (2), (4)) v(id) on p.id = v.id
			when matched then delete when not matched then insert values (v.id)`, "product:2 product:4")
	}
	_, err := db.CopyFrom(t.Context(), pgx.Identifier{"reviews"}, []string{"id", "product_id"}, pgx.CopyFromRows([][]any{{1, 1}, {2, 3}}))
	db.must(err)
	db.expect("", "reviews:1 reviews:3")
	db.expect("delete from products where id not in (1, 3); delete from tagevict.outbox; update products set id = 5 where id = 3", "category:9 product:3 product:5 reviews:3 reviews:5")
	db.expect("delete from products where id = 5", "category:9 product:5 reviews:5")
	db.expect("truncate products cascade", "category:9 product:1 reviews:1")

	// Logical replication applies its changes in this role.
	connect(t, server.URL("postgres", db.Config().ConnConfig.Database)).
		expect("set local session_replication_role = replica; insert into products values (6)", "product:6")
}

func TestPartitionsAreCoveredHoweverTheyAreWritten(t *testing.T) {
	db := newDatabase(t, `
		create table products (id bigint, category_id int) partition by range (id);
		create table products_low partition of products for values from (0) to (100)`, productRules)
	db.expect("insert into products values (1, 7)", "category:7 product:1")
	db.expect("insert into products_low values (2)", "product:2")
	db.expect("truncate products_low", "category:7 product:1 product:2")
	db.expectProblems()

	// The later partition has its columns in another order.
	db.exec(`create table products_high (category_id int, id bigint);
		alter table products attach partition products_high for values from (100) to (200)`)
	db.expect("insert into products_high values (8, 101), (8, 102)", "category:8 product:101 product:102")
	db.expect("update products set id = 3 where id = 102", "category:8 product:102 product:3")
	db.expect("truncate products", "category:8 product:101 product:3")
	db.expectProblems(unpurged("public.products"), outbox.Problem{Table: "public.products_high", Text: "its TRUNCATE trigger is missing", Minor: true})
	db.exec("select tagevict.refresh()")
	db.expectProblems()
	db.expect("insert into products values (103); delete from tagevict.outbox; truncate products_high", "product:103")

	// The rule that the webhook needs for partitions stands for their table.
	db.install(outbox.Rules{"products_*": {"item:{id}"}})
	db.expect("create table other partition of products default; insert into other values (500)", "item:500")
}

func TestRulesCoverEverySchemaAndInheritingTables(t *testing.T) {
	db := newDatabase(t, productsTable+`create table books () inherits (products);
		create schema a; create table a.products (like products); create schema b; create table b.products (like products);
		create table productsx (id int)`, outbox.Rules{"products": {"product:{id}"}, "a.*": {"a"}, "products_": {}})
	db.expect("insert into books values (1); insert into a.products values (2); insert into productsx values (3)", "a product:1 product:2")
	db.expect("update products set price = 1; insert into b.products values (4)", "product:1 product:4")
}

func TestAColumnsTagIsTheSameAsTheWebhooks(t *testing.T) {
	columns := [][2]string{
		{"bigint", "9223372036854775807"}, {"smallint", "-1"}, {"numeric(10,2)", "1.50"}, {"numeric", "'NaN'"}, {"float8", "1e20"}, {"float4", "0.1"},
		{"uuid", "'A0EEBC99-9C0B-4EF8-BB6D-6BB9BD380A11'"}, {"boolean", "true"}, {"text", `E'thé "\\ \n{}'`}, {"varchar(9)", "' a '"}, {"char(4)", "'ab'"},
		{"text", "''"}, {"int", "null"}, {"date", "'2026-01-02'"}, {"timestamp", "'2026-01-02 03:04:05.5'"}, {"timestamptz", "'2026-01-02 03:04+01'"},
		{"bytea", `'\x00ff'`}, {"inet", "'10.0.0.1'"}, {"mood", "'glad'"}, {"ids", "'{1,2}'"}, {"bigint[]", "'{9007199254740993,null,2}'"},
		{"text[]", `'{"a,b",NULL,"NULL",""}'`}, {"uuid[]", "'{}'"}, {"int[]", "null"}, {"jsonb", `'["x", 1.0, true, null]'`}, {"json", `'"y"'`}, {"jsonb", "'null'"},
	}
	var definitions, values, templates []string
	for i, column := range columns {
		name := "c" + string(rune('A'+i/26)) + string(rune('a'+i%26))
		definitions, values = append(definitions, `"`+name+`" `+column[0]), append(values, column[1])
		templates = append(templates, name+":{"+name+"}", "{"+name+"}")
	}
	rules := outbox.Rules{"t": append(templates, "{{{cAa}}}/{cAu}/{cAv}/end", "{cAm}/{cAu}", "constant")}
	db := newDatabase(t, "create type mood as enum ('glad'); create domain ids as int[]; create table t ("+strings.Join(definitions, ",")+", other int)", rules)
	body := db.texts("insert into t values (" + strings.Join(values, ",") + `)
		returning jsonb_build_object('type', 'INSERT', 'table', 't', 'record', to_jsonb(t))::text`)[0]

	var want []string
	hook, err := webhook.New(webhook.Options{Token: "t", Rules: rules, Target: purge.TargetFunc(func(_ context.Context, tags ...string) (int, error) {
		want = tags
		return 0, nil
	})})
	db.must(err)
	request := httptest.NewRequest(http.MethodPost, "/", strings.NewReader(body))
	request.Header.Set("Authorization", "Bearer t")
	hook.ServeHTTP(httptest.NewRecorder(), request)
	if !slices.Contains(want, "{9223372036854775807}/9007199254740993/a,b/end") {
		t.Fatalf("the webhook purged %q", want)
	}
	for _, sql := range []string{"", `update t set other = 1`, "truncate t"} {
		db.exec(sql)
		if got := db.takeTags(); !slices.Equal(got, want) {
			t.Errorf("%s\n got %q\nwant %q", sql, got, want)
		}
	}
}

func TestNamesAndTemplatesStayTextInSQL(t *testing.T) {
	const table, column = `o'dd"; $tagevict$ %s \_`, `$body$ '%I" \ tags`
	const text = "'); drop table keep; -- $$ $tagevict$ $body$ %s %L \\ :x é\n\u0085"
	quoted := pgx.Identifier{table}.Sanitize()
	db := newDatabase(t, "create table keep (); create table "+quoted+" ("+pgx.Identifier{column}.Sanitize()+" text, tags text[], r int, new int, n int)",
		outbox.Rules{table: {text + "{" + column + "}" + text, "{tags}{r}{new}{n}"}})
	db.expect("insert into "+quoted+` values ('''', '{a}', 1, 2, 3)`, text+"'"+text+" a123")
	db.expect("truncate keep, "+quoted, text+"'"+text+" a123")
}

func TestARowOfTheOutboxStaysSmall(t *testing.T) {
	db := newDatabase(t, "create table posts (id int, title text, body text, labels int[])", outbox.Rules{"posts": {"{title}", "label:{labels}"}})
	db.exec(`insert into posts select 1, repeat('t', 100000), repeat('b', 1000000), array(select generate_series(1, 500));
		select tagevict.purge(variadic array(select repeat('x', 5000) || i from generate_series(1, 500) i)); truncate posts`)
	got := db.texts("select concat_ws(' ', max(cardinality(tags)), max(length(tag)), count(*)) from tagevict.outbox, unnest(tags) tag")[0]
	if want := "20 1025 1502"; got != want {
		t.Errorf("the most tags in a row, the longest tag and the number of tags are %s, want %s", got, want)
	}
}

func TestWritesGoOnAfterAMigrationAndSayWhatIsWrong(t *testing.T) {
	db := newDatabase(t, productsTable, productRules)
	// One session, so that it holds plans from before each migration.
	var warnings []string
	config := db.Config().ConnConfig
	config.OnNotice = func(_ *pgconn.PgConn, n *pgconn.Notice) { warnings = append(warnings, n.Message) }
	conn, err := pgx.ConnectConfig(t.Context(), config)
	db.must(err)
	defer conn.Close(t.Context())
	write := func(sql, tags, warning string) {
		t.Helper()
		warnings = nil
		_, err := conn.Exec(t.Context(), sql)
		db.must(err)
		if db.expect("", tags); !strings.Contains(strings.Join(warnings, ""), warning) || (warnings == nil) != (warning == "") {
			t.Errorf("%s: got the warnings %q, want %q", sql, warnings, warning)
		}
	}
	write("insert into products values (1, 7)", "category:7 product:1", "")

	db.exec("alter table products alter category_id type bigint")
	write("update products set category_id = 8", "category:7 category:8 product:1", "")
	db.expectProblems(unpurged("public.products"))

	db.exec("alter table products rename category_id to aisle")
	write("update products set aisle = 9", "category:8 category:9 product:1", "column category_id")
	db.expectProblems(outbox.Problem{Table: "public.products", Text: "its column category_id was renamed to aisle"})

	db.exec("alter table products drop aisle")
	write("insert into products values (2)", "product:2", "column category_id")
	write("delete from products where id = 2", "product:2", "column category_id")
	write("truncate products", "product:1", "")
	db.expectProblems(outbox.Problem{Table: "public.products", Text: "its column category_id was dropped"})

	db.exec("alter table products add category_id int[]")
	db.expectProblems(unpurged("public.products"))
	db.install(productRules)
	write("insert into products (id, category_id) values (3, '{1,2}')", "category:1 category:2 product:3", "")

	db.exec("alter table products rename to goods")
	write("truncate goods", "category:1 category:2 product:3", "")
	db.expectProblems(outbox.Problem{Table: "products", Text: "no table matches this rule"}, unpurged("public.goods"))
	db.exec("drop table goods")
}

func TestAColumnsCollationNeitherFailsAWriteNorMergesTags(t *testing.T) {
	db := newDatabase(t, `create collation any_case (provider = icu, locale = 'und-u-ks-level2', deterministic = false);
		create table users (name text collate any_case, code text collate "POSIX", aliases text[] collate "C")`,
		outbox.Rules{"users": {"user:{name}", "code:{code}", "{name}/{aliases}"}})
	db.expect("insert into users values ('ann', 'x', '{a}'), ('ANN', 'x', '{a}')", "ANN/a ann/a code:x user:ANN user:ann")
	db.expect("truncate users", "ANN/a ann/a code:x user:ANN user:ann")
}

func TestATruncateUnderAnOlderSnapshotClearsTheTarget(t *testing.T) {
	db := newDatabase(t, productsTable, productRules)
	w := db.watch()
	old := db.begin("set transaction isolation level repeatable read; select 1")
	w.expect("insert into products values (1)", "product:1")
	_, err := old.Exec(t.Context(), "truncate products")
	db.must(err)
	db.must(old.Commit(t.Context()))
	if db.drain(w.Relay); w.take() != cleared {
		t.Error("the row that the snapshot hid was missed")
	}
}

func TestATruncateFailsRatherThanMissRowsThatAPolicyHides(t *testing.T) {
	db := newDatabase(t, productsTable+"insert into products values (1); alter table products enable row level security", productRules)
	db.expect("truncate products; insert into products values (2)", "product:1 product:2")
	db.exec("alter table products force row level security")
	if _, err := db.Exec(t.Context(), "truncate products"); err == nil || !strings.Contains(err.Error(), "row-level security") {
		t.Errorf("got %v", err)
	}
}
