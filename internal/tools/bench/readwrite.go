package main

import (
	"fmt"

	"github.com/redis/rueidis"

	"github.com/tagevict/tagevict/tagset"
)

func benchGet(b *bench) {
	all := entries(0, 10_000)
	put(b.ours, all)
	put(b.recipe, all)
	verified := must(tagset.New(ctx, b.client, tagset.Options{Namespace: namespace, ReadMode: tagset.ReadVerified}))
	defer verified.Close()
	for _, load := range []struct{ callers, ops int }{{1, 100}, {64, 10_000}} {
		gets := func(s store) contestant {
			return calls(load.callers, load.ops, func(i int) { hit(s, all[i%len(all)].Key) })
		}
		costs := b.compare(gets(b.recipe), gets(b.ours), gets(verified))
		speed(fmt.Sprintf("`Get` against a bare GET, %s", callersText(load.callers)), costs[1], costs[0])
		speed(fmt.Sprintf("Verified `Get` against a bare GET, %s", callersText(load.callers)), costs[2], costs[0])
	}
}

// leastScript is the least that any atomic write must do: no fence, notice or
// sweep.
var leastScript = rueidis.NewLuaScript(`
	for i = 2, #KEYS do redis.call('SADD', KEYS[i], KEYS[1]) end
	return redis.call('SET', KEYS[1], ARGV[1], 'PX', '3600000')`)

// benchSet writes ever-new keys into an empty server, so every membership is new
// and pays for sweeping.
func benchSet(b *bench) {
	all := entries(0, 12_800)
	sets := func(s store, callers, ops int) contestant {
		c := calls(callers, ops, func(i int) { set(s, &all[i]) })
		c.prepare = b.flush
		return c
	}
	least := calls(1, 100, func(i int) {
		e := &all[i]
		check(leastScript.Exec(ctx, b.client, append([]string{e.Key}, e.Tags...), []string{rueidis.BinaryString(e.Value)}).Error())
	})
	least.prepare = b.flush
	costs := b.compare(sets(b.ours, 1, 100), least, sets(b.recipe, 1, 100))
	speed("`Set` against the recipe, 1 caller", costs[0], costs[2])
	speed("A script of SET and SADD alone against the recipe, 1 caller", costs[1], costs[2])

	many := contestant{ops: len(all), prepare: b.flush, work: func() {
		parallel(64, len(all)/100, func(i int) { check(b.ours.SetMany(ctx, all[100*i:100*i+100])) })
	}}
	leased := sets(b.ours, 64, len(all))
	leased.prepare = func() {
		b.flush()
		must(b.ours.Ticket(ctx, "other"))
	}
	costs = b.compare(sets(b.ours, 64, len(all)), many, sets(b.recipe, 64, len(all)), sets(b.sequential, 64, len(all)), leased)
	speed("`Set` against the recipe, 64 callers", costs[0], costs[2])
	speed("The same in a namespace that has used the fence", costs[4], costs[2])
	speed("`Set` against sequential, 64 callers", costs[0], costs[3])
	speed("`SetMany` of 100 against the recipe, 64 callers", costs[1], costs[2])
}

func benchMemory(b *bench) {
	const n = 200_000
	perEntry := func(pick func(*bench) store) float64 {
		// A server that has done other work goes on freeing memory meanwhile.
		fresh := start(b.rounds, "")
		defer fresh.close()
		before := fresh.number("memory", "used_memory")
		fill(pick(fresh), n)
		return (fresh.number("memory", "used_memory") - before) / n
	}
	ours := perEntry(func(b *bench) store { return b.ours })
	recipe := perEntry(func(b *bench) store { return b.recipe })
	row("Redis memory per entry against the recipe", fmt.Sprintf("%.2f", ours/recipe), "%.0f against %.0f bytes", ours, recipe)
}
