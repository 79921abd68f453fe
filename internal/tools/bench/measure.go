package main

import (
	"cmp"
	"fmt"
	"runtime"
	"slices"
	"sync"
	"time"
)

// parallel shares the operations 0 to n-1 among callers.
func parallel(callers, n int, op func(i int)) {
	var wg sync.WaitGroup
	for caller := range callers {
		wg.Go(func() {
			for i := caller; i < n; i += callers {
				op(i)
			}
		})
	}
	wg.Wait()
}

func quantile[T cmp.Ordered](samples []T, q float64) T {
	sorted := slices.Sorted(slices.Values(samples))
	return sorted[min(int(q*float64(len(sorted))), len(sorted)-1)]
}

func median[T cmp.Ordered](samples []T) T { return quantile(samples, 0.5) }

func timed(work func()) time.Duration {
	start := time.Now()
	work()
	return time.Since(start)
}

// contestant is work of a known number of operations.
type contestant struct {
	ops     int
	prepare func() // not timed; may be nil
	work    func()

	// brief work gets ten times the turns. A lone caller's time depends on which
	// core wakes up, and that changes many times a second.
	brief bool
}

// cost is the median of one operation, in microseconds.
type cost struct{ wall, server float64 }

// longRounds is the number of rounds for work that takes seconds.
func (b *bench) longRounds() int { return (b.rounds + 14) / 15 }

// compare lets the contestants take turns, after one round to warm up. Many
// short turns are fairer than a few long ones on a machine whose speed drifts.
func (b *bench) compare(contestants ...contestant) []cost {
	walls, servers := make([][]float64, len(contestants)), make([][]float64, len(contestants))
	rounds := b.rounds
	if contestants[0].brief {
		rounds *= 10
	}
	for round := range rounds + 1 {
		for turn := range contestants {
			i := (turn + round) % len(contestants)
			c := contestants[i]
			if c.prepare != nil {
				c.prepare()
			}
			if !c.brief {
				runtime.GC()
			}
			before := b.serverCPU()
			wall := timed(c.work)
			server := b.serverCPU() - before
			if round > 0 {
				walls[i] = append(walls[i], micros(wall)/float64(c.ops))
				servers[i] = append(servers[i], micros(server)/float64(c.ops))
			}
		}
	}
	costs := make([]cost, len(contestants))
	for i := range costs {
		costs[i] = cost{median(walls[i]), median(servers[i])}
	}
	return costs
}

func micros(d time.Duration) float64 { return float64(d) / float64(time.Microsecond) }

// speed prints how many times as fast ours is.
func speed(work string, ours, theirs cost) {
	row(work, fmt.Sprintf("%.2f", theirs.wall/ours.wall), "%s against %s µs; in Redis %s against %s µs",
		figure(ours.wall), figure(theirs.wall), figure(ours.server), figure(theirs.server))
}

func figure(x float64) string {
	if x >= 100 {
		return fmt.Sprintf("%.0f", x)
	}
	return fmt.Sprintf("%.3g", x)
}

func callersText(n int) string {
	if n == 1 {
		return "1 caller"
	}
	return fmt.Sprint(n, " callers")
}

// calls is a contestant of ops calls of op.
func calls(callers, ops int, op func(i int)) contestant {
	return contestant{ops: ops, brief: callers == 1 && ops <= 100, work: func() { parallel(callers, ops, op) }}
}
