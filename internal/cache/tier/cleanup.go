package tier

import (
	"time"

	"github.com/maypok86/otter/v2"
)

const cleanEvery = time.Minute

// keepCleaning frees the room of purged and expired copies. They are never served, but
// ones that were popular would keep new copies from being admitted.
func (t *Tier) keepCleaning() {
	for {
		select {
		case <-t.cleaner.Context().Done():
			return
		case <-t.cleanNow:
		case <-time.After(cleanEvery):
		}
		t.clean()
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
