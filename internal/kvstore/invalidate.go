package kvstore

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/tagevict/tagevict/internal/redis/runner"
	"github.com/tagevict/tagevict/internal/store"
)

const (
	// mostLocked is how many tags a purge locks by name. A larger one locks
	// all tags, rather than push every other purge out of the log.
	mostLocked = logSize / 2

	// lockSteps is how many timeouts a lock lasts at first.
	lockSteps = 4

	mostRestarts = 10
)

var errLockLost = errors.New("the purge kept losing its lock on the tags")

// Invalidate implements store.Backend. It counts nothing, and every purge is hard.
func (s *Store) Invalidate(ctx context.Context, change store.Change) (int, error) {
	tags := slices.Concat(change.Tags, mapped(change.Keys, store.KeyTag))
	if change.All {
		tags = []string{everything}
	}
	err := s.purge(ctx, tags, func() error { return s.backend.delete(ctx, s.rowKeys(change.Keys)) })
	notice := store.Notice{Keys: change.Keys, Tags: change.Tags, All: change.All}
	return 0, store.Incomplete(s.notices.changed(ctx, notice, err))
}

// purge calls changeRows, once the log refuses the tags' earlier tickets, and then
// deletes the markers. Unless its lock held from before the first delete until after the
// last, a fill may have been built from an entry that was about to go. It then starts
// over, with a longer lock.
func (s *Store) purge(ctx context.Context, tags []string, changeRows func() error) error {
	locked := tags
	if len(locked) > mostLocked {
		locked = []string{everything}
	}
	for restart := range mostRestarts {
		lock, held := tagLock{id: unique(), tags: mapped(locked, hashTag)}, false
		unlock := func(l *purgeLog, now timestamp) {
			held = l.unlock(now, func(other tagLock) bool { return other.id == lock.id })
		}
		_, err := s.changeLog(ctx, func(l *purgeLog, now timestamp) {
			lock.deadline = now.add(lockSteps * s.options.Timeout << restart)
			l.locks = append(l.locks, lock)
		})
		// A full backend can still delete. That does not fence fills, so the purge
		// fails, but it ends stale reads.
		if tookEffect(err) || errors.Is(err, store.ErrFull) {
			rowsErr := changeRows()
			if err = cmp.Or(rowsErr, err); tookEffect(rowsErr) {
				err = cmp.Or(s.backend.delete(ctx, s.markerKeys(tags)), err)
			}
		}
		if err == nil {
			_, err = s.changeLog(ctx, unlock)
		}
		if err != nil {
			// If this fails too, the tags stay locked until the lock expires.
			cleanUp(ctx, func(ctx context.Context) { _, _ = s.changeLog(ctx, unlock) })
		}
		if held || err != nil {
			return err
		}
		changeRows = func() error { return nil }
	}
	return fmt.Errorf("%w: %w", store.ErrUnavailable, errLockLost)
}

// tookEffect reports a call that succeeded, or that only a replica of package
// rediskv failed to confirm. An invalidation goes on after both.
func tookEffect(err error) bool { return err == nil || errors.Is(err, runner.ErrUnconfirmed) }
