package outbox

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/tagevict/tagevict/internal/limits"
	"github.com/tagevict/tagevict/internal/redis/runner"
)

const (
	// maxBatch bounds the rows of a batch, and so the relay's memory: the triggers
	// put at most 20 tags in a row.
	maxBatch = 2000

	// freshPerTransaction is how many of one transaction's rows count as fresh.
	// The rest of a bulk change is backlog.
	freshPerTransaction = 100

	// maxSetAside is how many tags the table set_aside keeps.
	maxSetAside = 1000

	// replicaWait is how long a batch from the outbox waits for Redis's replicas.
	replicaWait = 20 * time.Millisecond
)

// position is a place in the outbox's index.
type position struct{ xid, id int64 }

// The two ways to lock rows of the outbox, which return their ctids.
const (
	// rowsAfter takes the first $4 rows after the position ($2, $3).
	rowsAfter = `select ctid from tagevict.outbox where (xid, id) > ($2::xid8, $3::bigint)
		order by xid, id limit $4 for update skip locked`

	// rowsOf takes $3 rows of each of the transactions $2, and $4 in all.
	rowsOf = `select o.ctid from unnest($2::xid8[]) t(xid), lateral (
		select ctid from tagevict.outbox where xid = t.xid limit $3 for update skip locked) o limit $4`
)

// batch is what one transaction has taken from the outbox.
type batch struct {
	tags               []string // distinct
	rows               int
	last               position
	largestTransaction int // the most rows that came from one transaction
}

// relayBatch purges the selected rows from the first stage:
//
//  1. A transaction deletes them, which also hides them from other relays.
//  2. The first stage purges their tags.
//  3. The transaction queues the tags for the second stage, and commits.
//
// After a failure or a crash at any point, PostgreSQL rolls back, and the rows are
// purged again later. Tags that Redis's replicas have not confirmed at once are
// queued for the first stage as well, which repeats them until they are.
func (r *Relay) relayBatch(ctx context.Context, selection string, args ...any) (b batch, err error) {
	wait := &runner.ShortWait{Limit: replicaWait}
	if r.replicasBehind.Load() {
		wait.Limit = 0
	}
	first := r.queues[0]
	var rejected []refused
	err = inBatch(ctx, r.pool, r.options.Timeout, func(ctx context.Context, tx pgx.Tx) error {
		if b, err = r.take(ctx, tx, selection, args); err != nil || len(b.tags) == 0 {
			return err
		}
		if rejected, err = r.purge(wait.Context(ctx), first.stage, b.tags); err != nil {
			return err
		}
		valid := slices.DeleteFunc(slices.Clone(b.tags), func(tag string) bool { return limits.Tags(tag) != nil })
		if wait.Unconfirmed.Load() {
			r.replicasBehind.Store(true)
			if err := first.add(ctx, tx, valid); err != nil {
				return err
			}
		}
		if err := first.next.add(ctx, tx, valid); err != nil {
			return err
		}
		return setAside(ctx, tx, rejected, false)
	})
	if err == nil && len(b.tags) > 0 {
		r.purged.Add(ctx, len(b.tags)-len(rejected))
		r.finishBatch(ctx, first, rejected)
	}
	return b, err
}

// inBatch runs a batch's transaction, whose target may take as long as limit.
func inBatch(ctx context.Context, pool *pgxpool.Pool, limit time.Duration, work func(context.Context, pgx.Tx) error) error {
	limit += queryTimeout
	ctx, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	// The idle timeout frees the locks of a relay that hangs or is cut off. A lost
	// commit only repeats a purge, so none waits for the disk. The planner's
	// statistics are never right about a table that is mostly empty.
	begin := fmt.Sprintf(`begin isolation level read committed;
		set local idle_in_transaction_session_timeout = %d; set local synchronous_commit = off;
		set local enable_seqscan = off; set local enable_bitmapscan = off; set local jit = off`, min(limit.Milliseconds(), 1<<31-1))
	err := pgx.BeginTxFunc(ctx, pool, pgx.TxOptions{BeginQuery: begin}, func(tx pgx.Tx) error { return work(ctx, tx) })
	if err != nil {
		return fmt.Errorf("relay the outbox: %w", classify(err))
	}
	return nil
}

// finishBatch follows a batch's commit.
func (r *Relay) finishBatch(ctx context.Context, q *queue, rejected []refused) {
	if q.next != nil {
		q.next.wakeUp()
	}
	if r.setAside.Add(ctx, len(rejected)); len(rejected) > 0 {
		r.options.Logger.ErrorContext(ctx, "tagevict: purges that can never be made were moved to the table tagevict.set_aside",
			"purges", len(rejected), "first", limits.Quote(rejected[0].text), "error", rejected[0].cause)
	}
}

// claimed is an SQL condition: the outbox has this version, and belongs to the
// target that $1 names.
var claimed = fmt.Sprintf("(select version = %d and target = $1 from tagevict.state)", schemaVersion)

// take deletes the selected rows, and turns their changes into tags.
func (r *Relay) take(ctx context.Context, tx pgx.Tx, selection string, args []any) (b batch, err error) {
	rows, _ := tx.Query(ctx, fmt.Sprintf(`
		with taken as (
			delete from tagevict.outbox where ctid = any (array(%s)) and %s returning xid, id, tags, changes)
		select xid::text::bigint, id, tags, changes from taken order by taken.xid, id`, selection, claimed),
		append([]any{unprepared, r.name}, args...)...)
	var at position
	var inTransaction int
	var changes, rowTags, rowChanges []string
	_, err = pgx.ForEachRow(rows, []any{&at.xid, &at.id, &rowTags, &rowChanges}, func() error {
		if at.xid != b.last.xid {
			inTransaction = 0
		}
		inTransaction++
		b.rows, b.last, b.largestTransaction = b.rows+1, at, max(b.largestTransaction, inTransaction)
		b.tags, changes = append(b.tags, rowTags...), append(changes, rowChanges...)
		return nil
	})
	if err == nil && len(changes) > 0 {
		err = tx.QueryRow(ctx, "select tagevict.relay_expand($1)", unprepared, limits.Distinct(changes)).Scan(&rowTags)
		b.tags = append(b.tags, rowTags...)
	}
	b.tags = limits.Distinct(b.tags)
	return b, err
}

// setAside records tags that can never be purged, or tables for which no clear can be made.
func setAside(ctx context.Context, tx pgx.Tx, rejected []refused, clears bool) error {
	if len(rejected) == 0 {
		return nil
	}
	var texts, causes []string
	for _, one := range rejected[:min(len(rejected), maxSetAside)] {
		texts, causes = append(texts, one.text), append(causes, storable(fmt.Sprintf("%.500v", one.cause)))
	}
	_, err := tx.Exec(ctx, "insert into tagevict.set_aside (clear, tag, cause) select $1::bool, * from unnest($2::text[], $3::text[])",
		unprepared, clears, texts, causes)
	if err == nil {
		_, err = tx.Exec(ctx, `
			delete from tagevict.set_aside where id in (
				select id from tagevict.set_aside order by clear desc, id desc offset $1 for update skip locked)`, unprepared, maxSetAside)
	}
	return err
}

// storable leaves out what PostgreSQL refuses in a text: NUL and broken UTF-8.
func storable(text string) string {
	return strings.ToValidUTF8(strings.ReplaceAll(text, "\x00", ""), "?")
}
