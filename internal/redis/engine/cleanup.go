package engine

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/tagevict/tagevict/internal/backoff"
	"github.com/tagevict/tagevict/internal/redis/runner"
)

const (
	cleanupPause = 100 * time.Millisecond

	// maxCleanups bounds the calls that wait on one shard. What further ones would
	// remove ends with its TTL.
	maxCleanups = 1000
)

// cleanup removes, in the background, what calls with an unknown outcome may have
// left on a shard: leases that no one knows they hold, and staged entries. Its
// goroutine runs only while there is something to remove.
type cleanup struct {
	run *runner.Runner

	mu      sync.Mutex
	pending []cleanupCall
	stop    context.CancelFunc // not nil while the goroutine runs
	closed  bool
	wg      sync.WaitGroup
}

type cleanupCall struct {
	runner.Call
	until time.Time // when what it removes has expired anyway

	// It is sent until it has succeeded twice, since the first copy can overtake
	// the call that it undoes.
	successes int
}

// add has call sent soon, and again after failures for as long as ttl.
func (c *cleanup) add(call runner.Call, ttl time.Duration) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.closed || len(c.pending) >= maxCleanups {
		return
	}
	c.pending = append(c.pending, cleanupCall{Call: call, until: time.Now().Add(ttl)})
	if c.stop == nil {
		var ctx context.Context
		ctx, c.stop = context.WithCancel(context.Background())
		c.wg.Go(func() {
			for c.sendPending(ctx) && backoff.Sleep(ctx, cleanupPause) {
			}
		})
	}
}

// sendPending sends each call once, and reports whether any is left.
func (c *cleanup) sendPending(ctx context.Context) bool {
	c.mu.Lock()
	calls := make([]runner.Call, len(c.pending))
	for i := range calls {
		calls[i] = c.pending[i].Call
	}
	c.mu.Unlock()

	replies := c.run.DoAll(ctx, calls)

	c.mu.Lock()
	defer c.mu.Unlock()
	for i, reply := range replies {
		if reply.Err == nil {
			c.pending[i].successes++
		}
	}
	c.pending = slices.DeleteFunc(c.pending, func(p cleanupCall) bool { return p.successes == 2 || time.Now().After(p.until) })
	if len(c.pending) == 0 {
		c.stop()
		c.stop = nil
	}
	return len(c.pending) > 0
}

// close stops the goroutine and waits for it.
func (c *cleanup) close() {
	c.mu.Lock()
	if c.closed = true; c.stop != nil {
		c.stop()
	}
	c.mu.Unlock()
	c.wg.Wait()
}
