package tagevict

import (
	"context"
	"math"
	"time"
)

// caller says where a call that missed comes from.
//
// The context alone does not tell. A loader that drops it and asks for its own
// key looks like any other caller, and would wait for itself.
type caller struct {
	goroutine uint64 // 0 if it is unknown
	load      *load  // the innermost load that waits for the call, or nil
	blind     bool   // loads that it does not know of wait for it too
	missed    time.Time
}

// identify returns the caller on this goroutine, whose context has outer.
func identify(outer *Fill) caller {
	from := caller{missed: time.Now()}
	if outer != nil {
		from.load = outer.load
	}
	loaders := loadersOnStack()
	if loaders > from.load.depth() {
		tracking.Store(true)
	}
	if tracking.Load() {
		from.goroutine = goroutineID()
		if l, ok := running.Load(from.goroutine); ok {
			from.load = l.(*load)
		}
	}
	from.blind = loaders > from.load.depth() || from.load != nil && from.load.blind
	return from
}

// patience returns how much longer the call may wait for others. It is the same
// for all of its keys, so that their waits do not add up.
func (from caller) patience(ctx context.Context) time.Duration {
	if _, ok := ctx.Deadline(); ok {
		return math.MaxInt64
	}
	return maxWait - time.Since(from.missed)
}

// run calls the loader of l in a way that identify can see.
func (from caller) run(l *load, loader func()) {
	if from.goroutine != 0 {
		if previous, nested := running.Swap(from.goroutine, l); nested {
			defer running.Store(from.goroutine, previous)
		} else {
			defer running.Delete(from.goroutine)
		}
	}
	loaderFrame(loader)
}
