package versioned_test

import (
	"bytes"
	"sync"
	"testing"
	"time"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/testing/testserver"
	"github.com/tagevict/tagevict/versioned"
)

// watch starts counters, and returns a check that all of them have changed.
func (r counterRig) watch(scopes []string) (wantChanged func()) {
	before := must(r.BumpMany(r.t.Context(), scopes...))(r.t)
	return func() {
		r.t.Helper()
		for scope, version := range must(r.Peek(r.t.Context(), scopes...))(r.t) {
			if version == before[scope] {
				r.t.Fatalf("%s has kept its version", scope)
			}
		}
	}
}

func TestClearPutsEveryKeyOfTheNamespaceOutOfReach(t *testing.T) {
	eachServer(t, func(t *testing.T, server *testserver.Server) {
		r, other := newCounterRig(t, server, versioned.CounterOptions{}), newCounterRig(t, server, versioned.CounterOptions{})
		many := 2000
		if server.Mini != nil {
			many = 20
		}
		wantChanged := r.watch(numbered("s", many))
		r.write("a", "{b}*")
		other.write("a")
		loading := r.key("c")
		must(r.Clear(t.Context()))(t)
		check(t, r.Set(t.Context(), loading, []byte("old"), 0))
		wantChanged()
		r.want(false, "a", "{b}*")
		r.want(false, "c")
		other.want(true, "a")
	})
}

func TestClearOfCountersWorksWithMemoryFull(t *testing.T) {
	t.Parallel()
	r := newCounterRig(t, testserver.Redis(t), versioned.CounterOptions{})
	r.write("a")
	r.redis("CONFIG", "SET", "maxmemory", "1")
	must(r.Clear(t.Context()))(t)
	r.want(false, "a")
}

func TestClearOfCountersWaitsForASlotThatMoves(t *testing.T) {
	t.Parallel()
	server := testserver.Cluster(t)
	view, proxy := server.Proxied(t)
	r := newCounterRig(t, view, versioned.CounterOptions{})
	wantChanged := r.watch(numbered("{slot}", 20))
	move := server.HalfMove(t, r.counter("{slot}0"))

	hasty := newCounterRig(t, server, versioned.CounterOptions{Namespace: "other", Timeout: 300 * time.Millisecond})
	wantError(t, failure(hasty.Clear(t.Context())), tagevict.ErrIncomplete)

	// Clear sends EXISTS once it has been to every node and a slot is left.
	waiting, done := make(chan struct{}), make(chan error, 1)
	reached := sync.OnceFunc(func() { close(waiting) })
	proxy.OnRequest(func(_ *testserver.Link, data []byte) {
		if bytes.Contains(data, []byte("EXISTS")) {
			reached()
		}
	})
	go func() { done <- failure(r.Clear(t.Context())) }()
	select {
	case err := <-done:
		t.Fatalf("Clear returned %v with a slot half-moved", err)
	case <-waiting:
	}
	move.Finish(t)
	check(t, <-done)
	wantChanged()
}
