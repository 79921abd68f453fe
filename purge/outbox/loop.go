package outbox

import (
	"cmp"
	"context"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/tagevict/tagevict/internal/backoff"
)

const (
	// busyPollInterval is the pause between polls while changes keep coming.
	busyPollInterval = 4 * time.Millisecond

	// passInterval is the longest pause between two passes through a table.
	passInterval = time.Second

	// floorLifetime is how often a pass starts at the outbox's very beginning.
	floorLifetime = time.Minute
)

var retries = backoff.Policy{First: 50 * time.Millisecond, Max: 2 * time.Second}

// loop is the state of a goroutine that repeats a piece of work.
type loop struct {
	wake chan struct{}
	err  atomic.Pointer[error] // its latest failure, until it has recovered
	size int                   // of its next batch; only the goroutine uses it
}

func newLoop() *loop { return &loop{wake: make(chan struct{}, 1), size: maxBatch} }

// run calls work at least once a passInterval, and after each wakeUp.
func (l *loop) run(ctx context.Context, work func()) {
	ticker := time.NewTicker(passInterval)
	defer ticker.Stop()
	for ctx.Err() == nil {
		work()
		select {
		case <-ctx.Done():
		case <-ticker.C:
		case <-l.wake:
		}
	}
}

func (l *loop) wakeUp() {
	select {
	case l.wake <- struct{}{}:
	default:
	}
}

func (l *loop) failure() error {
	if err := l.err.Load(); err != nil {
		return *err
	}
	return nil
}

// pass goes through a table in batches. Each call of next takes up to size rows
// after those that the call before took, and returns how many there were.
//
// A batch that fails is left for the next pass, and the following one is half as
// large. So a target that is too slow for a full batch still makes progress, and
// a tag that fails every call it is in ends up holding back only its own row.
func (r *Relay) pass(ctx context.Context, l *loop, next func(size int) (rows int, err error)) {
	for clean, failed := true, 0; ; {
		start := time.Now()
		rows, err := next(l.size)
		more := rows == l.size
		if clean = clean && err == nil; clean || err != nil {
			l.err.Store(&err)
		}
		switch {
		case err != nil:
			r.logFailure(ctx, err)
			retries.Wait(ctx, failed)
			l.size, failed = max(cmp.Or(rows, l.size)/2, 1), failed+1
		case time.Since(start) > r.options.Timeout/3:
			failed = 0 // a larger batch could time out, and waste a CDN's calls
		case more:
			l.size, failed = min(2*l.size, maxBatch), 0
		case clean:
			l.size = maxBatch
		}
		if !more {
			return
		}
	}
}

// backlogLoop makes one pass through the outbox after another.
//
// While an old snapshot is open, as during a dump, deleted rows stay in the index.
// So each batch starts where the last ended, and each pass at a floor below which
// the pass before saw no row and no running transaction. Only rows that were
// restored from a dump can turn up below it, which is why it does not last.
func (r *Relay) backlogLoop(ctx context.Context) {
	var floor int64
	var floorSet time.Time
	r.backlog.run(ctx, func() {
		if time.Since(floorSet) > floorLifetime || r.Err() != nil {
			floor, floorSet = 0, time.Now()
		}
		var after *position
		r.pass(ctx, r.backlog, func(size int) (rows int, err error) {
			if after == nil {
				if floor, err = r.raiseFloor(ctx, floor); err != nil {
					return 0, err
				}
				after = &position{xid: floor}
			}
			taken, err := r.relayBatch(ctx, rowsAfter, after.xid, after.id, size)
			after = &taken.last
			return taken.rows, err
		})
	})
}

// raiseFloor returns the lowest transaction ID that a row has or may yet have.
func (r *Relay) raiseFloor(ctx context.Context, floor int64) (raised int64, err error) {
	err = inBatch(ctx, r.pool, 0, func(ctx context.Context, tx pgx.Tx) error {
		return tx.QueryRow(ctx, `
			select least(pg_snapshot_xmin(pg_current_snapshot()),
				(select xid from tagevict.outbox where xid >= $1::xid8 order by xid limit 1))::text::bigint`, unprepared, floor).Scan(&raised)
	})
	return raised, err
}

// freshLoop polls instead of listening: a NOTIFY in each commit would serialise
// the commits, and LISTEN does not pass through PgBouncer. The longer there has
// been no change, the longer it pauses.
func (r *Relay) freshLoop(ctx context.Context) {
	var last snapshot
	var lastChange time.Time
	for failed := 0; ctx.Err() == nil; {
		var taken batch
		now, err := readSnapshot(ctx, r.pool)
		if err == nil {
			if ended := now.endedSince(last); len(ended) > 0 {
				taken, err = r.relayBatch(ctx, rowsOf, ended, freshPerTransaction, maxBatch)
			}
			last = now
		}
		if err != nil || taken.rows == maxBatch || taken.largestTransaction == freshPerTransaction {
			r.backlog.wakeUp()
		}
		if err != nil {
			r.logFailure(ctx, err)
			retries.Wait(ctx, failed)
			failed++
			continue
		}
		if failed = 0; taken.rows > 0 {
			lastChange = time.Now()
		}
		backoff.Sleep(ctx, min(max(time.Since(lastChange)/50, busyPollInterval), r.options.PollInterval))
	}
}

func (r *Relay) logFailure(ctx context.Context, err error) {
	if ctx.Err() == nil {
		r.failures.Do(func() {
			r.options.Logger.WarnContext(ctx, "tagevict: the outbox relay failed and will try again", "error", err)
		})
	}
}
