package cache

import (
	"context"
	"hash/maphash"
	"slices"
	"sync"
	"time"

	"github.com/tagevict/tagevict/internal/store"
)

const (
	// A miss is remembered for missMemory, and for at least maxMissedKeys other keys' misses.
	missMemory    = time.Minute
	maxMissedKeys = 1 << 14
	maxKeyMisses  = 32

	// missRenewal is the age at which a miss gives way to a new one. Otherwise one
	// Get that no Set followed would keep a busy key out of the cache for a minute.
	missRenewal = 10 * time.Second
)

var missSeed = maphash.MakeSeed()

// recentMisses fences Set with the ticket of an earlier Get. It cannot be sure which miss a
// Set belongs to, so it gives out the oldest ticket until each has had its Set. Only one with
// the same context counts for that: a writer's must not leave a reader's without a fence.
type recentMisses struct {
	mu         sync.Mutex
	new, older map[uint64][]openMiss // by a hash of the key, oldest first
}

type openMiss struct {
	moment store.Moment
	at     time.Time
	done   <-chan struct{} // that of its context
}

// edit changes the misses of storeKey that are younger than maxAge.
func (r *recentMisses) edit(storeKey string, maxAge time.Duration, change func([]openMiss) []openMiss) {
	id := maphash.String(missSeed, storeKey)
	r.mu.Lock()
	defer r.mu.Unlock()
	open := append(r.new[id], r.older[id]...) // one is empty
	delete(r.new, id)
	delete(r.older, id)
	if open = change(slices.DeleteFunc(open, func(m openMiss) bool { return time.Since(m.at) >= maxAge })); len(open) == 0 {
		return
	}
	if r.new == nil || len(r.new) == maxMissedKeys {
		r.new, r.older = map[uint64][]openMiss{}, r.new
	}
	r.new[id] = open
}

func (r *recentMisses) add(ctx context.Context, storeKey string, moment store.Moment) {
	r.edit(storeKey, missRenewal, func(open []openMiss) []openMiss {
		if len(open) < maxKeyMisses {
			return append(open, openMiss{moment, time.Now(), ctx.Done()})
		}
		// The last one stands for the rest too, so no Set ends it.
		open[len(open)-1].at, open[len(open)-1].done = time.Now(), make(chan struct{})
		return open
	})
}

// take returns the ticket for a Set of storeKey, which has no Moment if the Get failed.
func (r *recentMisses) take(ctx context.Context, storeKey string) (ticket store.Ticket, missed bool) {
	r.edit(storeKey, missMemory, func(open []openMiss) []openMiss {
		for i, m := range slices.Backward(open) {
			if ticket, missed = (store.Ticket{Key: storeKey, Moment: open[0].moment}), true; m.done == ctx.Done() {
				return slices.Delete(open, i, i+1)
			}
		}
		return open
	})
	return ticket, missed
}
