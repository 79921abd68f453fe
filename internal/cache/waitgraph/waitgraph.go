// Package waitgraph records what loaders wait for, so that nested loads never
// deadlock within a process. A load waits for another load of the key that it
// reads, or for a slot of a cache that limits its loaders.
package waitgraph

import (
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
	queued   *waiter      // its place in the queue for a slot
	slot     *Slots       // where it holds one
	lent     *Slots       // its slot, as the loads nested in it see it
}

// Finish notes that the loader has returned.
func (l *Load) Finish() { l.finished.Store(true) }

// Active reports whether l is a load that has not finished.
func (l *Load) Active() bool { return l != nil && !l.finished.Load() }

// Await records that l waits for other, until done is called. It refuses if
// other is itself waiting for l, through the keys that their loaders read.
func (l *Load) Await(other *Load) (done func(), ok bool) {
	mu.Lock()
	defer mu.Unlock()
	if other.dependsOn(l, map[*Load]bool{}) {
		return nil, false
	}
	forget := l.addWait(other)
	if other.queued != nil {
		other.queued.promote(l)
	}
	// The wait may also close a cycle through slots, which then have to give.
	if seen := (visits{}); seen.stuck(other) {
		for n := range seen {
			if pool, ok := n.(*Slots); ok {
				pool.admit()
			}
		}
	}
	return func() {
		mu.Lock()
		defer mu.Unlock()
		forget()
	}, true
}

// dependsOn reports whether l needs waiter, or a load around it, to finish,
// whatever becomes of the slots.
func (l *Load) dependsOn(waiter *Load, seen map[*Load]bool) bool {
	if !l.Active() || seen[l] {
		return false
	}
	seen[l] = true
	for around := waiter; around.Active(); around = around.Outer {
		if around == l {
			return true
		}
	}
	for n := range l.waits {
		if next, ok := n.(*Load); ok && next.dependsOn(waiter, seen) {
			return true
		}
	}
	return false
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
