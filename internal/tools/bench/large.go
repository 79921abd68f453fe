package main

import (
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"strings"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/tagset"
)

func benchLargeValues(b *bench) {
	const callers = 16
	verified := must(tagset.New(ctx, b.client, tagset.Options{Namespace: namespace, ReadMode: tagset.ReadVerified}))
	defer verified.Close()
	for _, load := range []struct{ kilobytes, ops int }{{16, 1600}, {200, 320}} {
		all, large := entries(0, load.ops), listing(0, load.kilobytes<<10)
		for i := range all {
			all[i].Value = large
		}
		writes := func(s store) contestant {
			c := calls(callers, len(all), func(i int) { set(s, &all[i]) })
			c.prepare = b.flush
			return c
		}
		costs := b.compare(writes(b.ours), writes(b.recipe))
		speed(fmt.Sprintf("Write of %d KB against the recipe, %s", load.kilobytes, callersText(callers)), costs[0], costs[1])

		put(b.ours, all)
		put(b.recipe, all)
		reads := func(s store) contestant { return calls(callers, len(all), func(i int) { hit(s, all[i].Key) }) }
		costs = b.compare(reads(verified), reads(b.recipe))
		speed(fmt.Sprintf("Verified read of %d KB against a bare GET, %s", load.kilobytes, callersText(callers)), costs[0], costs[1])
	}
}

// listing returns the JSON of a page of products, cut to size. Their numbers and
// codes are random, and their words come from a small vocabulary.
func listing(seed uint64, size int) []byte {
	vocabulary := strings.Fields(`steel kettle oak table cotton shirt wireless speaker ceramic mug leather wallet
		running shoes desk lamp garden chair wool blanket compact durable classic portable large small black white
		green with for and the easy to clean light sturdy design everyday use home office travel warranty years`)
	random := rand.New(rand.NewPCG(seed, 0))
	words := func(n int) string {
		chosen := make([]string, n)
		for i := range chosen {
			chosen[i] = vocabulary[random.IntN(len(vocabulary))]
		}
		return strings.Join(chosen, " ")
	}
	type item struct {
		ID          int     `json:"id"`
		SKU         string  `json:"sku"`
		Name        string  `json:"name"`
		Description string  `json:"description"`
		PriceCents  int     `json:"price_cents"`
		Currency    string  `json:"currency"`
		InStock     bool    `json:"in_stock"`
		Rating      float64 `json:"rating"`
		Image       string  `json:"image_url"`
	}
	items := make([]item, size/200)
	for i := range items {
		id := random.IntN(1_000_000)
		items[i] = item{
			id, fmt.Sprintf("%08X", random.Uint32()), words(3), words(12), random.IntN(20_000), "EUR", random.IntN(5) > 0,
			float64(random.IntN(50)) / 10, fmt.Sprintf("https://images.example.com/products/%d/main.jpg", id),
		}
	}
	return must(json.Marshal(items))[:size]
}

func benchCompress(b *bench) {
	all := entries(0, 2000)
	for i := range all {
		all[i].Value = listing(uint64(i), 16_000)
	}
	perEntry := func(compress bool) float64 {
		fresh := start(b.rounds, "")
		defer fresh.close()
		s := must(tagset.New(ctx, fresh.client, tagset.Options{Namespace: namespace, Compress: compress}))
		defer s.Close()
		before := fresh.number("memory", "used_memory")
		put(s, all)
		return (fresh.number("memory", "used_memory") - before) / float64(len(all))
	}
	with, without := perEntry(true), perEntry(false)
	row("Redis memory for 16 KB of listing JSON: with `Compress` against without", fmt.Sprintf("%.2f", with/without), "%.0f against %.0f bytes", with, without)

	packed := must(tagset.New(ctx, b.client, tagset.Options{Namespace: "packed", Compress: true}))
	defer packed.Close()
	each := func(s store, op func(store, *tagevict.Entry)) contestant {
		return calls(16, len(all), func(i int) { op(s, &all[i]) })
	}
	read := func(s store, e *tagevict.Entry) { hit(s, e.Key) }
	costs := b.compare(each(packed, set), each(b.ours, set))
	speed("The same: speed of a write, 16 callers", costs[0], costs[1])
	costs = b.compare(each(packed, read), each(b.ours, read))
	speed("The same: speed of a read, 16 callers", costs[0], costs[1])
}
