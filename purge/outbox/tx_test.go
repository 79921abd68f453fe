package outbox_test

import (
	"context"
	"database/sql"
	"slices"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/stdlib"

	"github.com/tagevict/tagevict/purge/outbox"
)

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
