package kvstore

import (
	"context"
	"slices"

	"github.com/tagevict/tagevict/internal/store"
)

// write is an entry on its way to the backend.
type write struct {
	*store.Entry
	entry   *entry
	guard   uint64         // the row's before the ticket was checked
	refusal store.Verdict  // the log's, or Unknown if it has no objection
	verdict *store.Verdict // the caller's
}

func (w *write) key() string  { return w.Key }
func (w *write) fenced() bool { return w.Ticket != store.Ticket{} }

// Write implements store.Backend.
func (s *Store) Write(ctx context.Context, entries []store.Entry) ([]store.Verdict, error) {
	now := s.backend.now()
	writes, verdicts := make([]*write, len(entries)), make([]store.Verdict, len(entries))
	for i := range entries {
		e := &entries[i]
		writes[i] = &write{Entry: e, verdict: &verdicts[i], entry: &entry{
			absent: e.Absent, shape: e.Shape, written: now, fresh: now.add(e.TTL), end: now.add(e.TTL).add(e.Grace),
			tags: slices.Concat([]string{everything}, e.Tags), value: e.Value,
		}}
	}
	for from, to := range batches(mapped(writes, (*write).key)) {
		if err := s.writeBatch(ctx, writes[from:to]); err != nil {
			return verdicts, err
		}
	}
	return verdicts, nil
}

// writeBatch stores writes whose keys differ. The package comment names its steps.
func (s *Store) writeBatch(ctx context.Context, writes []*write) error {
	if err := s.stamp(ctx, mapped(writes, func(w *write) *entry { return w.entry })); err != nil {
		return err
	}
	if err := s.checkTickets(ctx, filtered(writes, (*write).fenced)); err != nil {
		return err
	}
	changes := filtered(writes, func(w *write) bool { return !w.Fill && w.refusal == store.Unknown })
	if len(changes) == 0 {
		return s.putRows(ctx, writes)
	}
	notice := store.Notice{Keys: mapped(changes, (*write).key)}
	err := s.purge(ctx, mapped(notice.Keys, store.KeyTag), func() error { return s.putRows(ctx, writes) })
	return s.notices.changed(ctx, notice, err)
}

func filtered(writes []*write, keep func(*write) bool) []*write {
	return slices.DeleteFunc(slices.Clone(writes), func(w *write) bool { return !keep(w) })
}

// checkTickets notes the guard of each write, and then what the log says to its ticket.
func (s *Store) checkTickets(ctx context.Context, writes []*write) error {
	if len(writes) == 0 {
		return nil
	}
	err := s.updateRows(ctx, mapped(writes, (*write).key), func(i int, r *row, now timestamp) bool {
		writes[i].guard = r.guard
		// A row that may be gone before the write is done is stored anew.
		if r.entry != nil && r.entry.end <= now {
			r.entry = nil
		}
		return r.entry == nil && r.leaseEnd <= now
	})
	if err != nil {
		return err
	}
	l, err := s.readLog(ctx)
	if err != nil {
		return err
	}
	for _, w := range writes {
		w.refusal = l.refusal(w.Ticket, w.entry.tags, s.options.HoldOff)
	}
	return nil
}

// putRows stores the entries that the fence admits, and ends the leases of fills.
func (s *Store) putRows(ctx context.Context, writes []*write) error {
	verdicts := make([]store.Verdict, len(writes))
	err := s.updateRows(ctx, mapped(writes, (*write).key), func(i int, r *row, _ timestamp) bool {
		w := writes[i]
		if verdicts[i] = w.refusal; w.fenced() && w.refusal == store.Unknown && r.guard != w.guard {
			verdicts[i] = store.KeyChanged
		}
		if verdicts[i] != store.Unknown {
			leased := r.leaseEnd != 0
			r.leaseEnd = 0
			return w.Fill && leased
		}
		if verdicts[i], r.entry, r.leaseEnd = store.Stored, w.entry, 0; !w.Fill {
			r.guard = unique()
		}
		return true
	})
	if err != nil {
		return err
	}
	for i, w := range writes {
		*w.verdict = verdicts[i]
	}
	return nil
}
