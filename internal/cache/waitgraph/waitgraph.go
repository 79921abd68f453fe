// Package waitgraph records what loaders wait for, so that nested loads never
// deadlock within a process. A load waits for another load of the key that it
// reads, or for a slot of a cache that limits its loaders.
package waitgraph

import (
	"errors"
	"sync"
	"sync/atomic"
)

// mu guards the whole graph. It is global because a cycle can pass through
// several caches. A load that is neither nested nor limited never takes it.
var mu sync.Mutex

// node is something that a load can wait for.
type node interface {
	// stuck reports whether the node waits for itself, or for one that does.
	stuck(seen visits) bool
}

// visits has the result for each node that a search has reached.
type visits map[node]bool

// stuck takes a node for stuck if the search comes back to it.
func (v visits) stuck(n node) bool {
	if _, ok := v[n]; !ok {
		v[n] = true
		v[n] = n.stuck(v)
	}
	return v[n]
}

// Load is one call of a loader, from before it has a slot until it returns.
type Load struct {
	// Outer is the load whose loader made the call, or nil.
	Outer *Load

	finished atomic.Bool
	waits    map[node]int // its own and those of the loads nested in it
	queued   *Slots       // where it waits for a slot
	slot     *Slots       // where it holds one
	lent     *Slots       // its slot, as the loads nested in it see it
}

// Finish notes that the loader has returned.
func (l *Load) Finish() { l.finished.Store(true) }

// Active reports whether l is a load that has not finished.
func (l *Load) Active() bool { return l != nil && !l.finished.Load() }

// The reasons for which Await refuses.
var (
	ErrCycle  = errors.New("the other load waits for this one")
	ErrQueued = errors.New("the other load waits for a slot that this one keeps from it")
)

// Await records that l waits for other, until done is called. It refuses if
// other depends on l in turn.
func (l *Load) Await(other *Load) (done func(), err error) {
	mu.Lock()
	defer mu.Unlock()
	forget := l.addWait(other)
	stuck := visits{}.stuck(other)
	switch {
	case other.queued != nil && (stuck || l.holderOf(other.queued) != nil):
		err = ErrQueued
	case stuck:
		err = ErrCycle
	default:
		return func() {
			mu.Lock()
			defer mu.Unlock()
			forget()
		}, nil
	}
	forget()
	return nil, err
}

// addWait records that l, and so the loads around it, wait for n.
func (l *Load) addWait(n node) (forget func()) {
	var blocked []*Load
	for ; l.Active(); l = l.Outer {
		if l.waits == nil {
			l.waits = map[node]int{}
		}
		l.waits[n]++
		blocked = append(blocked, l)
	}
	return func() {
		for _, l := range blocked {
			if l.waits[n]--; l.waits[n] == 0 {
				delete(l.waits, n)
			}
		}
	}
}

func (l *Load) stuck(seen visits) bool {
	if !l.Active() {
		return false
	}
	for n := range l.waits {
		if seen.stuck(n) {
			return true
		}
	}
	return false
}
