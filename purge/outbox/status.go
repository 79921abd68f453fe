package outbox

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/tagevict/tagevict"
)

// schemaVersion is the version in sql/tables.sql.
const schemaVersion = 2

// versionQuery finds the version without a row too, as after a schema-only dump.
const versionQuery = `select coalesce((select version from tagevict.state), case when to_regclass('tagevict.queue') is null then 1 else 2 end)`

// unprepared sends a query without a named statement, which would belong to a
// session. It overrides the mode of the caller's pool.
const unprepared = pgx.QueryExecModeExec

// Status is the state of a database's outbox. Its times are the database's.
type Status struct {
	// Time is when the status was read.
	Time time.Time

	// Backlog counts the tags that wait, for any stage. OldestAge is how long the
	// oldest has: since its transaction last added a tag, or a relay last saw that
	// transaction running.
	Backlog   int64
	OldestAge time.Duration

	// RelaySeen is when a relay last reported, or zero if none ever has. A
	// running relay reports every 2 s, whether or not its purges succeed.
	RelaySeen time.Time

	// SetAside counts the rows of tagevict.set_aside, which keeps the latest
	// 1,000 tags that can never be purged.
	SetAside int

	// Problems lists what keeps changes from being purged as the rules say.
	Problems []Problem

	// Uncovered lists the tables that neither a rule nor [Auto] covers.
	Uncovered []string
}

// Problem is a trigger that is missing or disabled, a change that fired none and
// has not been purged for, or a rule that a migration has outdated.
type Problem struct {
	// Table is the table, or the rule that no longer matches one.
	Table string

	// Text says what is wrong.
	Text string

	// Minor marks a partition whose TRUNCATE trigger a relay has yet to add. A
	// TRUNCATE that names it is purged for seconds later, and not at once.
	Minor bool
}

// ReadStatus asks the database for the state of its outbox. It returns an error
// that matches [ErrNotInstalled] if there is none, and tagevict.ErrFormat if its
// schema is of a later version.
func ReadStatus(ctx context.Context, pool *pgxpool.Pool) (Status, error) {
	var s Status
	// The planner overrates the catalog queries, and would spend a second compiling
	// them. With no search path, every table's name comes with its schema.
	const begin = "begin read only; set local jit = off; set local search_path = ''"
	err := pgx.BeginTxFunc(ctx, pool, pgx.TxOptions{BeginQuery: begin}, func(tx pgx.Tx) error {
		version, err := readVersion(ctx, tx)
		if err != nil {
			return err
		} else if err := readBacklog(ctx, tx, version, &s); err != nil {
			return err
		}
		rows, _ := tx.Query(ctx, `select "table", problem, minor from tagevict.problems order by 1, 2`, unprepared)
		if s.Problems, err = pgx.CollectRows(rows, pgx.RowToStructByPos[Problem]); err != nil || version == 1 {
			return err
		}
		return tx.QueryRow(ctx, "select array_agg(root::text order by root::text) from tagevict.uncovered_tables", unprepared).Scan(&s.Uncovered)
	})
	if err != nil {
		return Status{}, fmt.Errorf("read the outbox's status: %w", classify(err))
	}
	return s, nil
}

// readBacklog fills in all of s but the lists.
func readBacklog(ctx context.Context, tx pgx.Tx, version int, s *Status) error {
	waiting := `
		select sum(cardinality(tags) + coalesce(cardinality(changes), 0)),
			greatest(max(added), ((select running from tagevict.state) ->> xid::text)::timestamptz)
		from tagevict.outbox group by xid
		union all select count(*), min(added) from tagevict.queue`
	if version == 1 {
		waiting = "select cardinality(tags), added from tagevict.outbox"
	}
	var oldest, seen *time.Time
	err := tx.QueryRow(ctx, `
		select clock_timestamp(), coalesce(sum(tags), 0), min(since),
			(select relay_seen from tagevict.state), (select count(*) from tagevict.set_aside)
		from (`+waiting+`) waiting(tags, since)`, unprepared).Scan(&s.Time, &s.Backlog, &oldest, &seen, &s.SetAside)
	if oldest != nil {
		s.OldestAge = max(s.Time.Sub(*oldest), 0)
	}
	if seen != nil {
		s.RelaySeen = *seen
	}
	return err
}

// readVersion returns the schema's version, unless it is unknown to this program.
func readVersion(ctx context.Context, db querier) (version int, err error) {
	err = db.QueryRow(ctx, versionQuery, unprepared).Scan(&version)
	if server, ok := errors.AsType[*pgconn.PgError](err); ok && server.Code == "42P01" { // undefined_table
		return 0, ErrNotInstalled
	} else if err == nil && version != 1 && version != schemaVersion {
		return 0, fmt.Errorf("%w: the schema tagevict has version %d, and this program knows version %d", tagevict.ErrFormat, version, schemaVersion)
	}
	return version, err
}

// querier is a pool or a transaction.
type querier interface {
	QueryRow(ctx context.Context, sql string, args ...any) pgx.Row
}
