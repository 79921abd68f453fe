package tagset_test

import (
	"flag"
	"fmt"
	"maps"
	"math"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/limits"
	"github.com/tagevict/tagevict/internal/testing/testserver"
	"github.com/tagevict/tagevict/tagset"
)

// slack is the small constant of the Bounded promise, for one shard.
const slack = 1000

// wantBounded compares the index with what the live entries need.
func (f *fixture) wantBounded(members, sets int) {
	f.t.Helper()
	shards := len(f.redisKeys("state"))
	if got, most := f.sum("SCARD", "[td]:*"), 3*members+slack*shards; got > most {
		f.t.Fatalf("%d memberships for %d live ones, want at most %d", got, members, most)
	}
	most := 3*sets + slack*shards
	if got, registered := len(f.redisKeys("t:*")), f.sum("SCARD", "tags"); max(got, registered) > most {
		f.t.Fatalf("%d sets and %d registered tags for %d live ones, want at most %d", got, registered, sets, most)
	}
}

// churn writes generations of ever-new keys. Each is killed after the next is
// written, so two are alive at the moment of a check.
type churn struct {
	generations, size int
	tags              func(generation, i int) []string
	kill              func(f *fixture, generation int, keys []string)

	// What the live entries need, beside these two generations' memberships.
	members, sets int
}

func (c churn) run(f *fixture) {
	var previous []string
	for generation := range c.generations {
		keys, entries := make([]string, c.size), make([]tagevict.Entry, c.size)
		for i := range entries {
			keys[i] = fmt.Sprint(generation, "-", i)
			entries[i] = tagevict.Entry{Key: keys[i], Tags: c.tags(generation, i)}
		}
		f.check(f.SetMany(f.t.Context(), entries))
		if generation%(c.generations/4) == c.generations/4-1 {
			f.wantBounded(c.members+2*c.size*len(c.tags(0, 0)), c.sets)
		}
		if previous != nil {
			c.kill(f, generation-1, previous)
		}
		previous = keys
	}
}

// vanish removes entries behind the store's back, as expiry and eviction do.
func vanish(f *fixture, _ int, keys []string) {
	names := f.redisKeys("record")
	prefix := names[0][:len(names[0])-len("record")] + "e:"
	words := []string{"UNLINK"}
	for _, key := range keys {
		words = append(words, prefix+key)
	}
	testserver.Do(f.t, f.client, words...)
}

func TestIndexStaysBounded(t *testing.T) {
	t.Parallel()
	own := func(generation, i int) string { return fmt.Sprint("own", generation, "-", i) }
	for name, test := range map[string]func(f *fixture){
		"with ever-new keys under one permanent tag": churn{
			generations: 40, size: 500, kill: vanish, sets: 1,
			tags: func(int, int) []string { return []string{"all"} },
		}.run,
		"with ever-new tags": churn{
			generations: 40, size: 500, kill: vanish, sets: 1000,
			tags: func(generation, i int) []string { return []string{own(generation, i)} },
		}.run,
		"with tags of every size": churn{
			generations: 40, size: 500, kill: vanish, sets: 1000 + 100 + 100 + 1,
			tags: func(generation, i int) []string {
				return []string{own(generation, i), fmt.Sprint("ten", generation, "-", i/10), fmt.Sprint("group", i%100), "all"}
			},
		}.run,
		"when a sibling tag removes the entries": churn{
			generations: 40, size: 500, sets: 3,
			tags: func(generation, _ int) []string { return []string{"all", fmt.Sprint("generation", generation)} },
			kill: func(f *fixture, generation int, keys []string) {
				f.wantPurge(len(keys), fmt.Sprint("generation", generation))
			},
		}.run,
		"when the same keys get ever-new tags": func(f *fixture) {
			for generation := range 40 {
				f.fill("k", 500, fmt.Sprint("generation", generation))
			}
			f.wantBounded(500, 1)
		},
		"when a few abandoned sets hide among many live ones": func(f *fixture) {
			entries := make([]tagevict.Entry, 5000)
			for i := range entries {
				entries[i] = tagevict.Entry{Key: fmt.Sprint("stable", i), Tags: []string{own(-1, i)}}
			}
			f.check(f.SetMany(f.t.Context(), entries))
			churn{
				generations: 40, size: 1000, kill: vanish, members: len(entries), sets: len(entries) + 2,
				tags: func(generation, _ int) []string { return []string{fmt.Sprint("hour", generation)} },
			}.run(f)
		},
		"with short TTLs": func(f *fixture) {
			entries := make([]tagevict.Entry, 500)
			for generation := range 30 {
				for i := range entries {
					entries[i] = tagevict.Entry{Key: own(generation, i), TTL: 5 * time.Millisecond, Tags: []string{"all"}}
				}
				f.check(f.SetMany(f.t.Context(), entries))
				f.awaitExpiry(entries[len(entries)-1].Key)
			}
			f.wantBounded(len(entries), 1)
		},
		"when each writer lives for one write": func(f *fixture) {
			tags := make([]string, 20)
			for i := range 500 {
				for j := range tags {
					tags[j] = own(i*(j%2), j)
				}
				store, err := tagset.New(f.t.Context(), f.client, tagset.Options{Namespace: f.namespace})
				f.check(err)
				f.check(store.Set(f.t.Context(), fmt.Sprint(i), nil, 0, tags...))
				f.check(store.Close())
				vanish(f, 0, []string{fmt.Sprint(i)})
			}
			f.wantBounded(500, 500) // chance decides who sweeps, so allow for a dry spell
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(open(t, testserver.Redis(t), tagset.Options{}))
		})
	}
}

var shapes = flag.Int("bounded.shapes", 2, "random shapes that TestIndexStaysBoundedForAnyShape tries; over 10 adds one at every limit")

// shape is a workload in which a few pages get ever-new tags, as feeds do.
type shape struct {
	pages, tags          int
	tagLength, keyLength int
	kept                 int  // of a page's tags, those that never change
	purged               bool // a page is purged before it is written again
}

// randomShape draws each size from a logarithmic scale up to its limit. It keeps the
// bytes of a run within reason by shortening the tags of pages that have many.
func randomShape(seed uint64) shape {
	random := rand.New(rand.NewPCG(seed, 0))
	upTo := func(most int) int { return int(math.Pow(float64(most), random.Float64())) }
	s := shape{tags: upTo(limits.MaxTags / 4), keyLength: upTo(limits.MaxKey), purged: random.IntN(2) == 0}
	s.pages, s.tagLength, s.kept = upTo(1+1000/s.tags), upTo(min(limits.MaxTag, 1+500_000/s.tags)), random.IntN(s.tags/2+1)
	return s
}

func (s shape) run(f *fixture) {
	pad := func(name string, length int) string { return strings.Repeat("-", max(length-len(name), 0)) + name }
	live, fresh := s.pages*s.tags, s.tags-s.kept
	entries := make([]tagevict.Entry, s.pages)
	for added := 0; added < 2*(3*live+slack); {
		for page := range entries {
			tags := make([]string, s.tags)
			for i := range tags {
				if tags[i] = pad(fmt.Sprint("kept", i), s.tagLength); i >= s.kept {
					tags[i] = pad(fmt.Sprint(added+i-s.kept), s.tagLength)
				}
			}
			if old := entries[page].Tags; s.purged && old != nil {
				f.wantPurge(1, old[len(old)-1])
			}
			entries[page] = tagevict.Entry{Key: pad(fmt.Sprint(page), s.keyLength), Tags: tags}
			added += fresh
		}
		f.check(f.SetMany(f.t.Context(), entries))
	}
	f.wantBounded(live, live)

	verified := open(f.t, f.server, tagset.Options{Namespace: f.namespace, ReadMode: tagset.ReadVerified})
	for _, e := range entries {
		verified.wantLive(1, e.Key) // no live membership was swept
	}
}

func TestIndexStaysBoundedForAnyShape(t *testing.T) {
	t.Parallel()
	all := []shape{
		{pages: 20, tags: 50, tagLength: 16, purged: true},
		{pages: 1, tags: 2000, tagLength: 16},
		{pages: 2, tags: 100, tagLength: limits.MaxTag, keyLength: limits.MaxKey},
	}
	for seed := range *shapes {
		all = append(all, randomShape(uint64(seed+1)))
	}
	if *shapes > 10 {
		all = append(all, shape{pages: 1, tags: limits.MaxTags, tagLength: limits.MaxTag, keyLength: limits.MaxKey})
	}
	server := testserver.Redis(t)
	for _, s := range all {
		t.Run(fmt.Sprintf("%+v", s), func(t *testing.T) { s.run(open(t, server, tagset.Options{})) })
	}
}

// A long list of tags is searched by bisection, which must agree with the list.
func TestLongListOfTagsIsSearchedExactly(t *testing.T) {
	cases(t, map[string]func(*testing.T, *fixture){"": func(t *testing.T, f *fixture) {
		random, seen := rand.New(rand.NewPCG(3, 4)), map[string]bool{}
		for len(seen) < 200 {
			tag := strings.Repeat("a", []int{0, 0, 31, 32, 1019}[random.IntN(5)])
			for range 1 + random.IntN(4) {
				tag += "\x00\x1e\x1f0Ba\xff"[random.IntN(7):][:1]
			}
			seen[tag] = true
		}
		all := slices.Sorted(maps.Keys(seen))
		kept := slices.DeleteFunc(slices.Clone(all), func(string) bool { return random.IntN(2) == 0 })
		f.check(f.Set(t.Context(), "k", nil, 0, all...))
		f.check(f.Set(t.Context(), "k", []byte("\x1f"+strings.Join(all, "\x1f")+"\x1f"), 0, kept...))
		for _, tag := range all {
			if listed := len(sorted(t, f.Keys(t.Context(), tag))) == 1; listed != slices.Contains(kept, tag) {
				t.Errorf("the entry is listed under the tag of %d bytes that ends in %q: %v", len(tag), tag[max(len(tag)-5, 0):], listed)
			}
		}
	}})
}

func TestIndexStaysBoundedUnderEviction(t *testing.T) {
	t.Parallel()
	f := open(t, testserver.Redis(t, "--maxmemory", "8mb", "--maxmemory-policy", "volatile-lru"), tagset.Options{})
	entries, value := make([]tagevict.Entry, 50), make([]byte, 4000)
	const writes = 20_000
	for first := 0; first < writes; first += len(entries) {
		for i := range entries {
			key := fmt.Sprint(first + i)
			entries[i] = tagevict.Entry{Key: key, Value: value, TTL: time.Hour, Tags: []string{"all", "own" + key}}
		}
		f.check(f.SetMany(t.Context(), entries))
	}
	live := len(f.redisKeys("e:*"))
	if live < 100 || live > writes/10 {
		t.Fatalf("%d of %d entries are live; the test needs most to be evicted", live, writes)
	}
	f.wantBounded(2*live, live+1)
}

func TestSweepSparesLiveMembers(t *testing.T) {
	cases(t, map[string]func(*testing.T, *fixture){"": func(t *testing.T, f *fixture) {
		random, size := rand.New(rand.NewPCG(1, 2)), 300*max(len(f.server.Nodes), 1)
		entries := make([]tagevict.Entry, size)
		for generation := range 12 {
			for i := range entries {
				entries[i] = tagevict.Entry{Key: fmt.Sprint(i), Tags: []string{fmt.Sprint("a", generation), fmt.Sprint("b", random.IntN(size))}}
			}
			f.check(f.SetMany(t.Context(), entries))
		}
		if members := f.sum("SCARD", "t:*"); members > 12*2*size*9/10 {
			t.Fatalf("%d memberships: nothing was swept", members)
		}
		verified := open(t, f.server, tagset.Options{Namespace: f.namespace, ReadMode: tagset.ReadVerified})
		verified.wantLive(size, sorted(t, f.Keys(t.Context(), "a11"))...)
	}})
}
