package tagevict

import (
	"bytes"
	"context"
	"math"
	"runtime"
	"strconv"
	"sync"
	"time"
)

// caller says where a call that missed comes from.
//
// The context alone does not tell. A loader that drops it and asks for its own
// key looks like any other caller, and would wait for itself.
type caller struct {
	goroutine uint64 // 0 if it is unknown
	load      *load  // the innermost load that waits for the call, or nil
	missed    time.Time
}

// running maps a goroutine to the innermost load whose loader it is running. It
// is global because a loader can read several caches.
var running sync.Map

// identify returns the caller on this goroutine, whose context has outer.
func identify(outer *Fill) caller {
	from := caller{goroutine: goroutineID(), missed: time.Now()}
	if l, ok := running.Load(from.goroutine); ok {
		from.load = l.(*load)
	} else if outer != nil {
		from.load = outer.load
	}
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

// enter records that the caller's goroutine runs l, until leave is called.
func (from caller) enter(l *load) (leave func()) {
	if from.goroutine == 0 {
		return func() {}
	}
	previous, nested := running.Swap(from.goroutine, l)
	return func() {
		if nested {
			running.Store(from.goroutine, previous)
		} else {
			running.Delete(from.goroutine)
		}
	}
}

// goroutineID reads the first line of a stack trace, "goroutine 7 [running]:".
// That takes microseconds, so only a miss asks.
func goroutineID() uint64 {
	var trace [32]byte
	rest := bytes.TrimPrefix(trace[:runtime.Stack(trace[:], false)], []byte("goroutine "))
	digits, _, _ := bytes.Cut(rest, []byte(" "))
	id, _ := strconv.ParseUint(string(digits), 10, 64)
	return id
}
