package tagevict

import (
	"fmt"
	"sync"
)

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

// depth counts l and the loads that it is nested in.
func (l *load) depth() (n int) {
	for ; l != nil; l = l.outer {
		n++
	}
	return n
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
