package tagevict

import (
	"bytes"
	"runtime"
	"strconv"
	"sync"
	"sync/atomic"
)

var (
	// running maps a goroutine to the innermost load whose loader it is running.
	// It is global because a loader can read several caches.
	running sync.Map

	// tracking says that running is in use. Learning a goroutine's identity takes
	// tens of microseconds and a lock of the runtime's, so it starts only once
	// some loader has made a cached read without its context.
	tracking atomic.Bool
)

// loaderFrame marks a loader's place in the stack.
//
//go:noinline
func loaderFrame(loader func()) { loader() }

// loaderReturn is the address in loaderFrame to which a loader returns.
var loaderReturn = func() uintptr {
	var frames [1]uintptr
	loaderFrame(func() { runtime.Callers(2, frames[:]) })
	return frames[0]
}()

// loadersOnStack counts the loaders that this goroutine is running, as far as its
// innermost frames show.
func loadersOnStack() (n int) {
	var frames [128]uintptr
	for _, frame := range frames[:runtime.Callers(2, frames[:])] {
		if frame == loaderReturn {
			n++
		}
	}
	return n
}

// goroutineID reads the first line of a stack trace, "goroutine 7 [running]:".
func goroutineID() uint64 {
	var trace [32]byte
	rest := bytes.TrimPrefix(trace[:runtime.Stack(trace[:], false)], []byte("goroutine "))
	digits, _, _ := bytes.Cut(rest, []byte(" "))
	id, _ := strconv.ParseUint(string(digits), 10, 64)
	return id
}
