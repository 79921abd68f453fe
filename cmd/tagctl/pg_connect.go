package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"strconv"
	"strings"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/spf13/cobra"

	"github.com/tagevict/tagevict/purge/outbox"
)

const (
	databaseVariable = "TAGCTL_DATABASE_URL"

	// relayConnections is what a relay uses if all of serve's stages are stuck at once.
	relayConnections = 8
)

// databaseFlag is the --database of pg and serve.
type databaseFlag struct {
	url string
	cmd *cobra.Command
}

func newDatabaseFlag(cmd *cobra.Command) *databaseFlag {
	f := &databaseFlag{cmd: cmd}
	cmd.Flags().StringVar(&f.url, "database", "", "the PostgreSQL database at `URL` that has the outbox (default $"+databaseVariable+")")
	return f
}

func (f *databaseFlag) given(a *app) bool {
	return f.cmd.Flags().Changed("database") || a.getenv(databaseVariable) != ""
}

// database is a pool that is closed when the command has ended.
type database struct {
	*pgxpool.Pool
	name string // without credentials
}

// open returns a pool, which connects on its first use. There is no default
// database, since pgx would take an empty URL for the local one.
func (f *databaseFlag) open(ctx context.Context, a *app) (*database, error) {
	url := f.url
	if !f.cmd.Flags().Changed("database") {
		url = a.getenv(databaseVariable)
	}
	if url = strings.TrimSpace(url); url == "" {
		return nil, usagef("name the database with --database URL or %s", databaseVariable)
	}
	config, err := pgxpool.ParseConfig(url)
	// The error can quote the password. So can the host or the database's name, if
	// a password with an @ or a / was split.
	if err != nil || strings.Contains(config.ConnConfig.Host+config.ConnConfig.Database, "@") {
		return nil, usagef("the database's URL is not valid: it must be like postgres://user:password@host:5432/name?sslmode=require, " +
			"with any of @ : / ? # %% in the password percent-encoded, and the files that it names must exist")
	}
	config.MaxConns = max(config.MaxConns, relayConnections)
	conn := config.ConnConfig
	conn.ConnectTimeout = cmp.Or(conn.ConnectTimeout, a.timeout)
	conn.RuntimeParams["application_name"] = cmp.Or(conn.RuntimeParams["application_name"], "tagctl")
	db := &database{name: net.JoinHostPort(conn.Host, strconv.Itoa(int(conn.Port))) + "/" + cmp.Or(conn.Database, conn.User)}
	if db.Pool, err = pgxpool.NewWithConfig(ctx, config); err != nil {
		return nil, db.explain(err)
	}
	a.onExit(db.Close)
	return db, nil
}

func (db *database) status(ctx context.Context, a *app) (outbox.Status, error) {
	ctx, cancel := context.WithTimeout(ctx, a.timeout)
	defer cancel()
	status, err := outbox.ReadStatus(ctx, db.Pool)
	return status, db.explain(err)
}

// explain names the database in an error.
func (db *database) explain(err error) error {
	if err == nil {
		return nil
	} else if errors.Is(err, outbox.ErrNotInstalled) {
		return notFoundf("there is no outbox in %s; tagctl pg install makes one", db.name)
	}
	// pgx lists every attempt to connect, even one with TLS that was only preferred.
	if _, connecting := errors.AsType[*pgconn.ConnectError](err); connecting {
		if refusal, ok := errors.AsType[*pgconn.PgError](err); ok {
			return fmt.Errorf("connect to %s: %w", db.name, refusal)
		} else if failure, ok := errors.AsType[*net.OpError](err); ok {
			return fmt.Errorf("connect to %s: %w", db.name, failure)
		}
	}
	return fmt.Errorf("%s: %w", db.name, err)
}
