package outbox

import (
	"context"
	"slices"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/tagevict/tagevict/internal/backoff"
)

const (
	// clearTimeouts is how many times Options.Timeout a clear may take.
	clearTimeouts = 20

	// anyTable stands for the table in a clear that is only a precaution, and so is
	// no problem where it cannot be made.
	anyTable = ""
)

// item is a row of the table tagevict.queue: a tag that waits for a stage, or a
// table whose changes call for a clear.
type item struct {
	clear bool
	text  string
}

// enqueue adds clears and tags to the stages' queues. One that waits already gets
// this transaction's ID, which tells relayQueued that it must be made again. The
// order keeps two transactions from waiting for each other.
func enqueue(ctx context.Context, tx pgx.Tx, stages []*stage, clears, tags []string) error {
	for _, s := range stages {
		_, err := tx.Exec(ctx, `
			insert into tagevict.queue (stage, clear, tag)
			select $1::int, clear, tag from (select false, unnest($2::text[]) union all select true, unnest($3::text[])) i(clear, tag)
			order by clear, tag collate "C"
			on conflict (stage, clear, tag) do update set xid = excluded.xid`, unprepared, s.number, tags, clears)
		if err != nil {
			return err
		}
	}
	return nil
}

// queued is what one transaction has read from a stage's queue.
type queued struct {
	read   time.Time
	clears []bool
	texts  []string
	xids   []int64
}

// queuePass relays a stage's queue from its start to its end.
func (r *Relay) queuePass(ctx context.Context, s *stage) {
	var after item
	r.pass(ctx, s.queue, func(size int) (int, error) {
		q, err := r.relayQueued(ctx, s, after, size)
		if n := len(q.texts); n > 0 {
			after = item{q.clears[n-1], q.texts[n-1]}
		}
		return len(q.texts), err
	})
	if s.number == 0 && s.queue.failure() == nil {
		r.replicasBehind.Store(false)
	}
}

// relayQueued purges a batch of a stage's queue, and passes it on to the next.
//
// It locks no row while the target works, since the stage before must be able to
// queue the same tag again meanwhile. An advisory lock keeps other relays from
// doing the same work.
func (r *Relay) relayQueued(ctx context.Context, s *stage, after item, size int) (q queued, err error) {
	var rejected []refused
	var next []*stage
	err = inBatch(ctx, r.pool, s.delay+(1+clearTimeouts)*r.options.Timeout, func(ctx context.Context, tx pgx.Tx) error {
		err := tx.QueryRow(ctx, `
			select now(), array_agg(clear), array_agg(tag), array_agg(xid::text::bigint) from (
				select * from tagevict.queue
				where stage = $2 and (clear, tag) > ($3::bool, $4::text) and `+claimed+`
					and (select pg_try_advisory_xact_lock(hashtext('tagevict.queue'), $2))
				order by clear, tag limit $5) q`,
			unprepared, r.name, s.number, after.clear, after.text, size).Scan(&q.read, &q.clears, &q.texts, &q.xids)
		if err != nil || len(q.texts) == 0 {
			return err
		}
		tags, tables := q.texts, []string(nil)
		if first := slices.Index(q.clears, true); first >= 0 {
			tags, tables = q.texts[:first], q.texts[first:]
		}
		if !backoff.Sleep(ctx, s.delay) {
			return ctx.Err()
		}
		uncleared, err := r.clear(ctx, s, tables)
		if err != nil {
			return err
		}
		if rejected, err = r.purge(ctx, s, tags); err != nil {
			return err
		}
		rejected, next = append(uncleared, rejected...), r.stages[s.number+1:min(s.number+2, len(r.stages))]
		if err := dequeue(ctx, tx, s, q); err != nil {
			return err
		} else if err := enqueue(ctx, tx, next, tables, tags); err != nil {
			return err
		}
		return setAside(ctx, tx, rejected)
	})
	if err == nil {
		r.finishBatch(ctx, next, rejected)
	}
	return q, err
}

// dequeue removes the rows that have not been queued again since they were read.
// The others have now waited only since then. A row that is locked is being queued
// again, and is left as it is.
func dequeue(ctx context.Context, tx pgx.Tx, s *stage, q queued) error {
	_, err := tx.Exec(ctx, `
		with done as (
			select q.ctid, q.xid = d.xid as unchanged
			from unnest($2::bool[], $3::text[], $4::xid8[]) d(clear, tag, xid), lateral (
				select ctid, xid from tagevict.queue where (stage, clear, tag) = ($1, d.clear, d.tag) for update skip locked) q),
		removed as (
			delete from tagevict.queue where ctid = any (array(select ctid from done where unchanged)))
		update tagevict.queue set added = $5 where ctid = any (array(select ctid from done where not unchanged))`,
		unprepared, s.number, q.clears, q.texts, q.xids, q.read)
	return err
}
