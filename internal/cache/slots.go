package cache

import (
	"context"
	"sync"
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
	cache  slots
	from   slots // the cache's, or the lender's lent, or nil for one beyond the bound
	lender *slot
	lent   slots

	mu    sync.Mutex
	users int // the loader, and the loads that have borrowed it or wait to
}

func (s slots) newSlot(from slots, lender *slot) *slot {
	return &slot{cache: s, from: from, lender: lender, lent: newSlots(1), users: 1}
}

// tryTake returns a slot if one is free, which none is while a caller waits.
func (s slots) tryTake() (taken *slot, ok bool) {
	select {
	case s <- struct{}{}:
		return s.newSlot(s, nil), true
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
	var lender *slot
	var lent slots
	var patience <-chan time.Time
	for l := c.outer.loading(); l != nil && lender == nil; l = l.outer {
		if l.slot != nil && l.slot.cache == c.slots && l.slot.use(1) > 0 {
			lender, lent = l.slot, l.slot.lent
		}
	}
	if lender == nil && c.outer.loading().holdsSlot() {
		patience = c.patience() // the loaders of two caches may be waiting for each other's slots
	}
	select {
	case lent <- struct{}{}:
		return c.slots.newSlot(lent, lender), nil
	default:
	}
	var taken *slot
	var err error
	select {
	case lent <- struct{}{}:
		return c.slots.newSlot(lent, lender), nil
	case c.slots <- struct{}{}:
		taken = c.slots.newSlot(c.slots, nil)
	case <-patience:
		taken = c.slots.newSlot(nil, nil)
	case <-c.waitLimit(ctx):
		err = errWaitedTooLong
	case <-ctx.Done():
		err = ctx.Err()
	}
	lender.release()
	return taken, err
}

// use adds users to a slot that still has some, and returns their number.
func (s *slot) use(more int) int {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.users > 0 {
		s.users += more
	}
	return s.users
}

// release frees the slot once its last user has left. It does nothing on nil.
func (s *slot) release() {
	if s != nil && s.use(-1) == 0 && s.from != nil {
		<-s.from
		s.lender.release()
	}
}
