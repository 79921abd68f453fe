package main

import (
	"context"
	"errors"
	"fmt"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/tagevict/tagevict/purge"
	"github.com/tagevict/tagevict/purge/outbox"
	"github.com/tagevict/tagevict/purge/sqltags"
)

// rules adds to the keys that tags are made from. A category is no foreign key
// here, so without it a change to one category would purge the others' lists too.
var rules = outbox.Rules{"products": {"{narrow {category}}"}}

// postgres names no tag: each query gives its own to the entry or the page that
// runs it. Any change to the table is purged, even one made in psql or by an
// instance that dies right after its commit.
type postgres struct {
	pool   *pgxpool.Pool
	relay  *outbox.Relay
	purger purge.Target
}

// openPostgres migrates the database, and relays its outbox to purger.
func openPostgres(ctx context.Context, url string, purger purge.Target) (postgres, error) {
	db := postgres{purger: purger}
	config, err := pgxpool.ParseConfig(url)
	if err != nil {
		// The error can quote the password.
		return db, errors.New("-postgres must be a URL such as postgres://user@host/name")
	}
	config.ConnConfig.Tracer = sqltags.NewTracer(sqltags.Options{})
	if db.pool, err = pgxpool.NewWithConfig(ctx, config); err != nil {
		return db, fmt.Errorf("open PostgreSQL: %w", err)
	}
	if err = db.migrate(ctx); err == nil {
		db.relay, err = outbox.NewRelay(db.pool, outbox.Options{Target: purger})
	}
	if err != nil {
		db.pool.Close()
		return db, fmt.Errorf("open PostgreSQL: %w", err)
	}
	return db, nil
}

func (db postgres) migrate(ctx context.Context) error {
	installOutbox, err := outbox.InstallSQL(rules, outbox.Auto())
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

// setPrice could leave the purge to the relay. InTx makes it at once, so that the
// writer's next page already has the new price.
func (db postgres) setPrice(ctx context.Context, id string, cents int64) error {
	return outbox.InTx(ctx, db.pool, db.purger, func(ctx context.Context, tx pgx.Tx) error {
		result, err := tx.Exec(ctx, "update products set cents = $2 where id = $1", id, cents)
		if err == nil && result.RowsAffected() == 0 {
			return errNoRow
		}
		return err
	})
}
