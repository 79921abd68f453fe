package tagset_test

import (
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/testing/testserver"
	"github.com/tagevict/tagevict/tagset"
)

// largeTag returns a number of entries that a purge needs several steps for, on
// each of the fixture's shards.
func (f *fixture) largeTag() int {
	if len(f.server.Nodes) > 1 {
		return 5000
	}
	return 1200
}

func TestPurgeIsExact(t *testing.T) {
	survives := func(lose func(f *fixture)) func(*testing.T, *fixture) {
		return func(_ *testing.T, f *fixture) {
			f.set("k", 0, "a", "b")
			lose(f)
			f.set("k", 0)
			f.wantPurge(0, "b")
			f.wantLive(1, "k")
		}
	}
	cases(t, map[string]func(*testing.T, *fixture){
		"after a purge by a sibling tag": survives(func(f *fixture) { f.wantPurge(1, "a") }),
		"after a re-tag":                 survives(func(f *fixture) { f.set("k", 0, "c") }),
		"after a delete":                 survives(func(f *fixture) { f.check(f.Delete(f.t.Context(), "k")) }),
		"after an expiry": survives(func(f *fixture) {
			f.set("k", time.Millisecond, "a", "b")
			f.awaitExpiry("k")
		}),
		"when the value looks like a header": func(t *testing.T, f *fixture) {
			f.set("k", 0, "b")
			f.check(f.Set(t.Context(), "k", []byte("b\x1f\x1fb\x1f"), 0, "a"))
			f.wantPurge(0, "b")
		},
		"when one tag contains another": func(_ *testing.T, f *fixture) {
			f.set("k", 0, "b", "\x1f", "\x1e1")
			f.set("k", 0, "ab", "bc", "a\x1fb\x1fc", "\x1e1")
			f.wantPurge(0, "b", "\x1f")
			f.wantPurge(1, "a\x1fb\x1fc")
		},
		"when a long header hides the tag": func(_ *testing.T, f *fixture) {
			long := strings.Repeat("a", 1024)
			f.set("has", 0, long, "z")
			f.set("had", 0, long, "z")
			f.set("had", 0, long, "zz")
			f.wantPurge(1, "z")
			f.wantLive(1, "had")
		},
		"in a large tag": func(_ *testing.T, f *fixture) {
			keys := f.fill("k", f.largeTag(), "t")
			f.fill("k", 100, "other")
			f.wantPurge(f.largeTag()-100, "t")
			f.wantLive(100, keys...)
		},
		"across namespaces, one a prefix of the other": func(t *testing.T, f *fixture) {
			longer := open(t, f.server, tagset.Options{Namespace: f.namespace + ".eu"})
			for _, pair := range [][2]*fixture{{f, longer}, {longer, f}} {
				this, other := pair[0], pair[1]
				this.set("k", 0, "t")
				other.set("k", 0, "t")
				this.wantPurge(1, "t")
				this.set("k", 0, "t")
				if n, err := this.Clear(t.Context()); n != 1 || err != nil {
					t.Fatalf("Clear() = %d, %v; want 1", n, err)
				}
				other.wantPurge(1, "t")
			}
		},
	})
}

func TestPurgeIsComplete(t *testing.T) {
	cases(t, map[string]func(*testing.T, *fixture){
		"for nothing": func(_ *testing.T, f *fixture) {
			f.wantPurge(0)
			f.wantPurge(0, "unknown")
		},
		"after a shorter TTL under the same tag": func(_ *testing.T, f *fixture) {
			f.set("long", time.Hour, "t")
			f.set("short", 10*time.Millisecond, "t")
			f.awaitExpiry("short")
			f.wantPurge(1, "t")
		},
		"for the longest TTL and grace": func(t *testing.T, f *fixture) {
			f.check(f.SetMany(t.Context(), []tagevict.Entry{{Key: "k", TTL: math.MaxInt64, Grace: math.MaxInt64, Tags: []string{"t"}}}))
			f.set("plain", math.MaxInt64, "t")
			f.set("witness", time.Millisecond)
			f.awaitExpiry("witness")
			f.wantLive(2, "k", "plain")
			f.wantPurge(2, "t")
		},
		"after a TTL was extended": func(t *testing.T, f *fixture) {
			for extended := false; !extended; {
				f.set("k", 100*time.Millisecond, "t")
				f.set("witness", 100*time.Millisecond)
				var err error
				extended, err = f.Expire(t.Context(), "k", time.Hour)
				f.check(err)
			}
			f.awaitExpiry("witness")
			f.wantPurge(1, "t")
		},
		"for 10,000 tags on one key": func(t *testing.T, f *fixture) {
			tags := make([]string, 10_000)
			for i := range tags {
				tags[i] = fmt.Sprintf("t%05d", i)
			}
			f.set("k", 0, tags...)
			if info, _, err := f.Inspect(t.Context(), "k"); err != nil || !slices.Equal(info.Tags, tags) {
				t.Fatalf("Inspect found %d tags, %v", len(info.Tags), err)
			}
			open(t, f.server, tagset.Options{Namespace: f.namespace, ReadMode: tagset.ReadVerified}).wantLive(1, "k")
			f.wantPurge(1, tags[len(tags)-1])
			f.wantLive(0, "k")
		},
		"for many tags at once": func(_ *testing.T, f *fixture) {
			var tags, keys []string
			for i := range 250 {
				tags = append(tags, fmt.Sprint("t", i))
				keys = append(keys, f.fill(tags[i]+"-", 1+i%2*20, tags[i], tags[i/2])...)
			}
			f.wantPurge(len(keys), tags...)
			f.wantLive(0, keys...)
		},
		"when headers are too long for one step": func(_ *testing.T, f *fixture) {
			tags := []string{"z"}
			for i := range 100 {
				tags = append(tags, fmt.Sprint(strings.Repeat("a", 1000), i))
			}
			keys := f.fill("k", 20, tags...)
			f.wantPurge(len(keys), "z")
		},
		"when cancelled after one step and repeated": func(t *testing.T, f *fixture) {
			keys := f.fill("k", f.largeTag(), "t")
			ctx, cancel := context.WithCancel(t.Context())
			first, err := f.PurgeWithProgress(ctx, func(int) { cancel() }, "t")
			if !errors.Is(err, context.Canceled) || !errors.Is(err, tagevict.ErrIncomplete) || first == 0 || first == f.largeTag() {
				t.Fatalf("cancelled purge = %d, %v", first, err)
			}
			if got := len(sorted(t, f.Keys(t.Context(), "t"))); got != f.largeTag()-first {
				t.Errorf("%d keys are listed after the first step, want %d", got, f.largeTag()-first)
			}
			keys = append(keys, f.fill("later", 10, "t")...)
			f.another().wantPurge(len(keys)-first, "t")
			f.wantLive(0, keys...)
			if left := slices.Concat(f.redisKeys("[etd]:*"), f.redisKeys("tags"), f.redisKeys("closed")); len(left) > 0 {
				t.Errorf("the purge left %q", left)
			}
		},
		"for an entry written meanwhile, which is gone or purgeable": func(t *testing.T, f *fixture) {
			keys, steps := f.fill("k", f.largeTag(), "t"), 0
			// Each step is outdone by the writer, so a purge that drained the
			// live set would never end.
			_, err := f.PurgeWithProgress(t.Context(), func(int) {
				if steps++; steps > 200 {
					t.Fatal("the purge does not end")
				}
				f.fill("k", 50, "t")
				keys = append(keys, f.fill(fmt.Sprint("step", steps, "-"), 200, "t")...)
			}, "t")
			f.check(err)
			f.wantLive(0, keys[50:f.largeTag()]...)
			f.wantPurge(f.live(keys...), "t")
			f.wantLive(0, keys...)
		},
		"for each of two purges at once": func(t *testing.T, f *fixture) {
			keys, other := f.fill("k", f.largeTag(), "t"), f.another()
			var second int
			overtake := sync.OnceFunc(func() {
				var err error
				second, err = other.Purge(t.Context(), "t")
				f.check(err)
				f.wantLive(0, keys...)
			})
			first, err := f.PurgeWithProgress(t.Context(), func(int) { overtake() }, "t")
			if err != nil || second == 0 || first+second != f.largeTag() {
				t.Fatalf("the purges removed %d and %d, %v; want %d in all", first, second, err, f.largeTag())
			}
		},
		"after SCRIPT FLUSH": func(t *testing.T, f *fixture) {
			flush := func() {
				for _, node := range f.primaries() {
					testserver.Do(t, node, "SCRIPT", "FLUSH")
				}
			}
			verified := open(t, f.server, tagset.Options{Namespace: f.namespace, ReadMode: tagset.ReadVerified})
			f.set("warm", 0, "t")
			flush()
			f.set("one", 0, "t")
			flush()
			keys := f.fill("k", 1000, "t")
			flush()
			verified.wantLive(len(keys), keys...)
			n, err := f.PurgeWithProgress(t.Context(), func(int) { flush() }, "t")
			if err != nil || n != len(keys)+2 {
				t.Fatalf("Purge() = %d, %v; want %d", n, err, len(keys)+2)
			}
		},
	})
}

func TestPurgeOf100000KeysTakesBoundedSteps(t *testing.T) {
	cases(t, map[string]func(*testing.T, *fixture){"": func(t *testing.T, f *fixture) {
		size := 100_000
		if f.server.Mini != nil {
			size = 3000 // it sorts the whole set for each step
		}
		keys, last := f.fill("k", size, "t"), 0
		most := 512 // to a script; a Cluster has 32 smaller ones to a step
		if len(f.server.Nodes) > 1 {
			most = 32 * 96
		}
		n, err := f.PurgeWithProgress(t.Context(), func(removed int) {
			if removed-last > most {
				t.Errorf("one step removed %d entries", removed-last)
			}
			last = removed
		}, "t")
		if err != nil || n != len(keys) || last != n {
			t.Fatalf("Purge() = %d, %v after reporting %d; want %d", n, err, last, len(keys))
		}
		if left := f.redisKeys("e:*"); len(left) > 0 {
			t.Fatalf("%d entries are left", len(left))
		}
	}})
}

func TestClear(t *testing.T) {
	cases(t, map[string]func(*testing.T, *fixture){
		"empties the namespace and nothing else": func(t *testing.T, f *fixture) {
			strangers := []string{"plain", "te:" + f.namespace, "te:" + f.namespace + ":lazy:{aaa}e:k"}
			for _, key := range strangers {
				testserver.Do(t, f.client, "SET", key, "1")
			}
			keys := slices.Concat(f.fill("untagged", 700), f.fill("k", 1500, "a", "b"))
			if n, err := f.Clear(t.Context()); n != len(keys) || err != nil {
				t.Fatalf("Clear() = %d, %v; want %d", n, err, len(keys))
			}
			if left := slices.Concat(f.redisKeys("[etd]:*"), f.redisKeys("tags")); len(left) > 0 {
				t.Errorf("Clear left %q", left)
			}
			for _, key := range strangers {
				if testserver.Do(t, f.client, "GET", key).IsNil() {
					t.Errorf("Clear removed %q", key)
				}
			}
		},
		"leaves a concurrent write purgeable": func(t *testing.T, f *fixture) {
			f.fill("k", 2000, "t")
			var keys []string
			var wg sync.WaitGroup
			ctx, stop := context.WithCancel(t.Context())
			wg.Go(func() {
				for i := 0; ctx.Err() == nil || i == 0; i++ {
					keys = append(keys, fmt.Sprint("new", i))
					if err := f.Set(t.Context(), keys[i], nil, 0, "t"); err != nil {
						t.Error(err)
					}
				}
			})
			_, err := f.Clear(t.Context())
			stop()
			wg.Wait()
			f.check(err)
			f.wantPurge(f.live(keys...), "t")
			f.wantLive(0, keys...)
		},
	})
}
