package store

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/tagevict/tagevict/internal/backoff"
	"github.com/tagevict/tagevict/internal/tasks"
)

// ErrDown is how an optional call fails while its breaker is open.
var ErrDown = fmt.Errorf("%w: it has failed, and is left alone until it answers a probe", ErrUnavailable)

// suspectTimeout is how long a probe may take after a call has run into its
// caller's deadline.
const suspectTimeout = 250 * time.Millisecond

var probes = backoff.Policy{First: 10 * time.Millisecond, Max: 500 * time.Millisecond}

// Breaker is a circuit breaker for one part of a store. It keeps optional calls away
// from a server that has failed, so that a hung one costs one timeout, and not one
// for each call.
type Breaker struct {
	tasks   *tasks.Group
	probe   func(context.Context) error
	open    atomic.Bool
	probing atomic.Bool
}

// NewBreaker returns a closed breaker. It runs probe in the group, after a failure
// and until the server answers. A probe must bound its own time.
func NewBreaker(group *tasks.Group, probe func(context.Context) error) *Breaker {
	return &Breaker{tasks: group, probe: probe}
}

// Open reports whether optional calls are to fail with ErrDown.
func (b *Breaker) Open() bool { return b.open.Load() }

// Reset closes the breaker.
func (b *Breaker) Reset() { b.open.Store(false) }

// Note takes the outcome of a call. A caller's own deadline may be too short for a
// healthy server, so in that case a probe decides.
func (b *Breaker) Note(err error) {
	switch {
	case err == nil:
		return
	case errors.Is(err, ErrUnavailable):
		b.open.Store(true)
	case !errors.Is(err, context.DeadlineExceeded):
		return
	}
	if b.probing.CompareAndSwap(false, true) {
		b.tasks.Go(b.keepProbing)
	}
}

func (b *Breaker) keepProbing() {
	ctx := b.tasks.Context()
	if !b.Open() {
		quick, cancel := context.WithTimeout(ctx, suspectTimeout)
		defer cancel()
		if !b.answers(quick) {
			b.open.Store(true)
		}
	}
	for try := 0; b.Open() && probes.Wait(ctx, try); try++ {
		if b.answers(ctx) {
			b.Reset()
		}
	}
	// A failure may have found this loop still running, just as it ended.
	if b.probing.Store(false); b.Open() && ctx.Err() == nil {
		b.Note(ErrDown)
	}
}

func (b *Breaker) answers(ctx context.Context) bool {
	err := b.probe(ctx)
	return !errors.Is(err, ErrUnavailable) && !errors.Is(err, context.DeadlineExceeded)
}
