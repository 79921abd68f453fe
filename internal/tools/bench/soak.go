package main

import (
	"fmt"
	"strings"
	"time"
)

// benchSoak writes ever-new keys and tags at a steady rate with short TTLs, and
// purges some, for ten times the usual 100,000 writes.
func benchSoak(b *bench) {
	const usual, perTick, tick = 100_000, 500, 25 * time.Millisecond
	growth := func(s store) (readings []float64) {
		b.flush()
		before := b.number("memory", "used_memory")
		ticker := time.NewTicker(tick)
		defer ticker.Stop()
		for first := 0; first < 10*usual; first += perTick {
			<-ticker.C
			batch := entries(first, perTick)
			for i := range batch {
				batch[i].TTL = 500 * time.Millisecond
			}
			put(s, batch)
			for _, e := range batch[:20] {
				must(s.Purge(ctx, e.Tags[0]))
			}
			if (first+perTick)%usual == 0 {
				readings = append(readings, (b.number("memory", "used_memory")-before)/(1<<20))
			}
		}
		return readings
	}
	for _, c := range []struct {
		name string
		store
	}{{"tagevict", b.ours}, {"the recipe", b.recipe}} {
		readings := growth(c.store)
		row("Soak, "+c.name+": memory in the second half against the first", fmt.Sprintf("%.2f", median(readings[5:])/median(readings[:5])),
			"MiB after each 100,000 writes: %s", strings.Trim(fmt.Sprintf("%.1f", readings), "[]"))
	}
}
