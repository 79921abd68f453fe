//go:build unix

package bench

import (
	"fmt"
	"testing"
	"time"

	"github.com/redis/rueidis"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/testing/testserver"
	"github.com/tagevict/tagevict/tagset"
	"github.com/tagevict/tagevict/versioned"
)

// sized is a load on entries of so many bytes.
type sized struct {
	load
	bytes int
}

func (s sized) String() string { return fmt.Sprintf("bytes=%d/%v", s.bytes, s.load) }

var sizes = []sized{{load{64, 20_000}, 256}, {load{1, 1000}, 256}, {load{16, 3000}, 16 << 10}, {load{16, 500}, 200 << 10}}

// eachStore runs each size on each kind of store, on a single server.
func eachStore(b *testing.B, run func(r rig, s sized, ours store)) {
	for _, kind := range []string{"plain", "verified", "compressed", "lazy"} {
		for _, s := range sizes {
			b.Run(kind+"/"+s.String(), func(b *testing.B) {
				r := newRig(b, testserver.Redis(b))
				switch kind {
				case "lazy":
					lazy := must(versioned.NewStore(ctx, r.client, versioned.Options{}))
					defer lazy.Close()
					run(r, s, lazy)
				case "verified":
					run(r, s, r.ours(tagset.Options{ReadMode: tagset.ReadVerified}))
				default:
					run(r, s, r.ours(tagset.Options{Compress: kind == "compressed"}))
				}
			})
		}
	}
}

func BenchmarkSet(b *testing.B) {
	eachStore(b, func(r rig, s sized, ours store) {
		value := page(s.bytes)
		write := func(to store) contestant {
			return contestant{call: func(i int) { check(to.Set(ctx, name("k", i%s.calls), value, ttl, tags(i%s.calls)...)) }}
		}
		r.race(s.load, write(ours), write(r.recipe("recipe:")))
	})
}

// BenchmarkGet has a bare GET as its peer.
func BenchmarkGet(b *testing.B) {
	eachStore(b, func(r rig, s sized, ours store) {
		const keys = 200
		value := page(s.bytes)
		read := func(from store) contestant {
			parallel(16, 0, keys, func(i int) { check(from.Set(ctx, name("k", i), value, ttl, tags(i)...)) })
			return contestant{call: func(i int) { hit(from, name("k", i%keys)) }}
		}
		r.race(s.load, read(ours), read(r.recipe("recipe:")))
	})
}

func entries(first, n int) []tagevict.Entry {
	all := make([]tagevict.Entry, n)
	for i := range all {
		all[i] = tagevict.Entry{Key: name("k", first+i), Value: small, TTL: ttl, Tags: tags(first + i)}
	}
	return all
}

// BenchmarkOtherCalls has one caller. Each peer is a pipeline of the plain commands for the job.
func BenchmarkOtherCalls(b *testing.B) {
	for _, call := range []string{"SetMany", "GetMany", "Delete", "Purge", "SoftPurge"} {
		b.Run(call, func(b *testing.B) {
			onEach(b, []int{1, 400}, func(r rig, n int) {
				ours, peer := r.ours(tagset.Options{}), pipelines{r, r.recipe("recipe:")}
				batch := func(i int) (all []tagevict.Entry, keys []string) {
					all = entries(i*n, n)
					for j := range all {
						all[j].Tags[1], keys = name("batch", i), append(keys, all[j].Key)
					}
					return all, keys
				}
				write := contestant{call: func(i int) { all, _ := batch(i); check(ours.SetMany(ctx, all)) }}
				peerWrite := contestant{call: func(i int) { all, _ := batch(i); peer.set(all) }}
				own, other := contestant{prepare: write.call}, contestant{prepare: peerWrite.call}
				other.call = func(i int) { wantRemoved(n)(peer.Purge(ctx, name("batch", i))) }
				switch call {
				case "SetMany":
					own, other = write, peerWrite
				case "GetMany":
					own.call = func(i int) { _, keys := batch(i); wantRemoved(n)(len(must(ours.GetMany(ctx, keys...))), nil) }
					other.call = func(i int) { _, keys := batch(i); peer.each("GET", keys) }
				case "Delete":
					own.call = func(i int) { _, keys := batch(i); check(ours.Delete(ctx, keys...)) }
					other.call = func(i int) { _, keys := batch(i); peer.each("DEL", keys) }
				case "Purge":
					own.call = func(i int) { wantRemoved(n)(ours.Purge(ctx, name("batch", i))) }
				case "SoftPurge":
					own.call = func(i int) { wantRemoved(n)(ours.SoftPurge(ctx, time.Minute, name("batch", i))) }
				}
				r.race(load{1, max(300/n, 10)}, own, other)
			})
		})
	}
}

// pipelines is the recipe for many keys at a time.
type pipelines struct {
	rig
	store
}

func (p pipelines) send(words [][]string) {
	var commands []rueidis.Completed
	for _, w := range words {
		commands = append(commands, p.client.B().Arbitrary(w[0]).Keys(w[1]).Args(w[2:]...).Build())
	}
	for _, result := range p.client.DoMulti(ctx, commands...) {
		check(result.Error())
	}
}

func (p pipelines) each(command string, keys []string) {
	var words [][]string
	for _, key := range keys {
		words = append(words, []string{command, "recipe:e:" + key})
	}
	p.send(words)
}

func (p pipelines) set(all []tagevict.Entry) {
	var words [][]string
	for _, e := range all {
		words = append(words, []string{"SET", "recipe:e:" + e.Key, rueidis.BinaryString(e.Value), "EX", "3600"})
		for _, tag := range e.Tags {
			words = append(words, []string{"SADD", "recipe:t:" + tag, "recipe:e:" + e.Key}, []string{"EXPIRE", "recipe:t:" + tag, "3900"})
		}
	}
	p.send(words)
}
