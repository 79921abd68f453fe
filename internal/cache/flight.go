package cache

import (
	"sync"
	"sync/atomic"
)

// flight is one caller's attempt to get a key, as in singleflight. That caller is
// its leader. The process's other callers for the key follow it: they wait until
// it is finished.
//
// Following a flight is not enough to be given its outcome:
//  1. The leader's loader reads a row.
//  2. The row changes, and a purge finishes.
//  3. A second caller arrives and joins the flight.
//  4. The loader returns the old row.
//
// So an outcome says as of when it is known to be current, and only callers
// that began earlier take it. The others try again. Their next flight starts
// after they began, so they can take whatever that one finds.
type flight struct {
	running  atomic.Bool   // its leader has a slot, and is past all waiting
	refresh  bool          // no caller is its leader
	followed chan struct{} // unless it is nil, the first follower closes it

	// A flight without followers has neither of these.
	finished chan struct{}
	outcome  *outcome // set before finished is closed
}

// outcome is what a flight found. No follower takes the zero outcome.
type outcome struct {
	answer
	data []byte // each follower decodes a copy of its own
	asOf sequence
}

// sequence is a reading of a logical clock, which orders the start of calls
// against the steps of flights.
type sequence uint64

// flights has a cache's flights in progress.
type flights struct {
	clock     atomic.Uint64
	refreshes atomic.Int64 // those that are waiting or running

	mu       sync.Mutex
	byKey    map[string]*flight
	refusals map[string]refusal
}

func newFlights() flights {
	return flights{byKey: map[string]*flight{}, refusals: map[string]refusal{}}
}

// now returns a reading that is less than every later tick.
func (fs *flights) now() sequence { return sequence(fs.clock.Load()) }

// tick returns a reading that is greater than every earlier now.
func (fs *flights) tick() sequence { return sequence(fs.clock.Add(1)) }

// join returns the flight of key, and whether the caller leads it and must finish it.
// A new flight takes the place of one that the caller will not follow.
func (fs *flights) join(key string, follows func(*flight) bool) (f *flight, leads bool) {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	if f = fs.byKey[key]; f == nil || !follows(f) {
		f = &flight{}
		fs.byKey[key] = f
		return f, true
	}
	if f.finished == nil {
		f.finished, f.outcome = make(chan struct{}), new(outcome)
		if f.followed != nil {
			close(f.followed)
		}
	}
	return f, false
}

// beginRefresh returns those of the stale items that have no flight, and for each a new item
// that leads one. If there are any, Cache.endRefresh must follow.
func (fs *flights) beginRefresh(items []*item, limit int64) (old, fresh []*item) {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	for _, k := range items {
		if fs.refreshes.Load() < limit && fs.byKey[k.key] == nil {
			f := &flight{refresh: true}
			fs.byKey[k.key] = f
			old, fresh = append(old, k), append(fresh, &item{key: k.key, storeKey: k.storeKey, claim: claim{leads: f}})
		}
	}
	if len(old) > 0 {
		fs.refreshes.Add(1)
	}
	return old, fresh
}

func (fs *flights) finish(key string, f *flight, o outcome) {
	fs.mu.Lock()
	if fs.byKey[key] == f {
		delete(fs.byKey, key)
	}
	fs.mu.Unlock()
	if f.finished != nil {
		*f.outcome = o
		close(f.finished)
	}
}
