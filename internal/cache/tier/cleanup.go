package tier

import (
	"context"
	"sync"
	"time"

	"github.com/maypok86/otter/v2"
)

const cleanEvery = time.Minute

// startCleaner frees the room of purged and expired copies. They are never
// served, but ones that were popular would keep new copies from being admitted.
func (t *Tier) startCleaner() (stop func()) {
	ctx, cancel := context.WithCancel(context.Background())
	var wg sync.WaitGroup
	wg.Go(func() {
		for {
			select {
			case <-ctx.Done():
				return
			case <-t.cleanNow:
			case <-time.After(cleanEvery):
			}
			t.clean()
		}
	})
	return func() {
		cancel()
		wg.Wait()
	}
}

func (t *Tier) clean() {
	items, now := t.current.Load().items, time.Since(t.epoch)
	for key, seen := range items.All() {
		if seen.alive(now) {
			continue
		}
		items.ComputeIfPresent(key, func(present *item) (*item, otter.ComputeOp) {
			if present != seen {
				return present, otter.CancelOp
			}
			return nil, otter.InvalidateOp
		})
	}
}
