package waitgraph

import (
	"cmp"
	"container/list"
	"context"
)

// Priority says who is waiting for a load.
type Priority int

const (
	// Background loads get a slot only when no other load wants one.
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
type Slots struct {
	size    int
	cache   *Slots // itself, or the Slots of which this is one lent slot
	holders map[*Load]struct{}

	callers, background list.List // of *waiter
}

type waiter struct {
	load     *Load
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
	s.cache = s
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
	w := &waiter{l, priority, l.addWait(pool), make(chan struct{})}
	place := pool.queue(w).PushBack(w)
	l.queued = pool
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
		pool.dequeue(place)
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
	if pool := l.slot; pool != nil {
		delete(pool.holders, l)
		l.slot = nil
		pool.admit()
	}
}

// holderOf returns the innermost of l and the loads around it that holds a slot
// of the same cache as s, or nil.
func (l *Load) holderOf(s *Slots) *Load {
	for ; l.Active(); l = l.Outer {
		if l.slot != nil && l.slot.cache == s.cache {
			return l
		}
	}
	return nil
}

// nearest returns the slot of a load that l is nested in, or else s.
func (s *Slots) nearest(l *Load) *Slots {
	holder := l.Outer.holderOf(s)
	if holder == nil {
		return s
	}
	if holder.lent == nil {
		holder.lent = &Slots{size: 1, cache: s, holders: map[*Load]struct{}{}}
	}
	return holder.lent
}

func (s *Slots) take(l *Load) bool {
	if len(s.holders) >= s.size {
		return false
	}
	s.holders[l], l.slot = struct{}{}, s
	return true
}

func (s *Slots) queue(w *waiter) *list.List {
	if w.priority == Background {
		return &s.background
	}
	return &s.callers
}

func (s *Slots) dequeue(place *list.Element) *waiter {
	w := place.Value.(*waiter)
	s.queue(w).Remove(place)
	w.forget()
	w.load.queued = nil
	return w
}

// admit lets in the waiters that can run.
func (s *Slots) admit() {
	for place := s.next(); place != nil; place = s.next() {
		w := s.dequeue(place)
		s.holders[w.load], w.load.slot = struct{}{}, s
		close(w.admitted)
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
