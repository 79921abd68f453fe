package outbox_test

import (
	"context"
	"log"
	"os"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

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

func ExampleTags() {
	var (
		store *tagset.Store // from tagset.New
		pool  *pgxpool.Pool
	)
	ctx := context.Background()
	var tags outbox.Tags
	err := pgx.BeginFunc(ctx, pool, func(tx pgx.Tx) error {
		if _, err := tx.Exec(ctx, "update products set cents = 1999 where id = 42"); err != nil {
			return err
		}
		return tx.QueryRow(ctx, "select tagevict.pending()").Scan(&tags)
	})
	if err != nil {
		log.Fatal(err)
	}
	if _, err := store.Purge(ctx, tags...); err != nil {
		log.Print("the relay will purge instead: ", err)
	}
}
