package tagevict

import (
	"sync"
	"sync/atomic"
)

// flight is one caller's attempt to get a key, on which the process's other
// callers wait.
//
// Waiting on a flight is not enough to be given its outcome:
//  1. The leader's loader reads a row.
//  2. The row changes, and a purge finishes.
//  3. A second caller arrives and joins the flight.
//  4. The loader returns the old row.
//
// So an outcome says as of when it is known to be current, and only callers
// that began earlier take it. The others go round again. Their next flight
// starts after they began, so they can take whatever that one finds.
type flight struct {
	landed  chan struct{}
	outcome outcome // set before landed is closed

	nested atomic.Bool // a loader is waiting for it
	load   *load       // its running loader; guarded by waitGraph
}

// outcome is what a flight found. The zero outcome is one that nobody takes.
type outcome struct {
	answer
	data []byte // each follower decodes a copy of its own
	asOf moment
}

// moment orders the start of calls against the steps of flights.
type moment uint64

// flights has a cache's flights in progress.
type flights struct {
	clock atomic.Uint64

	mu    sync.Mutex
	byKey map[string]*flight
}

// now returns a moment that is earlier than every later tick.
func (fs *flights) now() moment { return moment(fs.clock.Load()) }

// tick returns a moment that is later than every earlier now.
func (fs *flights) tick() moment { return moment(fs.clock.Add(1)) }

// join returns the flight of key. If it is new, the caller leads it and must
// land it.
func (fs *flights) join(key string) (f *flight, leads bool) {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	if f = fs.byKey[key]; f != nil {
		return f, false
	}
	f = &flight{landed: make(chan struct{})}
	fs.byKey[key] = f
	return f, true
}

func (fs *flights) land(key string, f *flight, o outcome) {
	fs.mu.Lock()
	delete(fs.byKey, key)
	fs.mu.Unlock()
	f.outcome = o
	close(f.landed)
}
