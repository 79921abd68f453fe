package outbox_test

import (
	"context"
	"database/sql"
	"log"
	"os"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/purge/outbox"
	"github.com/tagevict/tagevict/tagset"
)

func Example() {
	var store *tagset.Store // from tagset.New
	ctx := context.Background()
	pool, err := pgxpool.New(ctx, os.Getenv("DATABASE_URL"))
	if err != nil {
		log.Fatal(err)
	}
	defer pool.Close()

	// Once, or as a migration.
	if err := outbox.Install(ctx, pool, outbox.Rules{"products": {"product:{id}", "category:{category_id}"}}); err != nil {
		log.Fatal(err)
	}

	// From here on, every committed change to products is purged.
	relay, err := outbox.NewRelay(pool, outbox.Options{Target: store})
	if err != nil {
		log.Fatal(err)
	}
	defer relay.Close()
}

func ExampleInTx() {
	var (
		store *tagset.Store // from tagset.New
		pool  *pgxpool.Pool
	)
	err := outbox.InTx(context.Background(), pool, store, func(ctx context.Context, tx pgx.Tx) error {
		_, err := tx.Exec(ctx, "update products set cents = 1999 where id = 42")
		return err
	})
	if err != nil {
		log.Fatal(err)
	}
}

// This is InTx for database/sql.
func ExampleTags() {
	var (
		store *tagset.Store // from tagset.New
		db    *sql.DB
		tags  outbox.Tags
	)
	ctx := tagevict.Bypass(context.Background())
	tx, err := db.BeginTx(ctx, nil)
	if err != nil {
		log.Fatal(err)
	}
	defer func() { _ = tx.Rollback() }()
	if _, err = tx.ExecContext(ctx, "update products set cents = 1999 where id = 42"); err == nil {
		err = tx.QueryRowContext(ctx, "select tagevict.pending()").Scan(&tags)
	}
	if err == nil {
		err = tx.Commit()
	}
	if err != nil {
		log.Print(err)
	} else if _, err := store.Purge(ctx, tags...); err != nil {
		log.Print("the relay will purge instead: ", err)
	}
}
