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

// schemaVersion is the version in schema.sql.
const schemaVersion = 1

// unprepared sends a query without a named statement, which would belong to a
// session. It overrides the mode of the caller's pool.
const unprepared = pgx.QueryExecModeExec

// Status is the state of a database's outbox. Its times are the database's.
type Status struct {
	// Time is when the status was read.
	Time time.Time

	// Backlog counts the tags that wait, and OldestAge is how long ago the
	// statement began that added the oldest.
	Backlog   int64
	OldestAge time.Duration

	// RelaySeen is when a relay last reported, or zero if none ever has. A
	// running relay reports every 5 s, whether or not its purges succeed.
	RelaySeen time.Time

	// SetAside counts the rows of tagevict.set_aside, which keeps the latest
	// 1,000 tags that can never be purged.
	SetAside int

	// Problems lists what keeps changes from being purged as the rules say.
	Problems []Problem
}

// Problem is a trigger that is missing or disabled, or a rule that a migration
// has outdated. Installing rules that fit the tables mends it.
type Problem struct {
	// Table is the table, or the rule that no longer matches one.
	Table string

	// Text says what is wrong.
	Text string

	// Minor marks a partition that was added after the rules were installed.
	// Only a TRUNCATE that names that partition would be missed.
	Minor bool
}

// ReadStatus asks the database for the state of its outbox. It returns an error
// that matches [ErrNotInstalled] if there is none, and tagevict.ErrFormat if its
// schema has another version.
func ReadStatus(ctx context.Context, pool *pgxpool.Pool) (Status, error) {
	var s Status
	// The planner overrates the catalog queries, and would spend a second compiling
	// them. With no search path, every table's name comes with its schema.
	const begin = "begin read only; set local jit = off; set local search_path = ''"
	err := pgx.BeginTxFunc(ctx, pool, pgx.TxOptions{BeginQuery: begin}, func(tx pgx.Tx) error {
		if err := checkVersion(ctx, tx); err != nil {
			return err
		}
		var oldest, seen *time.Time
		err := tx.QueryRow(ctx, `
			select clock_timestamp(), coalesce(sum(cardinality(tags)), 0), min(added),
				(select relay_seen from tagevict.state), (select count(*) from tagevict.set_aside)
			from tagevict.outbox`, unprepared).Scan(&s.Time, &s.Backlog, &oldest, &seen, &s.SetAside)
		if err != nil {
			return err
		}
		if oldest != nil {
			s.OldestAge = max(s.Time.Sub(*oldest), 0)
		}
		if seen != nil {
			s.RelaySeen = *seen
		}
		rows, _ := tx.Query(ctx, `select "table", problem, minor from tagevict.problems order by 1, 2`, unprepared)
		s.Problems, err = pgx.CollectRows(rows, pgx.RowToStructByPos[Problem])
		return err
	})
	if err != nil {
		return Status{}, fmt.Errorf("read the outbox's status: %w", classify(err))
	}
	return s, nil
}

func checkVersion(ctx context.Context, tx pgx.Tx) error {
	var version int
	err := tx.QueryRow(ctx, "select version from tagevict.state", unprepared).Scan(&version)
	if server, ok := errors.AsType[*pgconn.PgError](err); ok && server.Code == "42P01" { // undefined_table
		return ErrNotInstalled
	} else if err == nil && version != schemaVersion {
		return fmt.Errorf("%w: the schema tagevict has version %d, and this program knows version %d", tagevict.ErrFormat, version, schemaVersion)
	}
	return err
}
