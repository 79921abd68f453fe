package main

import (
	"fmt"
	"strconv"
	"time"

	"github.com/tagevict/tagevict/tagset"
)

func (b *bench) sharded(shards int) *tagset.Store {
	return must(tagset.New(ctx, b.client, tagset.Options{Namespace: namespace + strconv.Itoa(shards), Shards: shards}))
}

func benchClusterService(b *bench) {
	cluster := b.startCluster()
	defer cluster.close()
	benchService(cluster)
}

func benchFourShardService(b *bench) {
	cluster := b.startCluster()
	defer cluster.close()
	check(cluster.ours.Close())
	cluster.ours = cluster.sharded(4)
	benchService(cluster)
}

func benchClusterPurge(single *bench) {
	b := single.startCluster()
	defer b.close()
	four := b.sharded(4)
	defer four.Close()
	for _, load := range []struct{ callers, ops int }{{64, 1280}, {1, 20}} {
		purges := func(s store) contestant { return b.productPurges(s, load.callers, load.ops) }
		costs := b.compare(purges(b.ours), purges(four), purges(b.usual()))
		speed("Purge of a tag with 3 entries against the recipe, "+callersText(load.callers), costs[0], costs[2])
		speed("The same with `Shards: 4`", costs[1], costs[2])
	}

	burst := func(tag func(i int) string) contestant {
		return calls(300, 300, func(i int) { must(b.ours.Purge(ctx, tag(i))) })
	}
	costs := b.compare(burst(func(int) string { return "same" }), burst(productTag))
	speed("300 callers purge one tag, against 300 tags", costs[0], costs[1])
}

// benchClusterCost gives the CPU time of all servers together for one call.
func benchClusterCost(single *bench) {
	b := single.startCluster()
	defer b.close()
	all := entries(0, 3200)
	for _, shards := range []int{1, 4, 8, 32} {
		s := b.sharded(shards)
		writes := func(callers, ops int) contestant {
			c := calls(callers, ops, func(i int) { set(s, &all[i]) })
			c.prepare = func() { must(s.Purge(ctx, "all")) }
			return c
		}
		busy := b.compare(b.productPurges(s, 64, 1280), writes(64, len(all)))
		// More operations than a brief turn has, so that INFO's own cost is small.
		lone := b.compare(b.productPurges(s, 1, 101), writes(1, 400))
		row(fmt.Sprintf("Servers' CPU for a purge, %d shards", shards), figure(busy[0].server)+" µs", "a lone caller's %s µs", figure(lone[0].server))
		row(fmt.Sprintf("Servers' CPU for a write, %d shards", shards), figure(busy[1].server)+" µs", "a lone caller's %s µs", figure(lone[1].server))
		check(s.Close())
	}
}

func benchManyTags(single *bench) {
	cluster := single.startCluster()
	defer cluster.close()
	all, tags := entries(0, 100_000), make([]string, 100_000)
	for i := range all {
		tags[i] = all[i].Tags[0]
	}
	var times [2][]time.Duration
	for range single.longRounds() {
		for i, b := range []*bench{single, cluster} {
			b.flush()
			put(b.ours, all)
			times[i] = append(times[i], timed(func() { purge(b.ours, len(all), tags...) }))
		}
	}
	row("One purge of 100,000 tags: time on the Cluster against one server", fmt.Sprintf("%.1f", float64(median(times[1]))/float64(median(times[0]))),
		"%s against %s", millis(median(times[1])), millis(median(times[0])))
}
