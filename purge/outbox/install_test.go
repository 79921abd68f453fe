package outbox_test

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/testing/testserver"
	"github.com/tagevict/tagevict/purge/outbox"
)

const triggersQuery = "select tgrelid::regclass::text from pg_trigger where not tgisinternal order by 1"

func TestChangedRulesReplaceTheOldAndKeepTheBacklog(t *testing.T) {
	db := newDatabase(t, productsTable+"create table reviews (id int)", outbox.Rules{"products": {"old:{id}"}, "reviews": {"review:{id}"}})
	db.exec("insert into products values (1)")
	db.install(productRules)
	db.install(productRules)
	db.expect("insert into products values (2); insert into reviews values (3); truncate reviews", "old:1 product:2")
	if got := db.texts(triggersQuery); !slices.Equal(got, []string{"products", "products"}) {
		t.Errorf("there are triggers on %q", got)
	}
}

func TestMistakesAreNamedAndNothingIsInstalled(t *testing.T) {
	db := newDatabase(t, productsTable+"create view listing as select 1 id; create table nested (p products)", nil)
	refuse := func(rules outbox.Rules, want ...string) {
		t.Helper()
		err := outbox.Install(t.Context(), db.Pool, rules)
		for _, part := range want {
			if !errors.Is(err, tagevict.ErrInvalid) || !strings.Contains(err.Error(), part) {
				t.Errorf("got %v, want %q", err, part)
			}
		}
	}
	wrong := outbox.Rules{"products": {"product:{ID}"}, "absent": {"a"}, "listing": {"{id}"}, "nested": {"{p}"}}
	refuse(wrong, `table public.products has no column "ID"`, `there is no table "absent"`, `there is no table "listing"`, "composite type")
	refuse(outbox.Rules{"products": {"{id"}}, "has a { without a }")
	refuse(outbox.Rules{"products": {"a\x00"}}, "NUL")
	refuse(outbox.Rules{"products": slices.Repeat([]string{"a"}, 101)}, "101 templates")
	refuse(outbox.Rules{"products": {strings.Repeat("{id}", 33)}}, "33 columns")
	if _, err := outbox.ReadStatus(t.Context(), db.Pool); !errors.Is(err, outbox.ErrNotInstalled) || len(db.texts(triggersQuery)) > 0 {
		t.Errorf("something was installed: %v", err)
	}
	db.install(productRules)
	refuse(wrong, "absent")
	db.expect("insert into products values (1)", "product:1")
}

func TestThePrintedScriptRunsInPsql(t *testing.T) {
	db := newDatabase(t, productsTable, nil)
	script, err := outbox.InstallSQL(outbox.Rules{"products": {`it's\:{id}`}})
	db.must(err)
	testserver.SQL(t, db.url, "set standard_conforming_strings = off;\n"+script+script)
	db.expect("insert into products values (1)", `it's\:1`)
}

func TestOnlyRolesNamedInAGrantReachTheOutbox(t *testing.T) {
	db := newDatabase(t, productsTable, nil)
	name, app := db.newRole("app")
	// Default privileges would hand over all that is created from here on.
	db.exec("grant all on products to " + name + "; alter default privileges grant all on tables to " + name +
		"; alter default privileges grant all on functions to " + name + "; alter default privileges grant all on schemas to " + name)
	db.install(productRules)
	app.exec("insert into products values (1); truncate products")
	db.expect("", "product:1")
	denied := func(statements ...string) {
		t.Helper()
		for _, sql := range statements {
			if _, err := app.Exec(t.Context(), sql); err == nil || !strings.Contains(err.Error(), "permission denied") {
				t.Errorf("%s: got %v", sql, err)
			}
		}
	}
	denied("select tagevict.purge('a')", "select tagevict.pending()", "select tagevict.refresh()", "select tagevict.relay_check()",
		"select tagevict.relay_claim('a')", "select tagevict.relay_repair(1)", "select tagevict.relay_expand(null)", "create table tagevict.x ()",
		"create temp table mine (id int); create trigger t after insert on mine for each row execute function "+
			db.texts("select tgfoid::regprocedure::text from pg_trigger where tgtype & 1 = 1")[0])

	db.exec("grant execute on function tagevict.purge, tagevict.pending to " + name)
	db.install(productRules)
	app.exec("select tagevict.purge('a'), tagevict.pending()")
	db.expect("", "a")
	denied("select from tagevict.outbox", "delete from tagevict.outbox", "select from tagevict.set_aside")
	if _, err := outbox.ReadStatus(t.Context(), app.Pool); !errors.Is(err, tagevict.ErrDenied) {
		t.Errorf("got %v", err)
	}
}

func TestUninstallRemovesEverythingButNoWaitingPurge(t *testing.T) {
	db := newDatabase(t, productsTable, productRules)
	db.exec("insert into products values (1)")
	if err := outbox.Uninstall(t.Context(), db.Pool, false); !errors.Is(err, outbox.ErrBacklog) {
		t.Fatalf("got %v", err)
	}
	db.exec("create view mine as select * from tagevict.outbox")
	if err := outbox.Uninstall(t.Context(), db.Pool, true); err == nil || !strings.Contains(err.Error(), "view mine") {
		t.Fatalf("got %v", err)
	}
	db.expect("drop view mine; insert into products values (2)", "product:1 product:2")
	db.must(outbox.Uninstall(t.Context(), db.Pool, false))
	db.exec("insert into products values (3); truncate products")
	if left := db.texts("select nspname::text from pg_namespace where nspname = 'tagevict' union all " + triggersQuery); len(left) > 0 {
		t.Errorf("%q are left", left)
	}
	if err := outbox.Uninstall(t.Context(), db.Pool, true); !errors.Is(err, outbox.ErrNotInstalled) {
		t.Errorf("got %v", err)
	}
}

func TestASchemaOfAnotherVersionOrOwnerIsLeftAlone(t *testing.T) {
	db := newDatabase(t, productsTable+"create schema tagevict; create table tagevict.mine ()", nil)
	if err := outbox.Install(t.Context(), db.Pool, productRules); !errors.Is(err, tagevict.ErrFormat) {
		t.Fatalf("got %v", err)
	}
	db.exec("drop table tagevict.mine")
	db.install(productRules)
	db.exec("update tagevict.state set version = 3; select tagevict.purge('a')")
	relay := db.startRelay(outbox.Options{Target: &recorder{}})
	testserver.Eventually(t, "the relay fails", func() bool { return relay.Err() != nil })
	for _, err := range []error{relay.Err(), outbox.Install(t.Context(), db.Pool, productRules), outbox.Uninstall(t.Context(), db.Pool, true)} {
		if !errors.Is(err, tagevict.ErrFormat) || !strings.Contains(err.Error(), "version 3") {
			t.Errorf("got %v", err)
		}
	}
	db.expect("", "a")
}

func TestEachReleasedSchemaIsRelayedWithItsWaitingRows(t *testing.T) {
	t.Parallel()
	for _, version := range []string{"v1", "v2"} {
		for _, install := range []bool{false, true} {
			t.Run(fmt.Sprint(version, " install ", install), func(t *testing.T) {
				script, err := os.ReadFile("../../testdata/formats/" + version + "/outbox.sql")
				if err != nil {
					t.Fatal(err)
				}
				db := newDatabase(t, productsTable+string(script)+"insert into products values (1, 7)", nil)
				name, as := db.newRole("relay")
				db.exec("grant select, insert, update, delete on all tables in schema tagevict to " + name)
				if got := as.status(); got.Backlog != 2 {
					t.Errorf("got %+v", got)
				}
				relay := db // which upgrades the schema, as its owner
				if install {
					db.install(productRules)
					relay = as
				}
				w := relay.watch()
				if got := w.take(); got != "category:7 product:1" {
					t.Errorf("got %q", got)
				}
				db.exec("update products set category_id = 8")
				w.await(t, "category:8")
				as.expectProblems()
			})
		}
	}
}

func TestAnUpgradeTakesTheTablesAsTheyAre(t *testing.T) {
	t.Parallel()
	script, err := os.ReadFile("../../testdata/formats/v1/outbox.sql")
	if err != nil {
		t.Fatal(err)
	}
	const partitioned = `create table products (id bigint, category_id int) partition by list (id);
		create table first partition of products for values in (1);`
	for _, c := range []struct{ name, before, after, want string }{
		{"column renamed", productsTable, "alter table products rename category_id to aisle", "CLEAR category:7 product:1"},
		{"partition added", partitioned, "create table rest partition of products default; insert into rest values (2)", "category:7 product:1 product:2"},
		{"triggers off", productsTable, "alter table products disable trigger user; delete from products", "CLEAR category:7 product:1"},
	} {
		t.Run(c.name, func(t *testing.T) {
			w := newDatabase(t, c.before+string(script)+"insert into products values (1, 7);"+c.after, nil).watch()
			if got := w.take(); got != c.want {
				t.Errorf("got %q, want %q", got, c.want)
			}
			w.after("delete from products")
			w.expect("insert into products values (1, 8)", "category:8 product:1")
		})
	}
}

func TestAnInstallThatChangesNothingLocksNoTable(t *testing.T) {
	db := newDatabase(t, variantTables+splitItems, nil)
	rules := outbox.Rules{"variants": variantRules["variants"], "items": {"item:{id}"}}
	db.install(rules, outbox.Auto())
	script, err := outbox.InstallSQL(rules, outbox.Auto())
	db.must(err)
	db.begin("lock table products, variants, items; lock table tagevict.outbox in row exclusive mode; select from tagevict.problems, tagevict.watched")
	db.exec("set local lock_timeout = '100ms';" + script)
}

func TestAPublisherOfAllTablesIsRefusedWithTheRemedy(t *testing.T) {
	db := newDatabase(t, productsTable, nil)
	connect(t, server.URL("postgres", db.Config().ConnConfig.Database)).exec("create publication everything for all tables")
	if err := outbox.Install(t.Context(), db.Pool, productRules); !errors.Is(err, tagevict.ErrUnsupported) || !strings.Contains(err.Error(), "list its tables") {
		t.Errorf("got %v", err)
	}
}

func TestStatusNamesTriggersThatAreMissingOrDisabled(t *testing.T) {
	db := newDatabase(t, `create table a (id int); create table b (id int) partition by list (id); create table b1 partition of b default`,
		outbox.Rules{"a": {"a"}, "b": {"b"}})
	db.exec("alter table b1 disable trigger user; drop table a; create table a (id int)")
	db.expectProblems(
		outbox.Problem{Table: "public.a", Text: "its TRUNCATE trigger is missing"}, outbox.Problem{Table: "public.a", Text: "its row trigger is missing"},
		outbox.Problem{Table: "public.b1", Text: "its TRUNCATE trigger is disabled"}, outbox.Problem{Table: "public.b1", Text: "its row trigger is disabled"})
	db.install(outbox.Rules{"a": {"a"}, "b": {"b"}})
	db.expectProblems()
	db.expect("insert into a values (1); insert into b1 values (1)", "a b")
}

func TestATableThatAnotherHasReplacedLosesItsTriggers(t *testing.T) {
	db := newDatabase(t, productsTable, productRules)
	db.exec("alter table products rename to old_products;" + productsTable)
	db.install(productRules)
	db.expect("insert into old_products values (1); insert into products values (2)", "product:2")
	db.expectProblems()
}

func TestAnInstallThatCannotGetALockGivesUpAndNamesTheTable(t *testing.T) {
	db := newDatabase(t, productsTable, productRules)
	db.exec("alter function tagevict.refresh set lock_timeout = '10ms'; alter table products disable trigger user")
	db.begin("insert into products values (1)")
	if _, err := db.Exec(t.Context(), "select tagevict.refresh()"); err == nil || !strings.Contains(err.Error(), "table public.products is in use") {
		t.Errorf("got %v", err)
	}
}
