package main

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/tagevict/tagevict/tagset"
)

// benchProfile shows where Redis spends its time on one entry.
func benchProfile(b *bench) {
	all := entries(0, 100_000)
	verified := must(tagset.New(ctx, b.client, tagset.Options{Namespace: namespace, ReadMode: tagset.ReadVerified}))
	defer verified.Close()
	for _, c := range []struct {
		name   string
		writer store
		reader store
	}{{"tagevict", b.ours, verified}, {"the recipe", b.recipe, b.recipe}} {
		b.flush()
		b.profile("`Set`, 64 callers: "+c.name, len(all), func() { put(c.writer, all) })
		b.profile("Verified `Get` or GET, 64 callers: "+c.name, len(all), func() { parallel(64, len(all), func(i int) { hit(c.reader, all[i].Key) }) })
		b.profile("Purge of 100,000: "+c.name, len(all), func() { purge(c.writer, len(all), "all") })
	}
}

// profile divides the server's CPU time among commands, Lua itself, and the
// rest, which is mostly the network and the protocol.
func (b *bench) profile(name string, entries int, work func()) {
	b.do("CONFIG", "RESETSTAT")
	before := b.serverCPU()
	work()
	total := micros(b.serverCPU()-before) / float64(entries)

	times, commands, scripts := map[string]float64{}, 0.0, 0.0
	for field, text := range b.info("commandstats") {
		var calls, spent int64
		must(fmt.Sscanf(text, "calls=%d,usec=%d", &calls, &spent))
		usec := float64(spent)
		if command := strings.ToUpper(strings.TrimPrefix(field, "cmdstat_")); strings.HasPrefix(command, "EVAL") {
			scripts += usec / float64(entries)
		} else {
			times[command] = usec / float64(entries)
			commands += times[command]
		}
	}
	if scripts > commands { // the commands ran inside the scripts
		times["Lua"] = scripts - commands
	}
	times["network and protocol"] = total - max(scripts, commands)

	var parts []string
	for _, part := range slices.SortedFunc(maps.Keys(times), func(a, b string) int { return cmp.Compare(times[b], times[a]) }) {
		if times[part] >= 0.15 {
			parts = append(parts, fmt.Sprintf("%s %.1f", part, times[part]))
		}
	}
	row(name, fmt.Sprintf("%.1f µs", total), "%s", strings.Join(parts, ", "))
}
