package purge

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/limits"
	"github.com/tagevict/tagevict/internal/telemetry"
)

// Batch collects the tags of one database transaction. A purge sent before the
// commit would let a reader cache the old row again. A Batch is safe for
// concurrent use, and one that is never committed purges nothing.
type Batch struct {
	purger *Purger

	mu   sync.Mutex
	tags map[string]time.Duration // each tag's window; nil once the batch has ended
}

// Batch starts an empty batch.
func (p *Purger) Batch() *Batch { return &Batch{purger: p, tags: map[string]time.Duration{}} }

// Add notes tags. It reports an invalid one now, while the transaction can still
// be rolled back, and keeps the others. After the batch has ended, it returns an
// error that matches tagevict.ErrClosed.
func (b *Batch) Add(tags ...string) error { return b.AddSoft(0, tags...) }

// AddSoft is [Batch.Add] for a soft purge, whose window starts at the commit. A
// tag that is added twice gets the shorter window, so a hard purge wins.
func (b *Batch) AddSoft(window time.Duration, tags ...string) error {
	if err := limits.SoftWindow(window); err != nil {
		return fmt.Errorf("purge: add to batch: %w", err)
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.tags == nil {
		return fmt.Errorf("purge: add to batch: %w", tagevict.ErrClosed)
	}
	var refusal error
	for _, tag := range tags {
		if err := limits.Tags(tag); err != nil {
			refusal = fmt.Errorf("purge: add to batch: %w", err)
		} else if earlier, seen := b.tags[tag]; !seen || window < earlier {
			b.tags[tag] = window
		}
	}
	return refusal
}

// Discard drops the tags and ends the batch. After Commit it does nothing, so it
// can be deferred beside the transaction's Rollback.
func (b *Batch) Discard() { b.end() }

func (b *Batch) end() (tags map[string]time.Duration) {
	b.mu.Lock()
	defer b.mu.Unlock()
	tags, b.tags = b.tags, nil
	return tags
}

// Commit calls commit, such as the Commit method of a *sql.Tx, and then purges
// the tags, even if ctx has been cancelled by then. It ends the batch.
//
// The error is commit's own and never the purge's, so that a caller does not
// repeat a transaction that has committed. The purge's outcome is the Result,
// and is logged if it is Failed.
//
// If commit's error proves a rollback, the tags are dropped and the Result is
// zero. That is sql.ErrTxDone, or an error whose SQLState method tells of a broken
// constraint or a rollback. After any other, such as a lost connection, the
// database may have committed all the same, so the tags are purged.
func (b *Batch) Commit(ctx context.Context, commit func() error) (Result, error) {
	b.mu.Lock()
	ended := b.tags == nil
	b.mu.Unlock()
	if ended {
		return Result{}, fmt.Errorf("purge: commit batch: %w", tagevict.ErrClosed)
	}
	err := commit()
	tags := b.end()
	if err != nil && rolledBack(err) {
		return Result{}, err
	}
	ctx = context.WithoutCancel(ctx)
	var requests []request
	for _, tag := range slices.Sorted(maps.Keys(tags)) {
		softUntil, _ := windowEnd(tags[tag]) // AddSoft has checked it
		requests = append(requests, request{requestKey{tag: tag}, softUntil, telemetry.Reason(ctx)})
	}
	result := b.purger.send(ctx, purgeSpan, requests)
	if result.Status == Failed {
		b.purger.options.Logger.ErrorContext(ctx, "tagevict: purge after commit failed", "tags", len(tags), "error", result.Err)
	}
	return result, err
}

// CommitContext is [Batch.Commit] for a commit that takes a context, such as the
// Commit method of a pgx.Tx.
func (b *Batch) CommitContext(ctx context.Context, commit func(context.Context) error) (Result, error) {
	return b.Commit(ctx, func() error { return commit(ctx) })
}

// rolledBack reports a failed commit that is known to have changed nothing.
// Drivers have no common error for an answer that was lost, and a needless purge
// costs less than a missing one.
func rolledBack(err error) bool {
	var answer interface{ SQLState() string }
	if !errors.As(err, &answer) {
		return errors.Is(err, sql.ErrTxDone)
	}
	const constraint, rollback, completionUnknown = "23", "40", "40003"
	state := answer.SQLState()
	return strings.HasPrefix(state, constraint) || strings.HasPrefix(state, rollback) && state != completionUnknown
}
