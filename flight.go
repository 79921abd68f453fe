package tagevict

import (
	"fmt"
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
	asOf sequence
}

// sequence orders the start of calls against the steps of flights.
type sequence uint64

// flights has a cache's flights in progress.
type flights struct {
	clock atomic.Uint64

	mu    sync.Mutex
	byKey map[string]*flight
}

// now returns a sequence that is earlier than every later tick.
func (fs *flights) now() sequence { return sequence(fs.clock.Load()) }

// tick returns a sequence that is later than every earlier now.
func (fs *flights) tick() sequence { return sequence(fs.clock.Add(1)) }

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

var errOwnKey = fmt.Errorf("%w: a loader asks for its own key, directly or through other loaders", ErrInvalid)

// includes reports whether l, or a load that waits for it, is loading storeKey.
func (l *load) includes(store any, storeKey string) bool {
	for ; l != nil && !l.returned.Load(); l = l.outer {
		if _, ok := l.keys[storeKey]; ok && l.store == store {
			return true
		}
	}
	return false
}

// waitGraph guards the record of which loads wait for which flights. It is
// global because a cycle can pass through several caches.
var waitGraph sync.Mutex

// carry records that f cannot land until l returns.
func (f *flight) carry(l *load) {
	waitGraph.Lock()
	defer waitGraph.Unlock()
	f.load = l
}

// await records that l and the loads around it wait for f, until done is
// called. It refuses if f is itself waiting for l.
func (l *load) await(f *flight) (done func(), ok bool) {
	waitGraph.Lock()
	defer waitGraph.Unlock()
	var blocked []*load
	for ; l != nil && !l.returned.Load(); l = l.outer {
		if f.needs(l, map[*flight]bool{}) {
			return nil, false
		}
		blocked = append(blocked, l)
	}
	for _, l := range blocked {
		if l.waits == nil {
			l.waits = map[*flight]int{}
		}
		l.waits[f]++
	}
	return func() {
		waitGraph.Lock()
		defer waitGraph.Unlock()
		for _, l := range blocked {
			if l.waits[f]--; l.waits[f] == 0 {
				delete(l.waits, f)
			}
		}
	}, true
}

func (f *flight) needs(l *load, seen map[*flight]bool) bool {
	if f.load == nil || f.load.returned.Load() || seen[f] {
		return false
	}
	if f.load == l {
		return true
	}
	seen[f] = true
	for next := range f.load.waits {
		if next.needs(l, seen) {
			return true
		}
	}
	return false
}
