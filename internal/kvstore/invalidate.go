package kvstore

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/limits"
	"github.com/tagevict/tagevict/internal/redis/runner"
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

// Invalidate implements tagevict.Store. It counts nothing.
func (s *Store) Invalidate(ctx context.Context, req tagevict.InvalidateRequest) (result tagevict.InvalidateResult, err error) {
	if err := cmp.Or(s.writable(), limits.Keys(req.Keys...), limits.Tags(req.Tags...)); err != nil {
		return result, fmt.Errorf("invalidate: %w", err)
	}
	if req.All {
		err = s.announcePurge(ctx, "tagevict.store.clear", []string{everything}, tagevict.Notice{All: true})
		explain(&err, "clear", "namespace", s.config.Namespace)
		return result, err
	}
	if len(req.Keys) > 0 {
		err = s.deleteKeys(ctx, limits.Distinct(req.Keys))
	}
	if tags := limits.Distinct(req.Tags); len(tags) > 0 {
		purgeErr := s.announcePurge(ctx, "tagevict.store.purge", tags, tagevict.Notice{Tags: tags})
		explain(&purgeErr, "purge", "tag", tags...)
		err = errors.Join(err, purgeErr)
	}
	return result, err
}

// deleteKeys removes whole rows, and so their guards and leases too.
func (s *Store) deleteKeys(ctx context.Context, keys []string) (err error) {
	defer explain(&err, "delete", "key", keys...)
	ctx, span := s.config.Telemetry.Start(ctx, "tagevict.store.delete")
	for batch := range slices.Chunk(keys, perBatch) {
		failure := s.backend.delete(ctx, s.rowKeys(batch))
		if err = cmp.Or(failure, err); !tookEffect(failure) {
			break
		}
	}
	if err = s.notices.changed(ctx, tagevict.Notice{Keys: keys}, err); err != nil {
		err = fmt.Errorf("%w: %w", tagevict.ErrIncomplete, err)
	}
	span.End(err)
	return err
}

func (s *Store) announcePurge(ctx context.Context, spanName string, tags []string, notice tagevict.Notice) error {
	ctx, span := s.config.Telemetry.Start(ctx, spanName)
	err := s.notices.changed(ctx, notice, s.purge(ctx, tags))
	if err == nil {
		s.purges.Add(ctx, 1)
	} else {
		err = fmt.Errorf("%w: %w", tagevict.ErrIncomplete, err)
	}
	span.End(err)
	return err
}

func (s *Store) purge(ctx context.Context, tags []string) error {
	locked := tags
	if len(tags) > mostLocked {
		locked = []string{everything}
	}
	hashes := slices.Collect(maps.Keys(hashTags(locked)))
	for range mostRestarts {
		p := purger{Store: s, lock: tagLock{id: unique(), tags: hashes}}
		done, err := p.run(ctx, tags)
		if err != nil {
			// If this fails too, the tags stay locked until the lock expires.
			cleanUp(ctx, func(ctx context.Context) { _, _ = p.unlock(ctx) })
		}
		if done || err != nil {
			return err
		}
	}
	return fmt.Errorf("%w: %w", tagevict.ErrUnavailable, errLockLost)
}

// purger is one attempt at a purge.
type purger struct {
	*Store
	lock tagLock
}

// run is done only if its lock held from before the first delete until
// after the last. Otherwise a fill may have been built from an entry that was about to go.
func (p *purger) run(ctx context.Context, tags []string) (done bool, err error) {
	_, err = p.changeLog(ctx, func(l *purgeLog, now timestamp) {
		p.prolong(now)
		l.locks = append(l.locks, p.lock)
	})
	// A full backend can still delete. That does not fence fills, so the purge
	// fails, but it ends stale reads.
	if !tookEffect(err) && !errors.Is(err, tagevict.ErrFull) {
		return false, err
	}
	if err = cmp.Or(p.deleteMarkers(ctx, tags), err); err != nil {
		return false, err
	}
	return p.unlock(ctx)
}

func (p *purger) unlock(ctx context.Context) (held bool, err error) {
	_, err = p.changeLog(ctx, func(l *purgeLog, now timestamp) { held = l.unlock(now, p.owns) })
	return held && err == nil, err
}

func (p *purger) deleteMarkers(ctx context.Context, tags []string) (err error) {
	for batch := range slices.Chunk(tags, perBatch) {
		renewErr := p.renew(ctx)
		if !tookEffect(renewErr) {
			return renewErr
		}
		deleteErr := p.backend.delete(ctx, p.markerKeys(batch))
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
	if p.backend.now().add(lockSteps/2*p.config.Timeout) < p.lock.deadline {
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

func (p *purger) prolong(now timestamp) { p.lock.deadline = now.add(lockSteps * p.config.Timeout) }

func (p *purger) owns(c tagLock) bool { return c.id == p.lock.id }
