package outbox

import (
	"context"
	"fmt"
	"slices"
	"time"

	"go.opentelemetry.io/otel/attribute"

	"github.com/tagevict/tagevict/internal/backoff"
)

const (
	monitorInterval = 5 * time.Second

	// statusLifetime is how long Relay.Status reuses an answer.
	statusLifetime = time.Second
)

// Status is [ReadStatus] for a health check: however often it is called, it asks
// the database at most once a second.
func (r *Relay) Status(ctx context.Context) (Status, error) {
	select {
	case r.reading <- struct{}{}:
		defer func() { <-r.reading }()
	case <-ctx.Done():
		return Status{}, ctx.Err()
	}
	r.mu.Lock()
	status, err, read := r.status, r.statusErr, r.statusRead
	r.mu.Unlock()
	if time.Since(read) < statusLifetime {
		status.Problems = slices.Clone(status.Problems)
		return status, err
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
		r.status = status
		r.status.Problems = slices.Clone(status.Problems)
	}
	return status, err
}

// monitorLoop shows that the relay runs, logs new problems and owns the gauges.
func (r *Relay) monitorLoop(ctx context.Context) {
	defer r.startGauges()()
	var known []Problem
	stopTableGauges := func() {}
	defer func() { stopTableGauges() }()
	for ctx.Err() == nil {
		status, err := r.Status(ctx)
		if err == nil && !slices.Equal(status.Problems, known) {
			r.logProblems(ctx, status.Problems, known)
			stopTableGauges()
			known, stopTableGauges = status.Problems, r.startTableGauges(status)
		}
		if err == nil {
			err = r.heartbeat(ctx)
		}
		if err != nil {
			r.logFailure(ctx, err)
			backoff.Sleep(ctx, statusLifetime)
		} else {
			backoff.Sleep(ctx, monitorInterval)
		}
	}
}

func (r *Relay) heartbeat(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, queryTimeout)
	defer cancel()
	if _, err := r.pool.Exec(ctx, "update tagevict.state set relay_seen = now()"); err != nil {
		return fmt.Errorf("report to the outbox: %w", classify(err))
	}
	return nil
}

func (r *Relay) logProblems(ctx context.Context, problems, known []Problem) {
	for _, p := range problems {
		if !slices.Contains(known, p) {
			r.options.Logger.WarnContext(ctx, "tagevict: changes to a table may not be purged; install the rules again", "table", p.Table, "problem", p.Text)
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
