package manifest

import (
	"context"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/tagevict/tagevict/internal/store"
	"github.com/tagevict/tagevict/internal/testing/testserver"
	"github.com/tagevict/tagevict/internal/text/manifestfile"
)

// remember waits until path is answered from memory.
func (f *fixture) remember(path string) {
	f.Helper()
	testserver.Eventually(f, "the path is in memory", func() bool {
		f.check(path, 1)
		return f.m.memory.get(keyOf(path)) != nil
	})
}

func memoryFollowsAllWriters(other *fixture) {
	f := other.open(Options{MemoryBytes: 1 << 20})
	f.record("/p", "t")
	f.remember("/p")
	f.revalidate(10, "t")
	f.want("/p", 9, Revalidated)
	f.remember("/p")
	f.add("u", "p", 0)
	f.wantTags("/p", "t", "u")

	follows := func(what string, modified int64, change func()) {
		f.remember("/p")
		f.want("/p", modified, Fresh)
		change()
		if !f.check("/p", modified).Rebuild {
			f.Fatalf("memory has not followed %s", what)
		}
	}
	follows("a revalidation", 10, func() { other.revalidate(20, "u") })
	follows("a new pair", 20, func() { other.add("v", "/p", 30) })
	follows("a drop", 30, func() {
		_, err := other.m.Drop(f.Context(), "default")
		f.ok(err)
	})
	f.add("u", "/p", 0) // to this process, the drop is a loss
	at := future()
	f.want("/p", at, Fresh)
	other.revalidate(at+1, "t") // which the path may have had
	f.want("/p", at, Lost)
}

func TestMemorySavesRoundTripsOnlyWhileTheBusWorks(t *testing.T) {
	t.Parallel()
	server := testserver.Redis(t)
	view, proxy := server.Proxied(t)
	other := newFixture(t, server.Client(t))
	other.record("/page", "t")
	f := (&fixture{T: t, client: view.Client(t), namespace: other.namespace}).open(Options{MemoryBytes: 1 << 20})
	var lookups atomic.Int64
	proxy.OnRequest(func(_ *testserver.Link, data []byte) {
		lookups.Add(int64(strings.Count(string(data), "page")))
	})
	testserver.Eventually(t, "a check needs no Redis", func() bool {
		before := lookups.Load()
		f.want("/page", 1, Fresh)
		return lookups.Load() == before
	})
	for _, link := range proxy.Subscribers() {
		link.HalfOpen()
	}
	other.revalidate(10, "t")
	f.want("/page", 1, Revalidated)
	proxy.Heal()
}

func TestARepeatedWriteAndADropWaitForMemory(t *testing.T) {
	t.Parallel()
	server := testserver.Redis(t)
	for name, write := range map[string]func(*fixture){
		"a repeat": func(other *fixture) {
			other.ok(other.m.apply(other.Context(), "", func(ctx context.Context, c *change) error {
				defer func() { c.receipts = nil }() // as if the reply had been lost
				_, err := c.write(ctx, []*manifestfile.Page{{Path: "/p", Tags: []string{"t"}, Times: []int64{10}}}, false)
				return err
			}))
			other.add("t", "/p", 10)
		},
		"a drop": func(other *fixture) {
			_, err := other.m.Drop(other.Context(), "default")
			other.ok(err)
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			view, proxy := server.Proxied(t)
			other := newFixture(t, server.Client(t))
			other.record("/p", "t")
			f := (&fixture{T: t, client: view.Client(t), namespace: other.namespace}).open(Options{MemoryBytes: 1 << 20})
			f.remember("/p")
			proxy.Stall()
			defer proxy.Heal()
			if write(other); f.m.memory.get("p") != nil {
				t.Error("memory serves the path")
			}
		})
	}
}

func silentBus(req store.Watcher) (func(), error) {
	req.Trust(time.Now().Add(time.Hour))
	return func() {}, nil
}

func TestNoticeDuringReadKeepsThatReadOutOfMemory(t *testing.T) {
	t.Parallel()
	m, err := newMemory(1<<20, silentBus)
	if err != nil {
		t.Fatal(err)
	}
	defer m.close()
	read := &facts{known: true, tags: []string{"t"}}
	for _, notice := range []store.Notice{{Keys: []string{"p"}}, {Tags: []string{"t"}}, {All: true}} {
		before := m.mark()
		m.notify(notice)
		if m.put(before, "p", read); m.get("p") != nil {
			t.Errorf("kept a read from before %+v", notice)
		}
		if m.put(m.mark(), "p", read); m.get("p") == nil {
			t.Errorf("dropped a read from after %+v", notice)
		}
	}
	keys := numbered("p", 10_000)
	for _, key := range keys {
		m.put(m.mark(), key, read)
	}
	if held := slices.DeleteFunc(keys, func(key string) bool { return m.get(key) == nil }); len(held) > 5000 {
		t.Errorf("1 MiB holds %d paths", len(held))
	}
}
