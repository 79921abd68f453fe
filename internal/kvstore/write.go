package kvstore

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/limits"
	"github.com/tagevict/tagevict/versioned/kv"
)

// write is an entry that has been checked, on its way to the backend.
type write struct {
	key     string
	entry   entry
	token   token // zero unless the write is fenced
	outcome *tagevict.Write
}

// Write implements tagevict.Store.
func (s *Store) Write(ctx context.Context, req tagevict.WriteRequest) (_ tagevict.WriteResult, err error) {
	ctx, span := s.config.Telemetry.Start(ctx, "tagevict.store.write")
	defer func() { span.End(err) }()
	n, now := len(req.Entries), s.backend.now()
	keys, writes, outcomes := make([]string, n), make([]write, n), make([]tagevict.Write, n)
	for i, e := range req.Entries {
		keys[i], writes[i].outcome = e.Key, &outcomes[i]
		if err := s.prepare(&writes[i], e, now); err != nil {
			explain(&err, "set", "key", e.Key)
			return tagevict.WriteResult{}, err
		}
	}
	defer explain(&err, "set", "key", keys...)
	if err := s.writable(); err != nil {
		return tagevict.WriteResult{}, err
	}
	for from, to := range batches(keys) {
		err := s.writeBatch(ctx, writes[from:to])
		notice := tagevict.Notice{Source: req.Source}
		for _, w := range writes[from:to] {
			if w.outcome.Stored || err != nil {
				notice.Keys = append(notice.Keys, w.key)
			}
		}
		if len(notice.Keys) > 0 {
			err = s.notices.changed(ctx, notice, err)
		}
		if err != nil {
			return tagevict.WriteResult{Writes: outcomes}, err
		}
	}
	return tagevict.WriteResult{Writes: outcomes}, nil
}

func (s *Store) prepare(w *write, e tagevict.Entry, now timestamp) error {
	tags, badTags := limits.EntryTags(e.Tags)
	ttl, badTTL := limits.TTL(e.TTL, limits.CapTTL(s.config.DefaultTTL, e.MaxTTL))
	err := cmp.Or(limits.Keys(e.Key), badTags, badTTL,
		limits.Value(len(e.Value), s.config.MaxValueBytes), limits.NotNegative("grace", e.Grace))
	if err != nil {
		return err
	}
	w.key, w.outcome.TTL = e.Key, ttl
	w.entry = entry{
		absent: e.Absent, fresh: now.add(ttl), end: now.add(ttl).add(e.Grace),
		tags: slices.Insert(tags, 0, everything), value: e.Value,
	}
	if e.Ticket == (tagevict.Ticket{}) {
		return nil
	}
	if e.Ticket.Key != e.Key {
		return fmt.Errorf("%w: the ticket is for %s", tagevict.ErrInvalid, limits.Quote(e.Ticket.Key))
	}
	w.token, err = parseTicket(e.Ticket)
	return err
}

// writeBatch stores writes whose keys differ.
func (s *Store) writeBatch(ctx context.Context, writes []write) error {
	ends := map[string]timestamp{}
	for _, w := range writes {
		for _, tag := range w.entry.tags {
			ends[tag] = max(ends[tag], w.entry.end)
		}
	}
	stamps, err := s.ensureMarkers(ctx, ends)
	if err != nil {
		return err
	}
	var plain, fenced []write
	for _, w := range writes {
		for _, tag := range w.entry.tags {
			w.entry.stamps = append(w.entry.stamps, stamps[tag])
		}
		if w.token == (token{}) {
			plain = append(plain, w)
		} else {
			fenced = append(fenced, w)
		}
	}
	if err := s.overwrite(ctx, plain); err != nil {
		return err
	}
	return s.fill(ctx, fenced)
}

// overwrite replaces whole rows, which ends their leases and tickets.
func (s *Store) overwrite(ctx context.Context, writes []write) error {
	items, now := make([]kv.Item, len(writes)), s.backend.now()
	for i, w := range writes {
		items[i] = row{guard: unique(), entry: &w.entry}.item(s.names.Row(w.key), now)
	}
	if err := s.backend.set(ctx, items); err != nil {
		return err
	}
	for _, w := range writes {
		w.outcome.Stored = true
	}
	return nil
}

// fill stores the writes that the fence admits. They must have their stamps
// already: see the package comment.
func (s *Store) fill(ctx context.Context, writes []write) error {
	if len(writes) == 0 {
		return nil
	}
	l, _, err := s.readLog(ctx)
	if err != nil {
		return err
	}
	keys, stored := make([]string, len(writes)), make([]bool, len(writes))
	for i, w := range writes {
		keys[i] = w.key
	}
	err = s.update(ctx, keys, false, func(i int, r *row, now timestamp) bool {
		t, e := writes[i].token, &writes[i].entry
		holds := t.holds(r, now)
		stored[i] = r.guard == t.guard && (holds || t.holder == 0) && l.admits(t.logID, s.since(t), e.tags)
		switch {
		case stored[i]:
			*r = row{guard: unique(), entry: e}
		case holds:
			r.holder, r.leaseEnd = 0, 0
		}
		return stored[i] || holds
	})
	if err != nil {
		return err
	}
	for i, w := range writes {
		w.outcome.Stored = stored[i]
	}
	return nil
}

// since returns the log time after which a purge refuses the token. The clock
// can only make it earlier.
func (s *Store) since(t token) timestamp {
	if s.config.HoldOff == 0 {
		return t.last
	}
	return min(t.last, t.taken-timestamp(0).add(s.config.HoldOff))
}

// Expire gives a fresh entry a new TTL, and keeps its grace.
func (s *Store) Expire(ctx context.Context, key string, ttl time.Duration) (found bool, err error) {
	defer explain(&err, "expire", "key", key)
	ttl, err = limits.TTL(ttl, s.config.DefaultTTL)
	if err = cmp.Or(s.writable(), limits.Keys(key), err); err != nil {
		return false, err
	}
	var failure error
	err = s.update(ctx, []string{key}, true, func(_ int, r *row, now timestamp) bool {
		e := r.entry
		if found = e != nil && e.fresh > now && !e.absent; !found {
			return false
		}
		e.fresh, e.end = now.add(ttl), now.add(ttl).add(e.end.since(e.fresh))
		ends := make(map[string]timestamp, len(e.tags))
		for _, tag := range e.tags {
			ends[tag] = e.end
		}
		// The entry keeps its old stamps, so a purge meanwhile still kills it.
		_, failure = s.ensureMarkers(ctx, ends)
		return failure == nil
	})
	if err = cmp.Or(err, failure); found || err != nil {
		err = s.notices.changed(ctx, tagevict.Notice{Keys: []string{key}}, err)
	}
	return found && err == nil, err
}
