// Package breaker keeps callers away from a store, or the part of one, that does
// not answer, and finds out in the background when it does again.
//
// It knows nothing of how a store spreads its keys, and learns by probing:
//
//	healthy   Every call is made.
//	partial   Some probes are answered. Calls for keys that have failed are not
//	          made, and the others get a short timeout.
//	total     No probe is answered, and no call is made.
//
// Probes use made-up keys and those that callers ask for, so no single key can
// keep the others out of use.
package breaker

import (
	"context"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"github.com/tagevict/tagevict/internal/backoff"
	"github.com/tagevict/tagevict/internal/tasks"
)

// ShortTimeout is the most that callers should pay to learn that a key is in the
// failed part of a store, unless its healthy part is slow too.
const ShortTimeout = 250 * time.Millisecond

const (
	// A probe's timeout grows while none is answered, as the store may be slow.
	firstProbeTimeout   = time.Second
	longestProbeTimeout = 5 * time.Second

	// A round of probes has at most this many keys of each kind.
	madeUpProbes = 8
	recentProbes = 8
	failedProbes = 32

	// A failed key is remembered until it is answered, or has not been tried
	// for forgetAfter, or maxFailed others push it out.
	forgetAfter = 30 * time.Second
	maxFailed   = 8192
)

var pauses = backoff.Policy{First: 25 * time.Millisecond, Max: 500 * time.Millisecond}

// Probe makes a harmless call for key, and reports whether the store answered.
type Probe func(ctx context.Context, key string) (answered bool)

// Breaker is safe for concurrent use.
type Breaker struct {
	probe     Probe
	tasks     *tasks.Group
	suspected atomic.Bool

	mu     sync.Mutex             // guards the fields of outage, and is held to replace it
	outage atomic.Pointer[outage] // nil while the store is healthy
}

// outage lasts from a failure until no key is known to fail.
type outage struct {
	total   bool
	timeout time.Duration
	failed  map[string]time.Time // when each key last failed
	recent  [recentProbes]string // other keys that callers have asked for
	asked   int                  // how many have been put into recent
}

// New returns a Breaker that lets everything through.
func New(probe Probe) *Breaker { return &Breaker{probe: probe, tasks: tasks.New()} }

// Allows reports whether a call for key is worth making.
func (b *Breaker) Allows(key string) bool {
	o := b.outage.Load()
	if o == nil {
		return true
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	if _, failed := o.failed[key]; failed {
		return false
	}
	if !slices.Contains(o.recent[:], key) {
		o.recent[o.asked%recentProbes] = key
		o.asked++
	}
	return !o.total
}

// Timeout returns how long to wait for a call, or 0 if the store is healthy and
// its own timeout applies.
func (b *Breaker) Timeout() time.Duration {
	o := b.outage.Load()
	if o == nil {
		return 0
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	return o.timeout
}

// Trip notes that a call for keys found the store unavailable after it took this
// long. If that was long, no other caller is left to find out for itself: the
// outage counts as total until a probe is answered.
func (b *Breaker) Trip(took time.Duration, keys ...string) {
	b.mu.Lock()
	defer b.mu.Unlock()
	o := b.outage.Load()
	if o == nil {
		o = &outage{total: took >= ShortTimeout, timeout: ShortTimeout, failed: map[string]time.Time{}}
		b.outage.Store(o)
		b.tasks.Go(func() { b.watch(o) })
	}
	for _, key := range keys {
		o.fail(key)
	}
}

func (o *outage) fail(key string) {
	o.failed[key] = time.Now()
	for other := range o.failed {
		if len(o.failed) <= maxFailed {
			break
		}
		delete(o.failed, other)
	}
}

// watch probes the store until the outage is over.
func (b *Breaker) watch(o *outage) {
	ctx, timeout := b.tasks.Context(), firstProbeTimeout
	for round := 0; b.outage.Load() == o && ctx.Err() == nil; round++ {
		answered, failed := b.probeRound(o, round, timeout)
		if timeout = min(2*timeout, longestProbeTimeout); answered {
			timeout = firstProbeTimeout
		}
		if failed || !answered {
			pauses.Wait(ctx, round)
		}
	}
}

// probeRound reports whether any probe was answered, and whether one for a
// caller's key failed.
func (b *Breaker) probeRound(o *outage, round int, timeout time.Duration) (answered, failed bool) {
	keys := b.callersKeys(o)
	fromCallers := len(keys)
	for i := range madeUpProbes {
		keys = append(keys, "tagevict-probe:"+strconv.Itoa(round*madeUpProbes+i))
	}
	ctx, cancel := context.WithTimeout(b.tasks.Context(), timeout)
	defer cancel()
	start := time.Now()
	var wg sync.WaitGroup
	for i, key := range keys {
		wg.Go(func() {
			ok := b.probe(ctx, key)
			b.mu.Lock()
			defer b.mu.Unlock()
			switch {
			case ok:
				answered, o.total, o.timeout = true, false, max(ShortTimeout, 4*time.Since(start))
				delete(o.failed, key)
			case i < fromCallers:
				failed = true
				o.fail(key)
			}
		})
	}
	wg.Wait()

	b.mu.Lock()
	defer b.mu.Unlock()
	if o.total = !answered; answered && len(o.failed) == 0 {
		b.outage.CompareAndSwap(o, nil)
	}
	return answered, failed
}

// callersKeys picks the keys of callers that the next round probes.
func (b *Breaker) callersKeys(o *outage) []string {
	b.mu.Lock()
	defer b.mu.Unlock()
	var keys []string
	for key, when := range o.failed {
		if time.Since(when) > forgetAfter {
			delete(o.failed, key)
		} else if len(keys) < failedProbes {
			keys = append(keys, key)
		}
	}
	for _, key := range o.recent {
		if key != "" && !slices.Contains(keys, key) {
			keys = append(keys, key)
		}
	}
	return keys
}

// Suspect notes that a caller's own deadline ended a call for keys. That says
// little, but if all deadlines are shorter than the store's timeout, it is the
// only sign of a silent server. confirmed is called if a probe fails too.
func (b *Breaker) Suspect(keys []string, confirmed func()) {
	if !b.suspected.CompareAndSwap(false, true) {
		return
	}
	b.tasks.Go(func() {
		defer b.suspected.Store(false)
		for _, key := range keys[:min(len(keys), failedProbes)] {
			ctx, cancel := context.WithTimeout(b.tasks.Context(), firstProbeTimeout)
			answered := b.probe(ctx, key)
			cancel()
			if !answered && !b.tasks.Closed() {
				b.Trip(firstProbeTimeout, key)
				confirmed()
				return
			}
		}
	})
}

// Reset forgets the outage, if there is one.
func (b *Breaker) Reset() {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.outage.Store(nil)
}

// Close ends the probes and waits for them.
func (b *Breaker) Close() { b.tasks.Close() }
