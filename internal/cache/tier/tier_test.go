package tier

import (
	"fmt"
	"math"
	"runtime"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"pgregory.net/rapid"
)

func trusted(t interface{ Cleanup(func()) }, limit int64) *Tier {
	tier := New(limit)
	tier.TrustForever()
	t.Cleanup(tier.Close)
	return tier
}

func entry(key, value string, tags ...string) Entry {
	return Entry{Copy: Copy{Value: value}, Key: key, Tags: tags, Size: len(value), TTL: -1}
}

func liveTags(tier *Tier) int {
	table := &tier.current.Load().tags
	table.mu.Lock()
	defer table.mu.Unlock()
	return len(table.live)
}

// The model is a store whose calls are slow: each takes effect, and is put into
// the tier any number of steps later.
func TestTierNeverDiffersFromTheStore(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		tier := trusted(t, rapid.SampledFrom([]int64{1000, 1 << 20}).Draw(t, "limit"))
		names := rapid.SampledFrom([]string{"a", "b", "c"})
		store := map[string]Entry{}
		var puts []func()
		var version int
		t.Repeat(map[string]func(*rapid.T){
			"write": func(t *rapid.T) {
				version++
				e := entry(names.Draw(t, "key"), fmt.Sprint(version), rapid.SliceOfDistinct(names, rapid.ID).Draw(t, "tags")...)
				store[e.Key] = e
				tier.DropKey(e.Key)
			},
			"read": func(t *rapid.T) {
				mark := tier.Mark()
				if e, ok := store[names.Draw(t, "key")]; ok {
					puts = append(puts, func() { tier.Put(mark, e) })
				}
			},
			"put": func(t *rapid.T) {
				if len(puts) > 0 {
					puts[len(puts)-1-rapid.IntRange(0, len(puts)-1).Draw(t, "age")]()
				}
			},
			"delete": func(t *rapid.T) {
				key := names.Draw(t, "key")
				delete(store, key)
				tier.DropKey(key)
			},
			"purge": func(t *rapid.T) {
				tag := names.Draw(t, "tag")
				for key, e := range store {
					if strings.Contains(strings.Join(e.Tags, ""), tag) {
						delete(store, key)
					}
				}
				tier.DropTag(tag)
			},
			"clear": func(*rapid.T) {
				clear(store)
				tier.DropAll()
			},
			"": func(t *rapid.T) {
				for _, key := range []string{"a", "b", "c"} {
					if kept := tier.Get(key); kept != nil && kept.Value != store[key].Value {
						t.Fatalf("the tier has %q under %s and the store %q", kept.Value, key, store[key].Value)
					}
				}
			},
		})
		for key := range store {
			tier.DropKey(key)
		}
		tier.clean()
		if n := liveTags(tier); n != 0 {
			t.Fatalf("%d tags outlive their copies", n)
		}
	})
}

func TestUnrelatedNoticesSeldomKeepACopyOut(t *testing.T) {
	tier := trusted(t, 1<<20)
	var kept int
	for i := range 500 {
		mark, key := tier.Mark(), fmt.Sprint("key", i)
		for j := range 20 {
			tier.DropKey(fmt.Sprint("other", i, "/", j))
			tier.DropTag(fmt.Sprint("other", i, "/", j))
		}
		tier.Put(mark, entry(key, "v", key, "shared"))
		if tier.Get(key) != nil {
			kept++
		}
	}
	if kept < 450 {
		t.Fatalf("kept %d of 500", kept)
	}
}

func heapInUse() int64 {
	var stats runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&stats)
	return int64(stats.HeapAlloc)
}

func TestHeapStaysWithinTheLimitWhateverTheTags(t *testing.T) {
	const limit = 2 << 20
	for name, shape := range map[string]struct{ entries, size, tags int }{
		"small values": {30_000, 1, 0},
		"large values": {1000, 10_000, 1},
		"many tags":    {1000, 1, 100},
	} {
		tier := trusted(t, limit)
		before := heapInUse()
		for i := range shape.entries {
			e := entry(fmt.Sprint(i), strings.Repeat("v", shape.size))
			for j := range shape.tags {
				e.Tags = append(e.Tags, fmt.Sprint(i, "/", j))
			}
			tier.Put(tier.Mark(), e)
			tier.DropTag(fmt.Sprint("unknown", i))
		}
		if grown := heapInUse() - before; grown > limit*11/10 || grown < limit/2 {
			t.Errorf("%s: the heap grew by %d bytes under a limit of %d", name, grown, limit)
		}
	}
}

func TestOversizedValueEvictsNothing(t *testing.T) {
	tier := trusted(t, 1000)
	tier.Put(tier.Mark(), entry("small", "v"))
	tier.Put(tier.Mark(), entry("large", strings.Repeat("v", 1000), "t"))
	if tier.Get("small") == nil || tier.Get("large") != nil || liveTags(tier) != 0 {
		t.Fatal("the oversized value left a trace")
	}
}

func TestPurgeVisitsNoCopyAndLeavesThemToTheCleaner(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		tier := trusted(t, 1<<20)
		items := tier.current.Load().items
		fill := func() {
			for i := range 1000 {
				tier.Put(tier.Mark(), entry(fmt.Sprint(i), "v", "huge"))
			}
		}
		fill()
		tier.DropTag("huge")
		synctest.Wait()
		if n := items.EstimatedSize(); n != 0 {
			t.Fatalf("%d purged copies still take room", n)
		}
		tier.cleaner.Close()
		fill()
		tier.DropTag("huge")
		if items.EstimatedSize() != 1000 || tier.Get("7") != nil {
			t.Fatal("without the cleaner, purged copies must stay in place and not be served")
		}
	})
}

func TestTTLCountsFromTheMarkAndExpiredCopiesAreRemoved(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		tier := trusted(t, 1<<20)
		time.Sleep(time.Second)
		mark, short, endless := tier.Mark(), entry("short", "v", "t"), entry("endless", "v")
		short.TTL, endless.TTL = 2*time.Second, math.MaxInt64
		time.Sleep(time.Second)
		tier.Put(mark, short)
		tier.Put(mark, endless)
		time.Sleep(time.Second)
		if tier.Get("short") != nil || tier.Get("endless") == nil {
			t.Fatal("wrong copies are served")
		}
		time.Sleep(cleanEvery)
		if tier.current.Load().items.EstimatedSize() != 1 || liveTags(tier) != 0 {
			t.Fatal("the expired copy still takes room")
		}
	})
}
