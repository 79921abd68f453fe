package outbox

import (
	"context"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/tagevict/tagevict/internal/backoff"
)

// clearTimeouts is how many times Options.Timeout a clear may take.
const clearTimeouts = 20

// queue is a part of the table tagevict.queue: the tags that wait for a stage, or the
// names of the tables whose changes call for its clear. The two have a loop each, so
// that neither waits while the other fails.
type queue struct {
	*loop
	*stage
	clears bool
	next   *queue // the same of the next stage, or nil
}

// chainQueues returns a queue for each stage.
func chainQueues(stages []*stage, clears bool) []*queue {
	queues := make([]*queue, len(stages))
	var next *queue
	for i := len(stages) - 1; i >= 0; i-- {
		next = &queue{newLoop(), stages[i], clears, next}
		queues[i] = next
	}
	return queues
}

// add queues texts, unless q is nil. One that waits already gets this transaction's ID,
// which tells remove that it must be purged again. The order keeps two transactions
// from waiting for each other.
func (q *queue) add(ctx context.Context, tx pgx.Tx, texts []string) error {
	if q == nil {
		return nil
	}
	_, err := tx.Exec(ctx, `
		insert into tagevict.queue (stage, clear, tag) select $1::int, $2::bool, tag from unnest($3::text[]) tag order by tag collate "C"
		on conflict (stage, clear, tag) do update set xid = excluded.xid`, unprepared, q.number, q.clears, texts)
	return err
}

// queued is what one transaction has read from a queue.
type queued struct {
	read  time.Time
	texts []string
	xids  []int64
}

// remove deletes the rows that have not been queued again since they were read. The
// others have now waited only since then. A row that is locked is being queued again,
// and is left as it is.
func (q *queue) remove(ctx context.Context, tx pgx.Tx, done queued) error {
	_, err := tx.Exec(ctx, `
		with done as (
			select q.ctid, q.xid = d.xid as unchanged
			from unnest($3::text[], $4::xid8[]) d(tag, xid), lateral (
				select ctid, xid from tagevict.queue where (stage, clear, tag) = ($1, $2, d.tag) for update skip locked) q),
		removed as (
			delete from tagevict.queue where ctid = any (array(select ctid from done where unchanged)))
		update tagevict.queue set added = $5 where ctid = any (array(select ctid from done where not unchanged))`,
		unprepared, q.number, q.clears, done.texts, done.xids, done.read)
	return err
}

// queueLoop makes one pass through a queue after another.
func (r *Relay) queueLoop(ctx context.Context, q *queue) {
	q.run(ctx, func() {
		var from string
		r.pass(ctx, q.loop, func(size int) (int, error) {
			taken, err := r.relayQueued(ctx, q, from, size)
			if n := len(taken.texts); n > 0 {
				from = taken.texts[n-1] + "\x01" // the next text that there can be
			}
			return len(taken.texts), err
		})
		if q == r.queues[0] && q.failure() == nil {
			r.replicasBehind.Store(false)
		}
	})
}

// relayQueued purges a batch of a queue, and passes it on to the next stage.
//
// It locks no row while the target works, since the stage before must be able to
// queue the same tag again meanwhile. An advisory lock keeps other relays from
// doing the same work.
func (r *Relay) relayQueued(ctx context.Context, q *queue, from string, size int) (taken queued, err error) {
	send, limit := r.purge, r.options.Timeout
	if q.clears {
		send, limit = r.clear, clearTimeouts*limit
	}
	var rejected []refused
	err = inBatch(ctx, r.pool, q.delay+limit, func(ctx context.Context, tx pgx.Tx) error {
		err := tx.QueryRow(ctx, `
			select now(), array_agg(tag), array_agg(xid::text::bigint) from (
				select * from tagevict.queue
				where stage = $2 and clear = $3 and tag >= $4 and `+claimed+`
					and (select pg_try_advisory_xact_lock(hashtext('tagevict.queue' || $3::bool), $2))
				order by tag limit $5) q`,
			unprepared, r.name, q.number, q.clears, from, size).Scan(&taken.read, &taken.texts, &taken.xids)
		if err != nil || len(taken.texts) == 0 {
			return err
		}
		if !backoff.Sleep(ctx, q.delay) {
			return ctx.Err()
		}
		if rejected, err = send(ctx, q.stage, taken.texts); err != nil {
			return err
		} else if err := q.remove(ctx, tx, taken); err != nil {
			return err
		} else if err := q.next.add(ctx, tx, taken.texts); err != nil {
			return err
		}
		return setAside(ctx, tx, rejected, q.clears)
	})
	if err == nil && len(taken.texts) > 0 {
		r.finishBatch(ctx, q, rejected)
	}
	return taken, err
}
