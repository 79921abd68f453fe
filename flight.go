package tagevict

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
	leader *load
	nested atomic.Bool // a loader is waiting for it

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
	clock atomic.Uint64

	mu        sync.Mutex
	byKey     map[string]*flight
	refreshes map[string]struct{} // keys whose refresh has yet to start its flight
}

// now returns a reading that is less than every later tick.
func (fs *flights) now() sequence { return sequence(fs.clock.Load()) }

// tick returns a reading that is greater than every earlier now.
func (fs *flights) tick() sequence { return sequence(fs.clock.Add(1)) }

// join returns the flight of key. If there was none, l leads it and must finish it.
func (fs *flights) join(key string, l *load) *flight {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	f := fs.byKey[key]
	if f == nil {
		f = &flight{leader: l}
		fs.byKey[key] = f
	} else if f.finished == nil {
		f.finished, f.outcome = make(chan struct{}), new(outcome)
	}
	return f
}

func (fs *flights) finish(key string, f *flight, o outcome) {
	fs.mu.Lock()
	delete(fs.byKey, key)
	fs.mu.Unlock()
	if f.finished != nil {
		*f.outcome = o
		close(f.finished)
	}
}

// claimRefresh reports whether key needs a refresh, as no one is getting it. If so,
// no other refresh can claim it until unclaimRefresh.
func (fs *flights) claimRefresh(key string) bool {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	if _, claimed := fs.refreshes[key]; claimed || fs.byKey[key] != nil {
		return false
	}
	fs.refreshes[key] = struct{}{}
	return true
}

func (fs *flights) unclaimRefresh(key string) {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	delete(fs.refreshes, key)
}
