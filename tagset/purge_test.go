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

// abandonPurge starts the purge of a large tag, and stops it once it has removed something.
func (f *fixture) abandonPurge(tag string) (int, error) {
	ctx, cancel := context.WithCancel(f.t.Context())
	defer cancel()
	return f.purgeWithProgress(ctx, func(removed int) {
		if removed > 0 {
			cancel()
		}
	}, tag)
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
		"when its context has ended": func(t *testing.T, f *fixture) {
			keys, other := append(f.fill("k", f.largeTag(), "t"), f.fill("deleted", 1)...), f.another()
			ctx, cancel := context.WithCancel(t.Context())
			cancel()
			_, purgeErr := other.Purge(ctx, "t")
			for _, err := range []error{purgeErr, other.Delete(ctx, "deleted0")} {
				if err != nil && (!errors.Is(err, context.Canceled) || !errors.Is(err, tagevict.ErrIncomplete)) {
					t.Errorf("got %v", err)
				}
			}
			f.check(other.Close())
			f.wantLive(0, keys...)
		},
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
		"for 10,000 tags on one key": func(t *testing.T, f *fixture) {
			tags := make([]string, 10_000)
			for i := range tags {
				tags[i] = fmt.Sprintf("t%05d", i)
			}
			f.set("k", 0, tags...)
			if found := f.lookup("k")[0]; !slices.Equal(found.Tags, tags) {
				t.Fatalf("the entry has %d tags", len(found.Tags))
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
			f.stepwise()
			keys := f.fill("k", f.largeTag(), "t")
			first, err := f.abandonPurge("t")
			if !errors.Is(err, context.Canceled) || !errors.Is(err, tagevict.ErrIncomplete) || first == 0 || first == f.largeTag() {
				t.Fatalf("cancelled purge = %d, %v", first, err)
			}
			if got := len(sorted(t, f.Keys(t.Context(), "t"))); got != f.largeTag()-first {
				t.Errorf("%d keys are listed after the first step, want %d", got, f.largeTag()-first)
			}
			keys = append(keys, f.fill("later", 10, "t")...)
			f.another().wantPurge(len(keys)-first, "t")
			f.wantLive(0, keys...)
			if left := slices.Concat(f.redisKeys("[etd]:*"), f.redisKeys("tags")); len(left) > 0 {
				t.Errorf("the purge left %q", left)
			}
		},
		"for an entry written meanwhile, which is gone or purgeable": func(t *testing.T, f *fixture) {
			f.stepwise()
			keys, steps := f.fill("k", f.largeTag(), "t"), 0
			// Each step is outdone by the writer, so a purge that drained the
			// live set would never end.
			_, err := f.purgeWithProgress(t.Context(), func(int) {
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
			f.stepwise()
			keys, other := f.fill("k", f.largeTag(), "t"), f.another()
			var second int
			overtake := sync.OnceFunc(func() {
				var err error
				second, err = other.Purge(t.Context(), "t")
				f.check(err)
				f.wantLive(0, keys...)
			})
			first, err := f.purgeWithProgress(t.Context(), func(int) { overtake() }, "t")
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
			n, err := f.purgeWithProgress(t.Context(), func(int) { flush() }, "t")
			if err != nil || n != len(keys)+2 {
				t.Fatalf("Purge() = %d, %v; want %d", n, err, len(keys)+2)
			}
		},
	})
}

func TestPurgeOf100000KeysTakesBoundedSteps(t *testing.T) {
	cases(t, map[string]func(*testing.T, *fixture){"": func(t *testing.T, f *fixture) {
		f.stepwise()
		keys, last := f.fill("k", 100_000, "t"), 0
		const most = 512 // on all shards together
		n, err := f.purgeWithProgress(t.Context(), func(removed int) {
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
