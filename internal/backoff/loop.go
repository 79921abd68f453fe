package backoff

import (
	"context"
	"sync/atomic"
)

// Loop runs session again and again until ctx ends. A session is either one
// round of work, which returns nil and is followed by the next at once, or the
// life of a connection, which calls connected (from any goroutine) once it works.
//
// After an error Loop pauses, for longer each time until a session returns nil or
// calls connected. onOutage, which may be nil, gets the first error of each such
// run of failures. An error after ctx has ended is not reported.
func Loop(ctx context.Context, policy Policy, session func(connected func()) error, onOutage func(error)) {
	var worked atomic.Bool
	connected := func() { worked.Store(true) }
	for failures := 0; ctx.Err() == nil; {
		err := session(connected)
		if worked.Swap(false) || err == nil {
			failures = 0
		}
		if err == nil || ctx.Err() != nil {
			continue
		}
		if failures == 0 && onOutage != nil {
			onOutage(err)
		}
		policy.Wait(ctx, failures)
		failures++
	}
}
