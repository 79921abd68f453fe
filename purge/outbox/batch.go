package outbox

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/limits"
	"github.com/tagevict/tagevict/purge"
	"github.com/tagevict/tagevict/purge/internal/refusal"
)

const (
	// maxBatch bounds the rows of a batch, and so the relay's memory: schema.sql
	// puts at most 20 tags in a row.
	maxBatch = 2000

	// freshPerTransaction is how many of one transaction's rows count as fresh.
	// The rest of a bulk change is backlog.
	freshPerTransaction = 100

	// maxSetAside is how many tags the table set_aside keeps.
	maxSetAside = 1000
)

// selection is a query that locks rows of the outbox and returns their ctids.
type selection struct {
	sql  string
	args []any
}

func takeOldest(rows, skipped int) selection {
	return selection{"select ctid from tagevict.outbox order by xid limit $1 offset $2 for update skip locked", []any{rows, skipped}}
}

func takeFresh(transactions []int64) selection {
	return selection{`
		select o.ctid from unnest($1::xid8[]) t(xid), lateral (
			select ctid from tagevict.outbox where xid = t.xid limit $2 for update skip locked) o
		limit $3`, []any{transactions, freshPerTransaction, maxBatch}}
}

// batch is what one transaction has taken from the outbox.
type batch struct {
	tags               []string // distinct
	rows               int
	largestTransaction int // the most rows that came from one transaction
}

// relayBatch purges the selected rows:
//
//  1. A transaction deletes them, which also hides them from other relays.
//  2. The target purges their tags.
//  3. The transaction commits.
//
// After a failure or a crash at any point, PostgreSQL rolls back, and the rows are
// purged again later.
func (r *Relay) relayBatch(ctx context.Context, rows selection) (b batch, err error) {
	limit := r.options.Timeout + queryTimeout
	ctx, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	// The idle timeout frees the rows of a relay that hangs or is cut off. A lost
	// commit only repeats a purge, so none waits for the disk. The planner's
	// statistics are never right about a table that is mostly empty.
	begin := fmt.Sprintf(`begin isolation level read committed;
		set local idle_in_transaction_session_timeout = %d; set local synchronous_commit = off;
		set local enable_seqscan = off; set local enable_bitmapscan = off; set local jit = off`, min(limit.Milliseconds(), 1<<31-1))
	var refused []refusedTag
	var purgeErr error
	err = pgx.BeginTxFunc(ctx, r.pool, pgx.TxOptions{BeginQuery: begin}, func(tx pgx.Tx) error {
		if b, err = take(ctx, tx, rows); err != nil || len(b.tags) == 0 {
			return err
		}
		if refused, purgeErr = r.purge(ctx, b.tags); purgeErr != nil {
			return purgeErr
		}
		return setAside(ctx, tx, refused)
	})
	if purgeErr != nil {
		return b, fmt.Errorf("purge the outbox's tags: %w", purgeErr)
	} else if err != nil {
		return b, fmt.Errorf("read the outbox: %w", classify(err))
	}
	r.purged.Add(ctx, len(b.tags)-len(refused))
	if r.setAside.Add(ctx, len(refused)); len(refused) > 0 {
		r.options.Logger.ErrorContext(ctx, "tagevict: tags that can never be purged were moved to the table tagevict.set_aside",
			"tags", len(refused), "first", limits.Quote(refused[0].tag), "error", refused[0].cause)
	}
	return b, nil
}

// take deletes the selected rows, or none in a schema of another version.
func take(ctx context.Context, tx pgx.Tx, selected selection) (b batch, err error) {
	rows, _ := tx.Query(ctx, fmt.Sprintf(`
		delete from tagevict.outbox
		where ctid = any (array(%s)) and (select version from tagevict.state) = %d
		returning xid::text::bigint, tags`, selected.sql, schemaVersion), append([]any{unprepared}, selected.args...)...)
	distinct, perTransaction := map[string]bool{}, map[int64]int{}
	var xid int64
	var tags []string
	_, err = pgx.ForEachRow(rows, []any{&xid, &tags}, func() error {
		b.rows++
		perTransaction[xid]++
		b.largestTransaction = max(b.largestTransaction, perTransaction[xid])
		for _, tag := range tags {
			distinct[tag] = true
		}
		return nil
	})
	b.tags = slices.Sorted(maps.Keys(distinct))
	return b, err
}

// refusedTag is a tag that can never be purged.
type refusedTag struct {
	tag   string
	cause error
}

// purge returns a nil error only if every tag was either purged or refused.
func (r *Relay) purge(ctx context.Context, tags []string) (refused []refusedTag, err error) {
	ctx, cancel := context.WithTimeout(purge.WithWait(tagevict.WithReason(ctx, "outbox")), r.options.Timeout)
	defer cancel()
	ctx, span := r.telemetry.Start(ctx, "tagevict.outbox.purge")
	defer func() {
		// The target runs on the relay's goroutine, where its owner cannot recover.
		if value := recover(); value != nil {
			err = fmt.Errorf("panic: %v", value)
		}
		span.End(err)
	}()
	reject := func(tag string, cause error) { refused = append(refused, refusedTag{tag, cause}) }
	var valid []string
	for _, tag := range tags {
		if cause := limits.Tags(tag); cause != nil {
			reject(tag, cause)
		} else {
			valid = append(valid, tag)
		}
	}
	if len(valid) > 0 {
		err = refusal.Bisect(valid, func(tags []string) error {
			_, err := r.options.Target.Purge(ctx, tags...)
			return err
		}, reject)
	}
	return refused, err
}

func setAside(ctx context.Context, tx pgx.Tx, refused []refusedTag) error {
	if len(refused) == 0 {
		return nil
	}
	var tags, causes []string
	for _, one := range refused[:min(len(refused), maxSetAside)] {
		// PostgreSQL takes no NUL and no broken UTF-8, and a failure here would block the outbox.
		cause := strings.ToValidUTF8(strings.ReplaceAll(fmt.Sprintf("%.500v", one.cause), "\x00", ""), "?")
		tags, causes = append(tags, one.tag), append(causes, cause)
	}
	_, err := tx.Exec(ctx, "insert into tagevict.set_aside (tag, cause) select * from unnest($1::text[], $2::text[])", unprepared, tags, causes)
	if err == nil {
		_, err = tx.Exec(ctx, `
			delete from tagevict.set_aside where id in (
				select id from tagevict.set_aside order by id desc offset $1 for update skip locked)`, unprepared, maxSetAside)
	}
	return err
}
