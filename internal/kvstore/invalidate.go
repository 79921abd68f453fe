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

	// lockSteps is how many timeouts a lock lasts.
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
	p := purger{Store: s, tags: tags}
	err := p.purge(ctx, func() error { return p.delete(ctx, s.rowKeys(change.Keys)) })
	notice := store.Notice{Keys: change.Keys, Tags: change.Tags, All: change.All}
	return 0, store.Incomplete(s.notices.changed(ctx, notice, err))
}

// purger is one purge of some tags.
type purger struct {
	*Store
	tags []string
	lock tagLock
}

// purge calls changeRows, once the log refuses the tags' earlier tickets, and then
// deletes the markers. It starts over unless its lock held from before the first
// delete until after the last, since a fill may have been built from an entry that was
// about to go.
func (p *purger) purge(ctx context.Context, changeRows func() error) error {
	locked := p.tags
	if len(locked) > mostLocked {
		locked = []string{everything}
	}
	for range mostRestarts {
		p.lock = tagLock{id: unique(), tags: mapped(locked, hashTag)}
		held, err := p.attempt(ctx, changeRows)
		if err != nil {
			// If this fails too, the tags stay locked until the lock expires.
			cleanUp(ctx, func(ctx context.Context) { _, _ = p.unlock(ctx) })
		}
		if held || err != nil {
			return err
		}
		changeRows = func() error { return nil }
	}
	return fmt.Errorf("%w: %w", store.ErrUnavailable, errLockLost)
}

func (p *purger) attempt(ctx context.Context, changeRows func() error) (held bool, err error) {
	_, err = p.changeLog(ctx, func(l *purgeLog, now timestamp) {
		p.prolong(now)
		l.locks = append(l.locks, p.lock)
	})
	// A full backend can still delete. That does not fence fills, so the purge
	// fails, but it ends stale reads.
	if !tookEffect(err) && !errors.Is(err, store.ErrFull) {
		return false, err
	}
	rowsErr := changeRows()
	if !tookEffect(rowsErr) {
		return false, rowsErr
	}
	if err = cmp.Or(p.delete(ctx, p.markerKeys(p.tags)), rowsErr, err); err != nil {
		return false, err
	}
	return p.unlock(ctx)
}

func (p *purger) unlock(ctx context.Context) (held bool, err error) {
	_, err = p.changeLog(ctx, func(l *purgeLog, now timestamp) { held = l.unlock(now, p.owns) })
	return held && err == nil, err
}

// delete removes keys of the backend, and keeps the lock meanwhile.
func (p *purger) delete(ctx context.Context, keys []string) (err error) {
	for batch := range slices.Chunk(keys, perBatch) {
		renewErr := p.renew(ctx)
		if !tookEffect(renewErr) {
			return renewErr
		}
		deleteErr := p.backend.delete(ctx, batch)
		if !tookEffect(deleteErr) {
			return deleteErr
		}
		err = cmp.Or(err, renewErr, deleteErr)
	}
	return err
}

// tookEffect reports a call that succeeded, or that only a replica of package
// rediskv failed to confirm. An invalidation goes on after both.
func tookEffect(err error) bool { return err == nil || errors.Is(err, runner.ErrUnconfirmed) }

// renew prolongs the lock once half of it has run out.
func (p *purger) renew(ctx context.Context) error {
	if p.backend.now().add(lockSteps/2*p.options.Timeout) < p.lock.deadline {
		return nil
	}
	_, err := p.changeLog(ctx, func(l *purgeLog, now timestamp) {
		p.prolong(now)
		if i := slices.IndexFunc(l.locks, p.owns); i >= 0 {
			l.locks[i] = p.lock
		}
	})
	return err
}

func (p *purger) prolong(now timestamp) { p.lock.deadline = now.add(lockSteps * p.options.Timeout) }

func (p *purger) owns(c tagLock) bool { return c.id == p.lock.id }
