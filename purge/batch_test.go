package purge

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"fmt"
	"io"
	"testing"

	"github.com/tagevict/tagevict"
)

// database is the least of a database/sql driver that has transactions.
type database struct {
	driver.Conn
	commit func() error
}

func (d database) Connect(context.Context) (driver.Conn, error) { return d, nil }
func (d database) Driver() driver.Driver                        { return nil }
func (d database) Begin() (driver.Tx, error)                    { return d, nil }
func (d database) Commit() error                                { return d.commit() }
func (d database) Rollback() error                              { return nil }
func (d database) Close() error                                 { return nil }

func TestABatchPurgesOnceAfterTheCommitEvenIfTheRequestHasEnded(t *testing.T) {
	bubble(t, func(t *testing.T) {
		target := new(spy).on(func(ctx context.Context, _ []string) error { return ctx.Err() })
		ctx, cancel := context.WithCancel(t.Context())
		db := sql.OpenDB(database{commit: func() error {
			equal(t, "attempts before the commit", target.tries(), 0)
			cancel()
			return nil
		}})
		defer db.Close()
		tx, err := db.BeginTx(ctx, nil)
		check(t, err)
		batch := newPurger(t, Options{QueueSize: NoQueue}, target).Batch()
		check(t, batch.Add("y", "x"))
		matches(t, batch.Add("x", "", "z"), tagevict.ErrInvalid)

		result, err := batch.Commit(ctx, tx.Commit)
		check(t, err)
		equal(t, "status", result.Status, Done)
		batch.Discard()
		matches(t, batch.Add("late"), tagevict.ErrClosed)
		_, err = batch.Commit(ctx, tx.Commit)
		matches(t, err, tagevict.ErrClosed)
		equal(t, "calls", target.history(), []string{"x y z"})
	})
}

// sqlState is an error of the database's own, as PostgreSQL drivers report it.
type sqlState string

func (s sqlState) Error() string    { return "SQLSTATE " + string(s) }
func (s sqlState) SQLState() string { return string(s) }

func TestABatchPurgesNothingUnlessTheCommitMayHaveHappened(t *testing.T) {
	bubble(t, func(t *testing.T) {
		for failure, want := range map[error]int{
			sqlState("40001"): 0, fmt.Errorf("commit: %w", sqlState("23503")): 0, sql.ErrTxDone: 0,
			sqlState("40003"): 1, sqlState("57P01"): 1, errors.New("invalid connection"): 1,
			fmt.Errorf("read: %w", io.ErrUnexpectedEOF): 1, driver.ErrBadConn: 1, context.DeadlineExceeded: 1,
		} {
			target := new(spy)
			batch := newPurger(t, Options{}, target).Batch()
			check(t, batch.Add("x"))
			_, err := batch.CommitContext(t.Context(), func(context.Context) error { return failure })
			equal(t, "error", err, failure)
			equal(t, "purges after "+failure.Error(), target.tries(), want)
		}

		target := new(spy)
		batch := newPurger(t, Options{}, target).Batch()
		check(t, batch.Add("x"))
		batch.Discard()
		_, err := batch.Commit(t.Context(), func() error { t.Error("committed without its tags"); return nil })
		matches(t, err, tagevict.ErrClosed)
		equal(t, "purges after Discard", target.tries(), 0)
	})
}

func TestAFailedPurgeDoesNotLookLikeAFailedCommit(t *testing.T) {
	bubble(t, func(t *testing.T) {
		batch := newPurger(t, Options{}, new(spy).fail(errDown)).Batch()
		check(t, batch.Add("x"))
		result, err := batch.Commit(t.Context(), func() error { return nil })
		check(t, err)
		matches(t, result.Err, ErrQueued)
	})
}
