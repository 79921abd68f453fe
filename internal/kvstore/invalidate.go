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
)

const (
	// mostClosed is how many tags a purge closes by name. A larger one closes
	// all tags, rather than push every other purge out of the log.
	mostClosed = logSize / 2

	// closureSteps is how many timeouts a closure lasts.
	closureSteps = 4

	mostRestarts = 10
)

var errLapsed = errors.New("the purge log was lost, or the purge taken for dead, again and again")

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

// deleteKeys removes whole records, and so their guards and leases too.
func (s *Store) deleteKeys(ctx context.Context, keys []string) (err error) {
	defer explain(&err, "delete", "key", keys...)
	ctx, span := s.config.Telemetry.Start(ctx, "tagevict.store.delete")
	for batch := range slices.Chunk(keys, perBatch) {
		if err = s.backend.delete(ctx, s.recordKeys(batch)); err != nil {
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
	closed := tags
	if len(tags) > mostClosed {
		closed = []string{everything}
	}
	hashes := slices.Collect(maps.Keys(hashTags(closed)))
	for range mostRestarts {
		p := purger{Store: s, closure: closure{id: unique(), tags: hashes}}
		done, err := p.run(ctx, tags)
		if err != nil {
			// Failing this, the tags stay closed until the closure lapses.
			tidy(ctx, func(ctx context.Context) { _, _ = p.reopen(ctx) })
		}
		if done || err != nil {
			return err
		}
	}
	return fmt.Errorf("%w: %w", tagevict.ErrUnavailable, errLapsed)
}

// purger is one attempt at a purge.
type purger struct {
	*Store
	closure closure
}

// run is done only if its closure stood from before the first delete until
// after the last. Otherwise a fill may have copied a dying entry.
func (p *purger) run(ctx context.Context, tags []string) (done bool, err error) {
	_, err = p.changeLog(ctx, func(l *purgeLog, now moment) {
		p.prolong(now)
		l.closures = append(l.closures, p.closure)
	})
	// A full backend can still delete. That does not fence fills, so the purge
	// fails, but it ends stale reads.
	if err != nil && !errors.Is(err, tagevict.ErrFull) {
		return false, err
	}
	if err = cmp.Or(p.deleteMarkers(ctx, tags), err); err != nil {
		return false, err
	}
	return p.reopen(ctx)
}

func (p *purger) reopen(ctx context.Context) (stood bool, err error) {
	_, err = p.changeLog(ctx, func(l *purgeLog, now moment) { stood = l.reopen(now, p.owns) })
	return stood && err == nil, err
}

func (p *purger) deleteMarkers(ctx context.Context, tags []string) error {
	for batch := range slices.Chunk(tags, perBatch) {
		if err := p.renew(ctx); err != nil {
			return err
		}
		if err := p.backend.delete(ctx, p.markerKeys(batch)); err != nil {
			return err
		}
	}
	return nil
}

// renew prolongs the closure once half of it has run out.
func (p *purger) renew(ctx context.Context) error {
	if p.backend.now().add(closureSteps/2*p.config.Timeout) < p.closure.deadline {
		return nil
	}
	_, err := p.changeLog(ctx, func(l *purgeLog, now moment) {
		p.prolong(now)
		if i := slices.IndexFunc(l.closures, p.owns); i >= 0 {
			l.closures[i] = p.closure
		}
	})
	return err
}

func (p *purger) prolong(now moment) { p.closure.deadline = now.add(closureSteps * p.config.Timeout) }

func (p *purger) owns(c closure) bool { return c.id == p.closure.id }
