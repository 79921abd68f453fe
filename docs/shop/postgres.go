package main

import (
	"context"
	"errors"
	"fmt"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/tagevict/tagevict/purge"
	"github.com/tagevict/tagevict/purge/outbox"
)

// rules say which tags a row stands for. A product that is added, moved or
// removed changes its category's list too.
var rules = outbox.Rules{"products": {"product:{id}", "category:{category}"}}

// postgres is the real thing: any change to its table is purged, even one made in
// psql or by an instance that dies right after its commit.
type postgres struct {
	pool  *pgxpool.Pool
	relay *outbox.Relay
}

// openPostgres migrates the database, and relays its outbox to target.
func openPostgres(ctx context.Context, url string, target purge.Target) (db postgres, err error) {
	if db.pool, err = pgxpool.New(ctx, url); err != nil {
		// The error can quote the password.
		return db, errors.New("-postgres must be a URL such as postgres://user@host/name")
	}
	if err = db.migrate(ctx); err == nil {
		db.relay, err = outbox.NewRelay(db.pool, outbox.Options{Target: target})
	}
	if err != nil {
		db.pool.Close()
		return db, fmt.Errorf("open PostgreSQL: %w", err)
	}
	return db, nil
}

func (db postgres) migrate(ctx context.Context) error {
	installOutbox, err := outbox.InstallSQL(rules)
	if err != nil {
		return err
	}
	return pgx.BeginFunc(ctx, db.pool, func(tx pgx.Tx) error {
		// The lock lets instances start at the same time.
		_, err := tx.Exec(ctx, `select pg_advisory_xact_lock(hashtext('shop'));
			create table if not exists products (id text primary key, name text not null, category text not null, cents bigint not null);`+installOutbox)
		if err != nil {
			return err
		}
		for _, p := range catalogue {
			_, err := tx.Exec(ctx, "insert into products values ($1, $2, $3, $4) on conflict do nothing", p.ID, p.Name, p.Category, p.Cents)
			if err != nil {
				return err
			}
		}
		return nil
	})
}

func (db postgres) close() {
	_ = db.relay.Close()
	db.pool.Close()
}

func (db postgres) product(ctx context.Context, id string) (product, error) {
	rows, _ := db.pool.Query(ctx, "select id, name, category, cents from products where id = $1", id)
	p, err := pgx.CollectOneRow(rows, pgx.RowToStructByPos[product])
	if errors.Is(err, pgx.ErrNoRows) {
		return p, errNoRow
	}
	return p, err
}

func (db postgres) inCategory(ctx context.Context, category string) ([]string, error) {
	rows, _ := db.pool.Query(ctx, "select id from products where category = $1 order by id", category)
	return pgx.CollectRows(rows, pgx.RowTo[string])
}

// setPrice names no tag. It asks the outbox which ones the triggers have added.
func (db postgres) setPrice(ctx context.Context, id string, cents int64) ([]string, error) {
	var tags outbox.Tags
	err := pgx.BeginFunc(ctx, db.pool, func(tx pgx.Tx) error {
		result, err := tx.Exec(ctx, "update products set cents = $2 where id = $1", id, cents)
		if err != nil {
			return err
		} else if result.RowsAffected() == 0 {
			return errNoRow
		}
		return tx.QueryRow(ctx, "select tagevict.pending()").Scan(&tags)
	})
	return tags, err
}
