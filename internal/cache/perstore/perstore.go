// Package perstore holds what the caches of one store share, so that they learn
// of its faults together. The Store interface has no place for that, so it is
// kept here, by the store's identity, for as long as one of them is open.
package perstore

import (
	"reflect"
	"sync"

	"github.com/tagevict/tagevict/internal/cache/breaker"
)

// State is the same for all caches of a store.
type State struct {
	// A server may answer reads and not writes, as during a failover.
	Reads, Writes *breaker.Breaker

	caches map[*Cache]struct{}
}

// Cache is what a cache brings to its store's State.
type Cache struct {
	// The probes must depend on the store alone, as they may outlive the cache.
	ProbeRead, ProbeWrite breaker.Probe

	// DropTier empties the cache's memory tier. It is nil if there is none.
	DropTier func()
}

var (
	mu     sync.Mutex
	states = map[any]*State{}
)

// Join returns the State of store. The cache must call leave once, when it closes.
func Join(store any, cache *Cache) (state *State, leave func()) {
	if !reflect.ValueOf(store).Comparable() {
		store = cache // such a store cannot be recognised again
	}
	mu.Lock()
	defer mu.Unlock()
	if state = states[store]; state == nil {
		state = &State{breaker.New(cache.ProbeRead), breaker.New(cache.ProbeWrite), map[*Cache]struct{}{}}
		states[store] = state
	}
	state.caches[cache] = struct{}{}
	return state, func() {
		mu.Lock()
		delete(state.caches, cache)
		last := len(state.caches) == 0
		if last {
			delete(states, store)
		}
		mu.Unlock()
		if last {
			state.Reads.Close()
			state.Writes.Close()
		}
	}
}

// Forget makes the caches of store forget their copies and its faults, so that
// their next calls see the store as it is. Package tagsettest calls it when it
// has moved the store's clock or switched an outage.
func Forget(store any) {
	mu.Lock()
	defer mu.Unlock()
	state := states[store]
	if state == nil {
		return
	}
	state.Reads.Reset()
	state.Writes.Reset()
	for cache := range state.caches {
		if cache.DropTier != nil {
			cache.DropTier()
		}
	}
}
