package outbox_test

import (
	"errors"
	"slices"
	"strings"
	"testing"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/purge/outbox"
)

const variantTables = `create table products (id int primary key, tenant_id int, name text);
	create table variants (id int, product_id int references products on delete cascade on update cascade, cents int);
	insert into products values (1, 10), (2, 20); insert into variants values (1, 1, 0);`

var variantRules = outbox.Rules{"variants": {"tenant:{product_id.tenant_id}"}}

func (db *database) refuses(rules outbox.Rules, want string) {
	db.t.Helper()
	if err := outbox.Install(db.t.Context(), db.Pool, rules); !errors.Is(err, tagevict.ErrInvalid) || !strings.Contains(err.Error(), want) {
		db.t.Errorf("got %v, want %q", err, want)
	}
}

func TestATemplateFollowsAForeignKey(t *testing.T) {
	w := newDatabase(t, variantTables, variantRules).watch()
	w.expect("update variants set cents = 1", "tenant:10")
	w.expect("update variants set product_id = 2", "tenant:10 tenant:20")
	w.expect("insert into variants values (2, null)", "")
	w.expect("update products set name = 'x'", "")
	w.expect("update products set tenant_id = 30 where id = 2", "tenant:20 tenant:30")
	w.expect("delete from products where id = 2", "tenant:30")
	w.expect("insert into variants values (3, 1)", "tenant:10")
	w.expect("truncate variants", "tenant:10")
	w.db.install(outbox.Rules{"variants": {"{product_id.tenant_id}/{product_id}"}})
	w.expect("insert into variants values (3, 1)", "10/1")
	w.expect("update products set id = 5", "10/1 10/5")
	w.expect("truncate products cascade", "10/5")

	w.db.refuses(outbox.Rules{"variants": {"{product_id.tenant_id}/{id}"}}, "can have no other column")
	w.db.refuses(outbox.Rules{"variants": {"{cents.tenant_id}"}}, "nor a foreign key")
	w.db.refuses(outbox.Rules{"variants": {"{product_id.absent}"}}, "product_id.absent")
}

func TestAParentThatChangesAtTheSameMomentLeavesNothingStale(t *testing.T) {
	db := newDatabase(t, variantTables, variantRules)
	w := db.watch()
	// A lookup in the trigger would find tenant 10, though the change shows in 30's list.
	child := db.begin("update variants set cents = 1")
	w.expect("update products set tenant_id = 30 where id = 1", "tenant:10 tenant:30")
	db.must(child.Commit(t.Context()))
	if db.drain(w.Relay); w.take() != "tenant:30" {
		t.Error("the new tenant was not purged")
	}

	// The relay's lookup finds no parent.
	db.must(w.Close())
	db.exec("update variants set cents = 2")
	db.exec("delete from products where id = 1")
	if got := db.watch().take(); got != "tenant:30" {
		t.Errorf("got %q", got)
	}
}

func TestALookupThatCannotBeMadeClearsTheTarget(t *testing.T) {
	w := newDatabase(t, variantTables+"alter table products enable row level security", variantRules).watch()
	w.after("alter table products force row level security")
	w.expect("update variants set cents = 1", cleared)
}

func TestAForeignKeyOfAnyTypeIsFollowed(t *testing.T) {
	db := newDatabase(t, `create extension citext; create table p (name citext unique, day date unique, labels text[]) ;
		create table c (name citext references p (name), day date references p (day)); insert into p values ('Ann', '2026-02-01', '{a,b}')`,
		outbox.Rules{"c": {"name:{name.labels}", "day:{day.name}"}})
	db.watch().expect("set local datestyle = 'German'; insert into c values ('ANN', '2026-02-01')", "day:Ann name:a name:b")
}

func TestAColumnWithADotInItsNameIsNoForeignKey(t *testing.T) {
	db := newDatabase(t, variantTables+`alter table variants add "product_id.tenant_id" int default 5`, variantRules)
	db.expect("update variants set cents = 1", "tenant:5")
}

func TestAnUpdateOfNothingOrOfIgnoredColumnsPurgesNothing(t *testing.T) {
	db := newDatabase(t, "create table t (id int, views int, seen date, price numeric, doc json); insert into t values (1, 0, null, 1.0, '{}')",
		outbox.Rules{"t": {"t:{id}", "{ignore {views}, {seen} {id}}"}, "public.t": {"seen", "{ignore {views}}"}})
	db.expect("update t set id = id, doc = '{}'", "")
	db.expect("update t set views = views + 1", "")
	db.expect("update t set seen = now()", "seen")
	db.expect("update t set price = 1.00, views = 5", "seen t:1")
	db.expect("update t set id = 2", "seen t:1 t:2")
	db.expect("insert into t (views) values (1)", "seen")
	db.refuses(outbox.Rules{"t": {"a", "{ignore {view}}"}}, `no column "view"`)
	db.refuses(outbox.Rules{"t": {"{ignore {views}}"}}, "no template")
	db.refuses(outbox.Rules{"t": {"a", "{ignore {views} and {seen}}"}}, "a list of columns")
	db.refuses(outbox.Rules{"t": {"{narrow {id}}"}}, "needs automatic tags")
}

func TestTagsDoNotDependOnTheWritersSettings(t *testing.T) {
	db := newDatabase(t, "create table t (at timestamptz, b bytea, f float8, i interval, r daterange)", outbox.Rules{"t": {"{at}", "{b}", "{f}", "{i}", "{r}"}})
	const settings = `set local timezone = 'Asia/Tokyo'; set local bytea_output = escape; set local extra_float_digits = -5;
		set local intervalstyle = iso_8601; set local datestyle = German;`
	const want = `0.123456789012345 1 day 2026-01-02T03:00:00+00:00 [2026-01-02,) \x61`
	db.expect(settings+"insert into t values ('2026-01-02 03:00Z', 'a', 0.123456789012345, '1 day', '[2026-01-02,)')", want)
	db.expect(settings+"truncate t", want)
}

func TestAVirtualColumnIsRefusedInARuleAndCountsAsChanged(t *testing.T) {
	db := newDatabase(t, "", nil)
	if db.texts("show server_version_num")[0] < "180000" {
		t.Skip("virtual columns came with PostgreSQL 18")
	}
	db.exec("create table t (cents int, euros int generated always as (cents / 100)); insert into t values (1)")
	db.refuses(outbox.Rules{"t": {"{euros}"}}, "virtual generated column")
	db.install(nil, outbox.Auto())
	if got := db.watch().after("update t set cents = 500"); !strings.Contains(got, ":t/euros") {
		t.Errorf("got %q", got)
	}
}

func TestStatusListsTheTablesThatNoRuleCovers(t *testing.T) {
	db := newDatabase(t, variantTables+splitItems+"create table logs ()", outbox.Rules{"variants": variantRules["variants"], "logs": {}})
	if got := db.status().Uncovered; !slices.Equal(got, []string{"public.items", "public.products"}) {
		t.Errorf("got %q", got)
	}
}
