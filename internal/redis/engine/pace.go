package engine

import (
	"context"
	"sync/atomic"

	"github.com/redis/rueidis"
)

// The numbers of new memberships between two sweeps. They are prime, so that the
// tag that completes one is not always the same of each entry's tags.
const (
	sweepQuantum = 251 // QUANTUM in lib/quantum.lua
	cleanQuantum = 757 // after a sweep that found nothing
)

// pace decides which of a shard's writes sweep.
type pace struct {
	memberships atomic.Uint64 // added so far, from a random start
	clean       atomic.Bool
}

// phase returns the write scripts' argument; see lib/written.lua.
func (p *pace) phase() int {
	period := uint64(sweepQuantum)
	if p.clean.Load() {
		period = cleanQuantum
	}
	return sweepQuantum - int(period-p.memberships.Load()%period)
}

// swept takes the numbers of members that a script examined and removed.
func (e *Engine) swept(ctx context.Context, s *shard, counts []rueidis.RedisMessage) {
	examined, _ := counts[0].AsInt64()
	removed, _ := counts[1].AsInt64()
	if examined > 0 {
		s.pace.clean.Store(removed == 0)
	}
	e.entries.examined.Add(ctx, int(examined))
	e.entries.swept.Add(ctx, int(removed))
}
