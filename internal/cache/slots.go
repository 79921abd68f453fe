package cache

import (
	"context"
	"time"

	"github.com/tagevict/tagevict/internal/backoff"
)

// slots bounds how many loaders run at once. Each has put an element into the channel,
// whose waiting senders are served in order. A nil one has no bound.
type slots chan struct{}

func newSlots(size int) slots {
	if size == 0 {
		return nil
	}
	return make(slots, size)
}

// slot is one loader's place. The loads nested in that loader, in the same cache, take
// turns to borrow it.
type slot struct {
	cache slots
	from  slots // the cache's, or the lender's lent, or nil for one beyond the bound
	lent  slots // full while it is borrowed
}

func (s slots) newSlot(from slots) *slot { return &slot{cache: s, from: from, lent: newSlots(1)} }

// tryTake returns a slot if one is free, which none is while a caller waits.
func (s slots) tryTake() (taken *slot, ok bool) {
	select {
	case s <- struct{}{}:
		return s.newSlot(s), true
	default:
		return nil, s == nil
	}
}

// takeLast waits for a slot that no caller wants, and reports false if ctx ends first.
func (s slots) takeLast(ctx context.Context) (taken *slot, ok bool) {
	polls := backoff.Policy{First: time.Millisecond, Max: 50 * time.Millisecond}
	for try := 0; ; try++ {
		if taken, ok = s.tryTake(); ok || !polls.Wait(ctx, try) {
			return taken, ok
		}
	}
}

// takeSlot waits for a slot of the cache, or that of a loader which the call is in.
func (c *call) takeSlot(ctx context.Context) (*slot, error) {
	if c.slots == nil || c.bypass { // a transaction must not wait for loaders that may wait for it
		return nil, nil
	}
	var lent slots
	var deadlocked <-chan time.Time
	if lender := c.parent.find(func(l *Load) bool { return l.slot != nil && l.slot.cache == c.slots }); lender != nil {
		lent = lender.slot.lent
	} else if c.parent.holdsSlot() {
		deadlocked = c.deadlockTimer() // the loaders of two caches may be waiting for each other's slots
	}
	select {
	case lent <- struct{}{}: // rather than take a slot from other callers
		return c.slots.newSlot(lent), nil
	default:
	}
	select {
	case lent <- struct{}{}:
		return c.slots.newSlot(lent), nil
	case c.slots <- struct{}{}:
		return c.slots.newSlot(c.slots), nil
	case <-deadlocked:
		return c.slots.newSlot(nil), nil
	case <-c.waitTimeout(ctx):
		return nil, errWaitedTooLong
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

// release frees the slot, after the loads that have borrowed it or wait to. It is their
// last borrower, and never gives it back. It does nothing on nil.
func (s *slot) release() {
	if s == nil || s.from == nil {
		return
	}
	select {
	case s.lent <- struct{}{}:
		<-s.from
	default:
		go func() {
			s.lent <- struct{}{}
			<-s.from
		}()
	}
}
