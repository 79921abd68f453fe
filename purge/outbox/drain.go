package outbox

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/backoff"
)

var polls = backoff.Policy{First: 2 * time.Millisecond, Max: 100 * time.Millisecond}

// Drain returns nil once all that had committed before the call is purged from
// every stage, by this relay or another. That includes changes that fired no
// trigger. Later commits do not hold it up, and a purge that was set aside counts
// as made.
//
// It outlasts failures, and gives up only when ctx ends, the relay is closed, or
// the outbox is another target's.
func (r *Relay) Drain(ctx context.Context) error {
	if r.running.Err() != nil {
		return fmt.Errorf("drain the outbox: %w", tagevict.ErrClosed)
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(r.running, cancel)()
	err := poll(ctx, func() (bool, error) {
		if err := r.claim(ctx); err != nil {
			return false, err
		}
		return r.repair(ctx)
	})
	if err == nil {
		r.wakeUp()
		err = awaitPurges(ctx, r.pool)
	}
	if err == nil { // unless another target took the rows meanwhile
		err = poll(ctx, func() (bool, error) { return true, r.claim(ctx) })
	}
	if err != nil {
		return fmt.Errorf("drain the outbox: %w", errors.Join(err, r.Err()))
	}
	return nil
}

// Wait is [Relay.Drain] for a process that has no relay of its own. If none runs
// anywhere, it waits for one to start.
func Wait(ctx context.Context, pool *pgxpool.Pool) error {
	_, err := readVersion(ctx, pool)
	if err == nil {
		err = pollQuery(ctx, pool, func(ctx context.Context, tx pgx.Tx) (done bool, err error) {
			err = tx.QueryRow(ctx, `
				select auto_digest is not distinct from tagevict.migration_digest()
					and not exists (select from tagevict.tables_to_repair where changed is not false)
				from tagevict.state`, unprepared).Scan(&done)
			return done, err
		})
	}
	if err == nil {
		err = awaitPurges(ctx, pool)
	}
	if err != nil {
		return fmt.Errorf("wait for the outbox: %w", classify(err))
	}
	return nil
}

// awaitPurges follows what is in the outbox now through the stages.
func awaitPurges(ctx context.Context, pool *pgxpool.Pool) error {
	var snapshot *string
	var first position
	err := pollQuery(ctx, pool, func(ctx context.Context, tx pgx.Tx) (done bool, err error) {
		// A row that came from a dump may have the ID of a transaction that is yet to begin.
		err = tx.QueryRow(ctx, `
			select s::text, o.id is null, coalesce(o.xid::text::bigint, 0), coalesce(o.id, 0)
			from coalesce($1::pg_snapshot, pg_current_snapshot()) s left join lateral (
				select xid, id from tagevict.outbox
				where (xid, id) >= ($2::xid8, $3::bigint) and (pg_visible_in_snapshot(xid, s) or xid >= pg_snapshot_xmax(pg_current_snapshot()))
				order by xid, id limit 1) o on true`,
			unprepared, snapshot, first.xid, first.id).Scan(&snapshot, &done, &first.xid, &first.id)
		return done, err
	})
	for stage, more := 0, true; more && err == nil; stage++ {
		var since *time.Time
		err = pollQuery(ctx, pool, func(ctx context.Context, tx pgx.Tx) (done bool, err error) {
			err = tx.QueryRow(ctx, `
				select t, not exists (select from tagevict.queue where stage = $1 and added <= t), exists (select from tagevict.queue where stage > $1)
				from coalesce($2::timestamptz, clock_timestamp()) t`, unprepared, stage, since).Scan(&since, &done, &more)
			return done, err
		})
	}
	return err
}

func pollQuery(ctx context.Context, pool *pgxpool.Pool, query func(context.Context, pgx.Tx) (bool, error)) error {
	return poll(ctx, func() (done bool, err error) {
		err = inBatch(ctx, pool, 0, func(ctx context.Context, tx pgx.Tx) (err error) {
			done, err = query(ctx, tx)
			return err
		})
		return done, err
	})
}

// poll repeats try until that reports true, or an error that waiting will not mend.
func poll(ctx context.Context, try func() (bool, error)) error {
	var last error
	for n := 0; ; n++ {
		done, err := try()
		switch {
		case err == nil && done:
			return nil
		case errors.Is(err, ErrOtherTarget), errors.Is(err, tagevict.ErrDenied):
			return err
		case ctx.Err() == nil:
			last = err
		}
		if !polls.Wait(ctx, n) {
			return errors.Join(ctx.Err(), last)
		}
	}
}
