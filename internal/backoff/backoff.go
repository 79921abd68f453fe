// Package backoff spaces out retries.
package backoff

import (
	"context"
	"math/rand/v2"
	"time"
)

// Policy is exponential backoff with jitter. The jitter keeps a fleet from
// returning to a recovering server in step.
type Policy struct {
	First time.Duration // the longest pause before the first retry
	Max   time.Duration // the longest pause of all
}

// Pause returns how long to wait before a retry, counted from 0: between half
// and all of First doubled that many times, and no more than Max.
func (p Policy) Pause(retry int) time.Duration {
	longest := p.Max
	if retry = max(retry, 0); p.First <= p.Max>>retry {
		longest = p.First << retry
	}
	return longest - rand.N(longest/2+1)
}

// Wait sleeps before a retry, and reports false if ctx ends first.
func (p Policy) Wait(ctx context.Context, retry int) bool { return Sleep(ctx, p.Pause(retry)) }

// Sleep waits for d, and reports false if ctx ends first.
func Sleep(ctx context.Context, d time.Duration) bool {
	if d <= 0 {
		return ctx.Err() == nil
	}
	timer := time.NewTimer(d)
	defer timer.Stop()
	select {
	case <-timer.C:
		return true
	case <-ctx.Done():
		return false
	}
}
