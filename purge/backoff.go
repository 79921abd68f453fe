package purge

import (
	"math/rand/v2"
	"time"

	"github.com/tagevict/tagevict/internal/backoff"
)

var retryPolicy = backoff.Policy{First: 50 * time.Millisecond, Max: 5 * time.Second}

// fullBatchTries is how often a batch is tried as it is before it is suspected
// of holding an item that fails every call it is in.
const fullBatchTries = 3

// failures counts failed attempts in a row.
type failures int

// pause returns how long to wait before the next attempt.
func (f failures) pause() time.Duration { return retryPolicy.Pause(int(f) - 1) }

// batchSize returns how many of n items the next attempt takes: at first all, then
// ever fewer. So an item that always fails cannot hold up the others for good,
// and a target that is down still gets one call per pause.
func (f failures) batchSize(n int) int {
	if f < fullBatchTries || n < 2 {
		return n
	}
	return max(n>>min(f-fullBatchTries+1, 30), 1)
}

// randomPart returns as many of the items as the next attempt takes. It draws them
// at random, since the queue keeps its order and would offer the same ones again.
func randomPart[T any](items []T, f failures) []T {
	n := f.batchSize(len(items))
	if n < len(items) {
		rand.Shuffle(len(items), func(i, j int) { items[i], items[j] = items[j], items[i] })
	}
	return items[:n]
}

// signal wakes the receiver of a channel of capacity one, now or at its next wait.
func signal(c chan struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}
