package purge

import (
	"math/rand/v2"
	"time"
)

const (
	firstPause   = 50 * time.Millisecond
	longestPause = 5 * time.Second

	// wholeTries is how often a batch is tried as it is before it is suspected
	// of holding an item that fails every call it is in.
	wholeTries = 3
)

// failures counts failed attempts in a row.
type failures int

// pause returns how long to wait before the next attempt. The jitter keeps a
// fleet from returning to a recovering server in step.
func (f failures) pause() time.Duration {
	longest := min(firstPause<<min(max(f-1, 0), 10), longestPause)
	return longest/2 + rand.N(longest/2)
}

// share returns how many of n items the next attempt takes: at first all, then
// ever fewer. So an item that always fails cannot hold up the others for good,
// and a target that is down still gets one call per pause.
func (f failures) share(n int) int {
	if f < wholeTries || n < 2 {
		return n
	}
	return max(n>>min(f-wholeTries+1, 30), 1)
}

// sample draws the share at random, for items whose order must be kept elsewhere.
func sample[T any](items []T, f failures) []T {
	n := f.share(len(items))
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
