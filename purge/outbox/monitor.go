package outbox

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/jackc/pgx/v5"
	"go.opentelemetry.io/otel/attribute"

	"github.com/tagevict/tagevict/internal/backoff"
	"github.com/tagevict/tagevict/internal/limits"
)

const (
	monitorInterval = 2 * time.Second

	// statusLifetime is how long Relay.Status reuses an answer.
	statusLifetime = time.Second

	// gaugeLifetime is the same for the gauges and the log. Reading the status is the
	// largest part of what an idle relay costs the database.
	gaugeLifetime = 5 * time.Second
)

// Status is [ReadStatus] for a health check: however often it is called, it asks
// the database at most once a second.
func (r *Relay) Status(ctx context.Context) (Status, error) {
	return r.recentStatus(ctx, statusLifetime)
}

func (r *Relay) recentStatus(ctx context.Context, lifetime time.Duration) (Status, error) {
	select {
	case r.reading <- struct{}{}:
		defer func() { <-r.reading }()
	case <-ctx.Done():
		return Status{}, ctx.Err()
	}
	r.mu.Lock()
	status, err, read := r.status, r.statusErr, r.statusRead
	r.mu.Unlock()
	if age := time.Since(read); age < statusLifetime || age < lifetime && err == nil {
		return status.clone(), err
	}

	bounded, cancel := context.WithTimeout(ctx, queryTimeout)
	defer cancel()
	status, err = ReadStatus(bounded, r.pool)
	if ctx.Err() != nil {
		return status, err // which says nothing about the database
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.statusErr, r.statusRead = err, time.Now(); err == nil {
		r.status = status.clone()
	}
	return status, err
}

func (s Status) clone() Status {
	s.Problems, s.Uncovered = slices.Clone(s.Problems), slices.Clone(s.Uncovered)
	return s
}

// monitorLoop claims the outbox, has the tables repaired, logs the problems that are
// left and owns the gauges. It starts the other loops once the outbox is this relay's.
func (r *Relay) monitorLoop(ctx context.Context) {
	defer r.startGauges()()
	var known []Problem
	stopTableGauges := func() {}
	defer func() { stopTableGauges() }()
	start := sync.OnceFunc(func() { r.startLoops(ctx) })
	for failed := 0; ctx.Err() == nil; {
		err := r.claim(ctx)
		if err == nil {
			start()
			_, err = r.repair(ctx)
		}
		status, statusErr := r.recentStatus(ctx, gaugeLifetime)
		if statusErr == nil && !slices.Equal(status.Problems, known) {
			r.logProblems(ctx, status.Problems, known)
			stopTableGauges()
			known, stopTableGauges = status.Problems, r.startTableGauges(status)
		}
		err = cmp.Or(err, statusErr)
		if r.monitor.err.Store(&err); err != nil {
			r.logFailure(ctx, err)
			retries.Wait(ctx, failed)
			failed++
		} else {
			failed = 0
			backoff.Sleep(ctx, monitorInterval)
		}
	}
}

// claim reports that the relay runs, and fails if another target has the outbox. It
// upgrades a schema of version 1.
func (r *Relay) claim(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, queryTimeout)
	defer cancel()
	version, err := readVersion(ctx, r.pool)
	if version == 1 {
		if _, err := r.pool.Exec(ctx, "set local lock_timeout = '500ms';"+installScript("null")); err != nil {
			return fmt.Errorf("upgrade the outbox, as an install by its owner would: %w", classify(err))
		}
	}
	holder := r.name
	if err == nil {
		err = r.call(ctx, &holder, "relay_claim($1)", r.name)
	}
	if err == nil && holder != r.name {
		err = fmt.Errorf("%w: it purges %s, and this one %s", ErrOtherTarget, limits.Quote(holder), limits.Quote(r.name))
	}
	if err != nil {
		return fmt.Errorf("claim the outbox: %w", classify(err))
	}
	return nil
}

// repair purges for the changes that fired no trigger, and mends the triggers. It
// reports false if a table's turn must wait for another transaction.
func (r *Relay) repair(ctx context.Context) (done bool, err error) {
	done = true
	seen, claimed := map[uint32]bool{}, time.Now()
	// One table's repair can call for another's, and those that cannot be mended stay listed.
	for err == nil {
		var tables []uint32
		err = r.call(ctx, &tables, "relay_check()")
		if tables = slices.DeleteFunc(tables, func(table uint32) bool { return seen[table] }); len(tables) == 0 {
			break
		}
		for i := 0; i < len(tables) && err == nil; i++ {
			var repaired bool
			err = r.call(ctx, &repaired, "relay_repair($1)", tables[i])
			seen[tables[i]], done = true, done && repaired
			if err == nil && time.Since(claimed) > monitorInterval {
				claimed, err = time.Now(), r.claim(ctx)
			}
		}
		r.wakeUp()
	}
	if err != nil {
		return false, fmt.Errorf("check the outbox's tables: %w", classify(err))
	}
	return done, nil
}

// call runs a function of sql/relay.sql in a transaction of its own.
func (r *Relay) call(ctx context.Context, result any, function string, args ...any) error {
	ctx, cancel := context.WithTimeout(ctx, queryTimeout)
	defer cancel()
	return pgx.BeginTxFunc(ctx, r.pool, pgx.TxOptions{IsoLevel: pgx.ReadCommitted}, func(tx pgx.Tx) error {
		return tx.QueryRow(ctx, "select tagevict."+function, append([]any{unprepared}, args...)...).Scan(result)
	})
}

func (r *Relay) logProblems(ctx context.Context, problems, known []Problem) {
	for _, p := range problems {
		if !slices.Contains(known, p) {
			r.options.Logger.WarnContext(ctx, "tagevict: changes to a table may not be purged", "table", p.Table, "problem", p.Text)
		}
	}
}

// brokenTables returns the tables that have a problem that is not minor.
func brokenTables(s Status) []string {
	var tables []string
	for _, p := range s.Problems {
		if !p.Minor {
			tables = append(tables, p.Table)
		}
	}
	return slices.Compact(tables)
}

// startGauges reports the last status that could be read.
func (r *Relay) startGauges() (stop func()) {
	gauge := func(name, description string, read func(Status) int64) func() {
		return r.telemetry.Gauge(name, description, func() int64 {
			r.mu.Lock()
			defer r.mu.Unlock()
			return read(r.status)
		})
	}
	return all(
		gauge("tagevict.outbox.backlog", "Tags that wait in the outbox.", func(s Status) int64 { return s.Backlog }),
		gauge("tagevict.outbox.oldest_age_seconds", "The age of the outbox's oldest row.", func(s Status) int64 { return int64(s.OldestAge.Seconds()) }),
		gauge("tagevict.outbox.broken_tables", "Tables whose triggers do not work as the rules say.", func(s Status) int64 { return int64(len(brokenTables(s))) }),
		r.telemetry.Gauge("tagevict.outbox.up", "1 while the relay works, and 0 while it fails.", func() int64 {
			if r.Err() != nil {
				return 0
			}
			return 1
		}))
}

// startTableGauges names the first broken tables, each in a series of its own.
func (r *Relay) startTableGauges(s Status) (stop func()) {
	const most = 100
	tables := brokenTables(s)
	var stops []func()
	for _, table := range tables[:min(len(tables), most)] {
		stops = append(stops, r.telemetry.Gauge("tagevict.outbox.table_broken", "1 for a table whose triggers do not work as the rules say.",
			func() int64 { return 1 }, attribute.String("table", table)))
	}
	return all(stops...)
}

func all(funcs ...func()) func() {
	return func() {
		for _, f := range funcs {
			f()
		}
	}
}
