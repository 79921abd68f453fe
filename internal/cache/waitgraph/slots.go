package waitgraph

import (
	"cmp"
	"container/list"
	"context"
)

// Priority says who is waiting for a load.
type Priority int

const (
	// Background loads get a slot only when no other load wants one. They are
	// never nested in another.
	Background Priority = iota

	// Caller loads get slots in order of arrival.
	Caller

	// Nested loads queue with those of callers. Another loader waits for them,
	// so they are the ones to let in when all slots are stuck.
	Nested
)

// Slots bounds how many loads run at once. A nil *Slots has no bound.
//
// A load that is nested in one of the holders may use that holder's slot. If
// loaders of two caches read each other's, every holder can come to wait for a
// load that is queued behind it. One more is then let in while they are blocked.
//
// A lent slot is itself a Slots of size 1, so that nested loads queue for it.
type Slots struct {
	size    int
	root    *Slots // the cache's Slots: this one, or that which the lent slot comes from
	holders map[*Load]struct{}

	callers, background list.List // of *waiter
}

type waiter struct {
	load     *Load
	pool     *Slots
	place    *list.Element
	priority Priority
	forget   func()
	admitted chan struct{}
}

// NewSlots returns size slots, or nil if size is 0.
func NewSlots(size int) *Slots {
	if size == 0 {
		return nil
	}
	s := &Slots{size: size, holders: map[*Load]struct{}{}}
	s.root = s
	return s
}

// TryTake gives l a slot if one is free, and reports whether l has one.
func (s *Slots) TryTake(l *Load) bool {
	if s == nil {
		return true
	}
	mu.Lock()
	defer mu.Unlock()
	return l.slot != nil || s.nearest(l).take(l) || s.take(l)
}

// Take waits until l has a slot. Its only error is the context's cause.
func (s *Slots) Take(ctx context.Context, l *Load, priority Priority) error {
	if s.TryTake(l) {
		return nil
	}
	mu.Lock()
	pool := s.nearest(l)
	w := &waiter{load: l, priority: priority, admitted: make(chan struct{})}
	w.join(pool)
	pool.admit()
	mu.Unlock()

	select {
	case <-w.admitted:
		return nil
	case <-ctx.Done():
	}
	mu.Lock()
	defer mu.Unlock()
	if l.queued != nil {
		w.leave()
	}
	l.release()
	return context.Cause(ctx)
}

// Release frees the slot of l, if it has one.
func (s *Slots) Release(l *Load) {
	if s == nil {
		return
	}
	mu.Lock()
	defer mu.Unlock()
	l.release()
}

func (l *Load) release() {
	pool := l.slot
	if pool == nil {
		return
	}
	delete(pool.holders, l)
	l.slot = nil
	if l.lent != nil {
		// A nested load that is still running in the slot keeps it, and those that
		// were waiting for it queue where l did.
		for borrower := range l.lent.holders {
			delete(l.lent.holders, borrower)
			pool.holders[borrower], borrower.slot = struct{}{}, pool
		}
		for l.lent.callers.Len() > 0 {
			w := l.lent.callers.Front().Value.(*waiter)
			w.leave()
			w.join(pool)
		}
	}
	pool.admit()
}

// lend returns the slot that l, or the innermost load around it, holds in the same
// cache as s, or nil.
func (l *Load) lend(s *Slots) *Slots {
	for ; l.Active(); l = l.Outer {
		if l.slot != nil && l.slot.root == s.root {
			if l.lent == nil {
				l.lent = &Slots{size: 1, root: s.root, holders: map[*Load]struct{}{}}
			}
			return l.lent
		}
	}
	return nil
}

// nearest returns the slot of a load that l is nested in, or else s.
func (s *Slots) nearest(l *Load) *Slots { return cmp.Or(l.Outer.lend(s), s) }

func (s *Slots) take(l *Load) bool {
	if len(s.holders) >= s.size {
		return false
	}
	s.holders[l], l.slot = struct{}{}, s
	return true
}

func (w *waiter) queue() *list.List {
	if w.priority == Background {
		return &w.pool.background
	}
	return &w.pool.callers
}

func (w *waiter) join(pool *Slots) {
	w.pool, w.forget = pool, w.load.addWait(pool)
	w.place, w.load.queued = w.queue().PushBack(w), w
}

func (w *waiter) leave() {
	w.queue().Remove(w.place)
	w.forget()
	w.load.queued = nil
}

// admitTo ends the wait with a slot of pool, free or not.
func (w *waiter) admitTo(pool *Slots) {
	w.leave()
	pool.holders[w.load], w.load.slot = struct{}{}, pool
	close(w.admitted)
}

// promote notes that the load l waits for w. If l has a slot that would lie idle
// meanwhile, w gets it, as a load nested in l would.
func (w *waiter) promote(l *Load) {
	if w.priority == Caller {
		w.priority = Nested
	}
	if lent := l.lend(w.pool); lent != nil && len(lent.holders) == 0 {
		w.admitTo(lent)
	}
}

// admit lets in the waiters that can run.
func (s *Slots) admit() {
	for place := s.next(); place != nil; place = s.next() {
		place.Value.(*waiter).admitTo(s)
	}
}

// next returns the waiter to let in now, or nil.
func (s *Slots) next() *list.Element {
	first := cmp.Or(s.callers.Front(), s.background.Front())
	if first == nil || len(s.holders) < s.size {
		return first
	}
	if !(visits{}).stuck(s) {
		return nil
	}
	for place := s.callers.Front(); place != nil; place = place.Next() {
		if place.Value.(*waiter).priority == Nested {
			return place
		}
	}
	return first
}

func (s *Slots) stuck(seen visits) bool {
	for holder := range s.holders {
		if !seen.stuck(holder) {
			return false
		}
	}
	return true
}
