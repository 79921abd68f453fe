package outbox_test

import (
	"slices"
	"strings"
	"testing"

	"github.com/tagevict/tagevict/purge/internal/autotag"
	"github.com/tagevict/tagevict/purge/outbox"
)

// autoWatcher is a watcher of a database with automatic tags.
type autoWatcher struct {
	*watcher
	database string // its tag
}

func watchAuto(t *testing.T, setup string, rules outbox.Rules) autoWatcher {
	db := newDatabase(t, setup, nil)
	db.install(rules, outbox.Auto())
	return autoWatcher{db.watch(), "pg:" + db.texts("select id from tagevict.auto")[0]}
}

// expect leaves out the database's part of each tag.
func (w autoWatcher) expect(sql, want string) {
	w.db.t.Helper()
	if got := strings.ReplaceAll(w.after(sql), w.database+":", ""); got != want {
		w.db.t.Errorf("%s\n got %q\nwant %q", sql, got, want)
	}
}

func TestAutomaticTagsNameScopesAndChangedColumns(t *testing.T) {
	w := watchAuto(t, `
		create table p (id int primary key, tenant text unique, price numeric, doc json);
		create table v (p_id int references p on delete cascade, cents int); insert into p values (1, 'a', 1.0, '{}')`, nil)
	w.expect("insert into p values (2)", "p p:id=2 p:id=2:rows p:rows")
	w.expect("update p set price = 1.00 where id = 1", "p p/price p:id=1 p:id=1/price p:tenant=a p:tenant=a/price")
	w.expect("update p set doc = '{ }' where id = 2", "p p/doc p:id=2 p:id=2/doc")
	w.expect("update p set doc = doc, price = price", "")
	w.expect("update p set tenant = 'b' where id = 1", "p p/tenant p:id=1 p:id=1/tenant p:tenant=a p:tenant=a:rows p:tenant=b p:tenant=b:rows")
	w.expect("insert into v values (1, 5)", "v v:p_id.tenant=b v:p_id.tenant=b:rows v:p_id=1 v:p_id=1:rows v:rows")
	w.expect("update v set cents = 6", "v v/cents v:p_id.tenant=b v:p_id.tenant=b/cents v:p_id=1 v:p_id=1/cents")
	w.expect("truncate v", "v:all")

	// A parent that the relay cannot read widens the tag.
	w.after("alter table p enable row level security, force row level security")
	if got := w.after("insert into v values (1, 5)"); !strings.Contains(got, ":v:all") || strings.Contains(got, cleared) {
		t.Errorf("got %q", got)
	}
}

func TestWriterAndReaderSpellAlike(t *testing.T) {
	w := watchAuto(t, `create schema "S 1"; create table "S 1".t ("a b" text unique)`, nil)
	for _, value := range []string{"plain@a.b-c_1", "", "thé", "a b", "a\n", strings.Repeat("x", 40), strings.Repeat("x", 41)} {
		want := w.database + ":" + autotag.Spell("S 1.t") + ":" + autotag.Spell("a b") + "=" + autotag.Spell(value)
		if got := w.after(`insert into "S 1".t values ('` + value + `')`); !slices.Contains(strings.Fields(got), want) {
			t.Errorf("%q: got %q, want %q", value, got, want)
		}
	}
}

func TestARuleNarrowsAndPurgesBesideAutomaticTags(t *testing.T) {
	w := watchAuto(t, "create table t (status text, views int, price numeric); insert into t values ('new', 0)",
		outbox.Rules{"t": {"hand", "{narrow {status}}", "{ignore {views}}"}})
	w.expect("update t set views = 1", "t t/views t:status=new t:status=new/views")
	w.expect("delete from t", "hand t t:rows t:status=new t:status=new:rows")
	for _, column := range []string{"price", "absent"} {
		if err := outbox.Install(t.Context(), w.db.Pool, outbox.Rules{"t": {"{narrow {" + column + "}}"}}, outbox.Auto()); err == nil || !strings.Contains(err.Error(), column) {
			t.Errorf("got %v", err)
		}
	}
}

func TestABulkWriteCostsABoundedNumberOfPurges(t *testing.T) {
	w := watchAuto(t, "create table t (id int primary key)", nil)
	if got := strings.Fields(w.after("insert into t select generate_series(1, 5000)")); len(got) > 600 || !slices.Contains(got, w.database+":t:all") {
		t.Errorf("got %d tags", len(got))
	}
	w.expect("delete from t where id = 1", "t t:id=1 t:id=1:rows t:rows")
	w.expect("begin; savepoint s; delete from t; rollback to s; delete from t where id = 2; commit", "t t:id=2 t:id=2:rows t:rows")
}

func TestAMigrationPurgesEveryAutomaticTag(t *testing.T) {
	w := watchAuto(t, "create table t (id int primary key); create view v as select 1 a", nil)
	version := func() string { return w.db.texts("select version::text from tagevict.auto")[0] }
	before := version()
	for _, sql := range []string{"vacuum analyze", "create index on t (id)", "create temp table x (id int)", "truncate t"} {
		if w.after(sql); version() != before {
			t.Errorf("%s counts as a migration", sql)
		}
	}
	for _, sql := range []string{
		"create or replace view v as select 2 a", "alter table t add price int", "create table fresh (id int primary key)", "create policy p on t using (true)",
		"alter table t disable trigger user; insert into t values (1); alter table t enable trigger user",
	} {
		if got := w.after(sql); got != w.database || version() == before {
			t.Errorf("%s: got %q", sql, got)
		}
		before = version()
	}
	w.await(t, w.database) // once more, for readers that had not heard yet
	w.expect("insert into fresh values (1)", "fresh fresh:id=1 fresh:id=1:rows fresh:rows")
	w.expect("update t set price = 1", "t t/price t:id=1 t:id=1/price")
	w.db.expectProblems()

	w.db.install(nil)
	if w.db.drain(w.Relay); w.take() != w.database || len(w.db.texts("select id from tagevict.auto union all "+triggersQuery)) > 0 {
		t.Error("turning automatic tags off left them cached, or left triggers")
	}
}

func TestAnyRoleReadsWhatIsWatched(t *testing.T) {
	db := newDatabase(t, `create table p (id int primary key, tenant int unique); create table off (id int);
		create table v (p_id int references p) partition by list (p_id); create table v1 partition of v default`, nil)
	db.install(nil, outbox.Auto())
	db.exec("alter table off disable trigger user")
	_, app := db.newRole("app")
	got := app.texts("select concat_ws(' ', relation::regclass, name, keys, joins #- '{0,parent}') from tagevict.watched, tagevict.auto order by 1")
	const join = ` v {p_id} [{"keys": ["tenant"], "column": "p_id", "references": "id"}]`
	if want := []string{"p p {id,tenant} []", "v" + join, "v1" + join}; !slices.Equal(got, want) {
		t.Errorf("got %q", got)
	}
}
