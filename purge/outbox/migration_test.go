package outbox_test

import (
	"slices"
	"strings"
	"testing"

	"github.com/tagevict/tagevict/internal/testing/testserver"
	"github.com/tagevict/tagevict/purge/outbox"
)

var itemRules = outbox.Rules{"items*": {"item:{id}"}}

const (
	plainItems = "create table items (id int, cents int); insert into items values (1, 100);"
	splitItems = `create table items (id int, cents int) partition by list (id);
		create table part1 partition of items for values in (1); insert into items values (1, 100);`
	newPartition = "create table part2 partition of items for values in (2);"
)

func TestAChangeThatFiresNoTriggerIsPurgedFor(t *testing.T) {
	t.Parallel()
	const off, on = "alter table items disable trigger user;", "; alter table items enable trigger user"
	for _, c := range []struct{ name, schema, change, want string }{
		{"partition attached", splitItems + "create table part2 as select 2 id, 5 cents", "alter table items attach partition part2 for values in (2)", "item:2"},
		{"partition made", splitItems, newPartition, ""},
		{"partition detached", splitItems, "alter table items detach partition part1", "CLEAR"},
		{"partition dropped", splitItems, "drop table part1", "CLEAR"},
		{"partition away for a while", splitItems,
			"alter table items detach partition part1; delete from part1; alter table items attach partition part1 for values in (1)", "CLEAR"},
		{"new partition truncated", splitItems, newPartition + "insert into items values (2); delete from tagevict.outbox; commit; truncate part2", "CLEAR item:1"},
		{"column rewritten", plainItems, "alter table items alter cents type int using cents * 100", "item:1"},
		{"column added", plainItems, "alter table items add stock int default 5", "item:1"},
		{"tag's column rewritten", plainItems, "alter table items alter id type int using id + 1", "CLEAR item:2"},
		{"tag's column becomes an array", plainItems, "alter table items alter id type int[] using array[id, 7]", "CLEAR item:1 item:7"},
		{"enum renamed", "create type e as enum ('a'); create table items as select 'a'::e id", "alter type e rename value 'a' to 'b'", "CLEAR item:b"},
		{"table made", plainItems, "create table items_eu (id int)", ""},
		{"table made with rows", plainItems, "create table items_eu as select 2 id", "CLEAR item:2"},
		{"table rebuilt", plainItems, "create table rebuilt as select 2 id; drop table items; alter table rebuilt rename to items", "CLEAR item:2"},
		{"table made a partition", plainItems, `alter table items rename to old; create table items (like old) partition by list (id);
			alter table items attach partition old default`, "CLEAR item:1"},
		{"triggers off for a while", plainItems, off + "delete from items" + on, "CLEAR"},
		{"triggers off", plainItems, off + "update items set id = 2", "CLEAR item:2"},
		{"triggers no longer ALWAYS", plainItems, on, "CLEAR item:1"},
		{"too many rows to read", plainItems + "alter table items alter id set default 1; insert into items (cents) select generate_series(1, 100000)",
			"alter table items add stock int", "CLEAR item:1"},
		{"routine work", plainItems, "analyze; create index on items (id); comment on table items is 'x'; create table other (id int)", ""},
	} {
		t.Run(c.name, func(t *testing.T) {
			db := newDatabase(t, c.schema, itemRules)
			db.must(db.watch().Close())
			db.exec(c.change) // while no relay runs
			if problems := db.status().Problems; len(problems) == 0 && c.want != "" {
				t.Error("the status is clean")
			}
			w := db.watch()
			if got := w.take(); got != c.want {
				t.Errorf("got %q, want %q", got, c.want)
			}
			db.expectProblems()
			if modes := db.texts("select distinct tgenabled::text from pg_trigger"); !slices.Equal(modes, []string{"A"}) {
				t.Errorf("the triggers are %q", modes)
			}
			w.expect("", "")
		})
	}
}

func TestARunningRelayMendsTriggersByItself(t *testing.T) {
	db := newDatabase(t, splitItems, itemRules)
	w := db.watch()
	db.exec("create table items_eu (id int);" + newPartition)
	testserver.Eventually(t, "the triggers are there", func() bool { return len(db.status().Problems) == 0 })
	db.exec("insert into items values (2); insert into items_eu values (3)")
	w.await(t, "item:3")
	w.expect("truncate part2", "item:2")
	for _, sql := range []string{"vacuum (freeze, analyze)", "vacuum full"} {
		w.expect(sql, "")
	}
}

func TestAnInstallPurgesForWhatItMends(t *testing.T) {
	db := newDatabase(t, plainItems, itemRules)
	db.exec("alter table items disable trigger user; delete from items")
	db.install(outbox.Rules{"items": {"other:{id}"}})
	if got := db.watch().take(); got != cleared {
		t.Errorf("got %q", got)
	}
}

func TestARelayThatMayNotMendClearsWhileChangesGoUnseen(t *testing.T) {
	db := newDatabase(t, plainItems, itemRules)
	name, as := db.newRole("relay")
	db.exec("grant select, insert, update, delete on all tables in schema tagevict to " + name)
	w := as.watch()
	db.exec("alter table items disable trigger user")
	if as.drain(w.Relay); w.take() != cleared || len(as.status().Problems) != 2 {
		t.Errorf("got %+v", as.status())
	}
	testserver.SQL(t, db.url, "delete from items") // a session reports its statistics as it ends
	w.await(t, cleared)

	db.exec("grant execute on function tagevict.refresh to " + name)
	as.drain(w.Relay)
	db.expectProblems()
}

func TestATableInUseIsPurgedForBeforeItIsMended(t *testing.T) {
	db := newDatabase(t, plainItems, itemRules)
	db.exec("alter table items disable trigger user")
	writer := db.begin("delete from items")
	w := db.watch()
	if got := w.take(); got != cleared || len(db.status().Problems) == 0 {
		t.Errorf("got %q and %+v", got, db.status())
	}
	db.must(writer.Commit(t.Context()))
	if db.drain(w.Relay); w.take() != cleared {
		t.Error("the delete was missed")
	}
	db.expectProblems()
}

func TestATargetThatCannotBeClearedIsAProblem(t *testing.T) {
	db := newDatabase(t, plainItems, itemRules)
	target := &recorder{}
	db.exec("alter table items alter id type bigint")
	db.drain(db.startRelay(outbox.Options{Target: target}))
	if got := db.status().Problems; target.take() != "item:1" || len(got) != 1 || got[0].Minor || !strings.Contains(got[0].Text, "cannot be cleared") {
		t.Errorf("got %+v", got)
	}
	db.exec("delete from tagevict.set_aside")
	db.expectProblems()
}

// restored returns a new database that is made of a dump of db.
func (db *database) restored(flags ...string) *database {
	url := server.Database(db.t)
	testserver.SQL(db.t, url, testserver.Dump(db.t, db.url, append(flags, "--no-owner", "--no-privileges")...))
	return connect(db.t, url)
}

func TestASchemaOnlyDumpRestoresToAWorkingOutbox(t *testing.T) {
	db := newDatabase(t, productsTable, nil)
	db.install(productRules, outbox.Auto())
	fresh := db.restored("--schema-only")
	fresh.expectProblems()
	fresh.expect("insert into products values (1, 7)", "category:7 product:1")
	fresh.expect("truncate products", "category:7 product:1")
	w := fresh.watch()
	if got := w.take(); !strings.HasPrefix(got, cleared) {
		t.Errorf("got %q", got)
	}
	if got := w.after("insert into products values (2)"); !strings.Contains(got, ":products:id=2 ") || !strings.Contains(got, " product:2") {
		t.Errorf("got %q", got)
	}
	fresh.expectProblems()

	installed := db.restored("--schema-only")
	installed.install(productRules)
	installed.expectProblems()
}

func TestAfterARestoreARenamedColumnIsStillTheRightOne(t *testing.T) {
	db := newDatabase(t, "create table books (id int, junk int, shelf int, cents int); alter table books drop junk; insert into books values (1, 7, 500)",
		outbox.Rules{"books": {"shelf:{shelf}"}})
	const rename = "alter table books rename shelf to aisle"
	after := db.restored()
	after.exec(rename)
	db.exec(rename)
	for _, db := range []*database{after, db.restored()} {
		db.expect("update books set cents = 600", "shelf:7")
		w := db.watch()
		if got := w.take(); got != "CLEAR shelf:7" {
			t.Errorf("the restore purged %q", got)
		}
		w.expect("update books set aisle = 8", "shelf:7 shelf:8")
		db.expectProblems(outbox.Problem{Table: "public.books", Text: "its column shelf was renamed to aisle"})
	}
}
