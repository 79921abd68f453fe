package outbox_test

import (
	"context"
	"database/sql"
	"errors"
	"slices"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/stdlib"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/testing/testserver"
	"github.com/tagevict/tagevict/purge/outbox"
	"github.com/tagevict/tagevict/tagset"
)

func TestAWriterReadsItsOwnWritesAndNobodyItsRollback(t *testing.T) {
	db := newDatabase(t, productsTable+"insert into products values (42, 7, 100)", productRules)
	cache := db.openCache(db.openStore(testserver.Miniredis(t).Client(t), tagset.Options{}))
	expect := func(ctx context.Context, from interface {
		QueryRow(context.Context, string, ...any) pgx.Row
	}, want int) {
		t.Helper()
		got, err := cache.GetOrLoad(ctx, "42", func(ctx context.Context, fill *tagevict.Fill) (price int, err error) {
			fill.Tag("product:42")
			err = from.QueryRow(ctx, "select price from products").Scan(&price)
			return price, err
		})
		if err != nil || got != want {
			t.Errorf("got %d, %v; want %d", got, err, want)
		}
	}
	setPrice := func(price int, result error) error {
		return outbox.InTx(t.Context(), db.Pool, cache, func(ctx context.Context, tx pgx.Tx) error {
			_, err := tx.Exec(ctx, "update products set price = $1", price)
			db.must(err)
			expect(ctx, tx, price)
			return result
		})
	}
	// No relay runs.
	refusal := errors.New("too cheap")
	if err := setPrice(1, refusal); !errors.Is(err, refusal) {
		t.Errorf("got %v", err)
	}
	expect(t.Context(), db, 100)
	db.must(setPrice(200, nil))
	expect(t.Context(), db, 200)
}

func TestInTxLeavesAFailedPurgeToTheRelayAndMakesNoneWithoutACommit(t *testing.T) {
	db := newDatabase(t, "create table products (id int unique deferrable initially deferred, category_id int)", productRules)
	var calls int
	down := &recorder{before: func(context.Context, []string) error { calls++; return errors.New("down") }}
	insert := func(ctx context.Context, tx pgx.Tx) error {
		_, err := tx.Exec(ctx, "insert into products values (1)")
		return err
	}
	db.must(outbox.InTx(t.Context(), db.Pool, down, insert))
	db.expect("", "product:1")
	if err := outbox.InTx(t.Context(), db.Pool, down, insert); err == nil || calls != 1 {
		t.Errorf("a commit that failed gave %v, after %d purges in all", err, calls)
	}
	if err := outbox.InTx(t.Context(), db.Pool, nil, insert); !errors.Is(err, tagevict.ErrInvalid) {
		t.Errorf("got %v", err)
	}
}

func TestInTxPurgesWhatTheRelayWould(t *testing.T) {
	db := newDatabase(t, variantTables, nil)
	db.install(variantRules, outbox.Auto())
	db.must(db.watch().Close())
	db.exec("update tagevict.state set repeat_tag = null") // the install's own purge
	target := &recorder{}
	db.must(outbox.InTx(t.Context(), db.Pool, target, func(ctx context.Context, tx pgx.Tx) error {
		_, err := tx.Exec(ctx, "update variants set cents = 1")
		return err
	}))
	if own, relayed := target.count("tenant:10"), db.watch().take(); own != 1 || target.take() != relayed {
		t.Errorf("InTx did not purge %q", relayed)
	}
}

func TestAWritePathLearnsItsOwnTags(t *testing.T) {
	db := newDatabase(t, productsTable+"insert into products values (42, 7)", productRules)
	standard := stdlib.OpenDBFromPool(db.Pool)
	defer standard.Close()
	const change = "update products set price = coalesce(price, 0) + 1; select tagevict.purge('home', 'product:42', '')"
	for name, write := range map[string]func(ctx context.Context, tags *outbox.Tags) error{
		"pgx": func(ctx context.Context, tags *outbox.Tags) error {
			return pgx.BeginFunc(ctx, db.Pool, func(tx pgx.Tx) error {
				if _, err := tx.Exec(ctx, change); err != nil {
					return err
				}
				return tx.QueryRow(ctx, "select tagevict.pending()").Scan(tags)
			})
		},
		"database/sql": func(ctx context.Context, tags *outbox.Tags) error {
			tx, err := standard.BeginTx(ctx, &sql.TxOptions{})
			db.must(err)
			defer func() { _ = tx.Rollback() }()
			_, err = tx.ExecContext(ctx, change)
			db.must(err)
			db.must(tx.QueryRowContext(ctx, "select tagevict.pending()").Scan(tags))
			return tx.Commit()
		},
	} {
		db.exec("select tagevict.purge('other')")
		var tags outbox.Tags
		if err := write(t.Context(), &tags); err != nil || !slices.Equal(tags, []string{"category:7", "home", "product:42"}) {
			t.Errorf("%s: got %q, %v", name, tags, err)
		}
		// The outbox keeps them, in case the purge is never made.
		db.expect("", " category:7 home other product:42")
	}
}
