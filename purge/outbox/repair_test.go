package outbox_test

import (
	"context"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/tagevict/tagevict/internal/testing/testserver"
	"github.com/tagevict/tagevict/purge/outbox"
)

const (
	dropForeignKey = "alter table variants drop constraint variants_product_id_fkey"
	addForeignKey  = "alter table variants add foreign key (product_id) references products"
	countedTable   = "create table p (id int primary key, n int, spare int); insert into p values (1, 0);"
)

// vacuuming holds the lock of a VACUUM or a concurrent index build.
func (db *database) vacuuming(table string) pgx.Tx {
	return db.begin("lock table " + table + " in share update exclusive mode")
}

func TestAForeignKeyThatComesBackClears(t *testing.T) {
	w := newDatabase(t, variantTables, variantRules).watch()
	w.after(dropForeignKey)
	w.expect("update variants set cents = 6", "")
	if got := w.after(addForeignKey); !strings.HasPrefix(got, cleared) {
		t.Errorf("got %q", got)
	}
	w.db.expectProblems()
	w.expect("update variants set cents = 7", "tenant:10")
}

func TestAPurgeIsRepeatedWhenALateMendIsMade(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		name, schema                        string
		rules                               outbox.Rules
		first, unseen, table, missed, wants string
	}{
		{"new column", countedTable, outbox.Rules{"p": {"p:{id}", "{ignore {n}}"}}, "", "alter table p add price int", "p", "update p set price = 5", "p:1"},
		{"child", variantTables, variantRules, dropForeignKey, addForeignKey, "variants", "delete from variants", cleared},
		{"parent", variantTables, outbox.Rules{"variants": variantRules["variants"], "products": {"product:{id}"}},
			dropForeignKey, addForeignKey, "products", "update products set tenant_id = 11 where id = 1", cleared},
	} {
		t.Run(c.name, func(t *testing.T) {
			db := newDatabase(t, c.schema, c.rules)
			w := db.watch()
			w.after(c.first)
			db.must(w.Close())
			db.exec(c.unseen)
			vacuum := db.vacuuming(c.table)
			w = db.watch()
			w.after(c.missed)
			db.must(vacuum.Commit(t.Context()))
			db.drain(w.Relay)
			if got := w.take(); !strings.HasPrefix(got, c.wants) {
				t.Errorf("got %q, want %q", got, c.wants)
			}
			db.expectProblems()
			w.expect("", "")
		})
	}
}

func TestAMendDoesNotQueueBehindAVacuum(t *testing.T) {
	db := newDatabase(t, countedTable, nil)
	db.install(nil, outbox.Auto())
	db.exec("alter table p add price int")
	db.vacuuming("p")
	done := make(chan struct{})
	go func() {
		defer close(done)
		if _, err := db.Exec(t.Context(), "select tagevict.relay_repair('p'::regclass)"); err != nil {
			t.Error(err)
		}
	}()
	for !db.waitsFor("p") {
		select {
		case <-done:
			return
		default:
		}
	}
	t.Error("the mend waits for the table, and writers behind it")
	<-done
}

// waitsFor reports whether a session waits for a lock on the table.
func (db *database) waitsFor(table string) bool {
	return len(db.texts(`select mode from pg_locks join pg_database d on d.oid = database
		where datname = current_database() and not granted and relation = '`+table+"'::regclass")) > 0
}

func TestInTxDoesNotDeadlockWithAMigration(t *testing.T) {
	db := newDatabase(t, variantTables, variantRules)
	migration := db.begin("alter table products add x int")
	done := make(chan error, 1)
	db.must(outbox.InTx(t.Context(), db.Pool, &recorder{}, func(ctx context.Context, tx pgx.Tx) error {
		_, err := tx.Exec(ctx, "update variants set cents = 6")
		go func() {
			_, err := migration.Exec(t.Context(), "alter table variants add x int")
			done <- err
		}()
		testserver.Eventually(t, "the migration waits", func() bool { return db.waitsFor("variants") })
		return err
	}))
	db.must(<-done)
}

func TestAParentThatTheInstallerCannotReadIsRefused(t *testing.T) {
	t.Parallel()
	for name, hide := range map[string]string{
		"policy": "alter table products enable row level security, force row level security",
		"right":  "revoke select on products from current_user",
	} {
		t.Run(name, func(t *testing.T) {
			db := newDatabase(t, variantTables, variantRules)
			db.exec(hide)
			db.refuses(variantRules, "hides from the role that installs")
			if got := db.status().Problems; len(got) != 1 || !strings.Contains(got[0].Text, "hides") {
				t.Errorf("got %+v", got)
			}
		})
	}
}

func TestAnOldSessionKeepsNarrowTagsAfterATypeChange(t *testing.T) {
	w := watchAuto(t, countedTable, nil)
	conn, err := w.db.Acquire(t.Context())
	w.db.must(err)
	defer conn.Release()
	_, err = conn.Exec(t.Context(), "update p set n = 1")
	w.db.must(err)
	w.after("alter table p alter n type bigint")
	_, err = conn.Exec(t.Context(), "update p set n = 2")
	w.db.must(err)
	w.db.drain(w.Relay)
	if got := w.take(); strings.Contains(got, ":all") || !strings.Contains(got, "p:id=1/n") {
		t.Errorf("got %q", got)
	}
}

func TestABackfillAfterADroppedColumnAddsOneRow(t *testing.T) {
	db := newDatabase(t, countedTable+"insert into p select generate_series(2, 50)", nil)
	db.install(nil, outbox.Auto())
	db.exec("delete from tagevict.outbox; alter table p drop spare; update p set n = 2")
	if got := db.texts("select changes::text from tagevict.outbox"); len(got) != 1 || !strings.Contains(got[0], ":all") {
		t.Errorf("got %q", got)
	}
}

func TestTruncatesUnderRepeatableReadDoNotConflict(t *testing.T) {
	db := newDatabase(t, splitItems+newPartition, itemRules)
	tx := db.begin("set transaction isolation level repeatable read; select 1")
	db.exec("begin isolation level repeatable read; truncate part1; commit")
	_, err := tx.Exec(t.Context(), "truncate part2")
	db.must(err)
	db.must(tx.Commit(t.Context()))
	if got := db.watch().take(); got != "CLEAR item:1" {
		t.Errorf("got %q", got)
	}
}

func TestAParentMayHaveAColumnNamedLikeTheLookupsOwn(t *testing.T) {
	w := newDatabase(t, variantTables+"alter table products add k int, add p int, add key int, add tag int", variantRules).watch()
	w.expect("update variants set cents = 6", "tenant:10")
}

func TestANewOwnerCanAddAPartition(t *testing.T) {
	db := newDatabase(t, splitItems, itemRules)
	w := db.watch()
	name, as := db.newRole("migrator")
	w.after("grant " + name + " to current_user; grant create on schema public to " + name + "; alter table items owner to " + name)
	as.exec(newPartition)
}
