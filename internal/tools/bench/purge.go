package main

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/tagevict/tagevict"
)

// smallPurges purges ten tags of 400 entries each, which carry their other tags
// too.
func (b *bench) smallPurges(s store, background func()) contestant {
	all := slices.DeleteFunc(entries(0, 100*400), func(e tagevict.Entry) bool { return len(e.Tags[1]) > len("group:9") })
	return contestant{
		ops: 10,
		prepare: func() {
			background()
			put(s, all)
		},
		work: func() {
			for group := range 10 {
				purge(s, 400, "group:"+strconv.Itoa(group))
			}
		},
	}
}

func benchSmallPurge(b *bench) {
	costs := b.compare(b.smallPurges(b.ours, b.flush), b.smallPurges(b.recipe, b.flush), b.smallPurges(b.sequential, b.flush))
	speed("Purge of 400 against the recipe", costs[0], costs[1])
	speed("Purge of 400 against sequential", costs[0], costs[2])
}

// sample is the latency of a call that was made so long after a purge began.
type sample struct{ at, took time.Duration }

// observe sends a GET each millisecond, on a connection of its own, from a
// little before work until a little after.
func (b *bench) observe(work func()) (took time.Duration, samples []sample) {
	client := connect(b.server.Addr)
	defer client.Close()
	var done atomic.Bool
	var wg sync.WaitGroup
	start := time.Now().Add(margin)
	wg.Go(func() {
		for ; !done.Load(); time.Sleep(time.Millisecond) {
			at := time.Since(start)
			samples = append(samples, sample{at, timed(func() { client.Do(ctx, client.B().Get().Key("bystander").Build()) })})
		}
	})
	time.Sleep(margin)
	took = timed(work)
	time.Sleep(margin)
	done.Store(true)
	wg.Wait()
	return took, samples
}

const margin = 200 * time.Millisecond

// scriptTimes returns how long each script in SLOWLOG took.
func (b *bench) scriptTimes() (times []time.Duration) {
	for _, entry := range must(b.do("SLOWLOG", "GET", "-1").ToArray()) {
		fields := must(entry.ToArray())
		if words := must(fields[3].AsStrSlice()); strings.HasPrefix(words[0], "EVAL") {
			times = append(times, time.Duration(must(fields[2].AsInt64()))*time.Microsecond)
		}
	}
	return times
}

type bigPurge struct {
	totals, p99s, longest, waits []time.Duration
	samples                      []sample // of the last round
}

func (r *bigPurge) run(b *bench, s store, n int) {
	b.flush()
	fill(s, n)
	// The few steps that are too quick to be logged can only lower the p99.
	b.do("CONFIG", "SET", "slowlog-log-slower-than", "50", "slowlog-max-len", "100000")
	b.do("SLOWLOG", "RESET")
	total, samples := b.observe(func() { purge(s, n, "all") })
	b.do("CONFIG", "SET", "slowlog-log-slower-than", "10000")
	times, wait := b.scriptTimes(), time.Duration(0)
	for _, s := range samples {
		wait = max(wait, s.took)
	}
	r.totals, r.p99s, r.longest = append(r.totals, total), append(r.p99s, quantile(times, 0.99)), append(r.longest, quantile(times, 1))
	r.waits, r.samples = append(r.waits, wait), samples
}

func millis(d time.Duration) string { return fmt.Sprintf("%.2f ms", micros(d)/1000) }

func benchBigPurge(b *bench) {
	const n = 1_000_000
	var ours, recipe bigPurge
	for range b.longRounds() {
		ours.run(b, b.ours, n)
		recipe.run(b, b.recipe, n)
	}
	row("Purge of 1,000,000: time against the recipe", fmt.Sprintf("%.2f", float64(median(ours.totals))/float64(median(recipe.totals))),
		"%s against %s", millis(median(ours.totals)), millis(median(recipe.totals)))
	row("The same: p99 command in SLOWLOG", millis(median(ours.p99s)), "longest %s; the recipe's %s", millis(median(ours.longest)), millis(median(recipe.longest)))
	row("The same: a bystander's longest GET", millis(median(ours.waits)), "the recipe's %s", millis(median(recipe.waits)))
	b.draw("purge-latency.svg", "A bystander's GET latency while 1,000,000 entries are purged",
		series{"tagevict", blue, ours.samples, false}, series{"recipe", orange, recipe.samples, false})
}

func benchScaling(b *bench) {
	small := b.compare(b.smallPurges(b.ours, b.flush), b.smallPurges(b.recipe, b.flush))
	b.flush()
	others := make([]tagevict.Entry, 1000)
	for first := 0; first < 2_000_000; first += len(others) {
		for i := range others {
			others[i].Key = "other:" + strconv.Itoa(first+i)
		}
		check(b.ours.SetMany(ctx, others))
	}
	large := b.compare(b.smallPurges(b.ours, func() {}), b.smallPurges(b.recipe, func() {}))
	row("Purge of 400 beside 2,000,000 other keys: time against none", fmt.Sprintf("%.2f", large[0].wall/small[0].wall),
		"%.0f against %.0f µs; the recipe's ratio %.2f", large[0].wall, small[0].wall, large[1].wall/small[1].wall)

	perEntry := func(s store, n int) (write, remove float64) {
		var writes, purges []float64
		for range b.longRounds() {
			b.flush()
			writes = append(writes, micros(timed(func() { fill(s, n) }))/float64(n))
			purges = append(purges, micros(timed(func() { purge(s, n, "all") }))/float64(n))
		}
		return median(writes), median(purges)
	}
	write1, purge1 := perEntry(b.ours, 100_000)
	write10, purge10 := perEntry(b.ours, 1_000_000)
	theirWrite1, theirPurge1 := perEntry(b.recipe, 100_000)
	theirWrite10, theirPurge10 := perEntry(b.recipe, 1_000_000)
	row("`Set` per entry: time at 1,000,000 against 100,000", fmt.Sprintf("%.2f", write10/write1), "%.2f against %.2f µs; the recipe's ratio %.2f", write10, write1, theirWrite10/theirWrite1)
	row("Purge per entry: time at 1,000,000 against 100,000", fmt.Sprintf("%.2f", purge10/purge1), "%.2f against %.2f µs; the recipe's ratio %.2f", purge10, purge1, theirPurge10/theirPurge1)
}
