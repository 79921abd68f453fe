package tagset_test

import (
	"fmt"
	"maps"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/testing/testserver"
	"github.com/tagevict/tagevict/tagset"
)

// commands returns how often the server ran each command during work, those
// inside scripts too. The store's own look at the server spoils a count, so then
// work is run again.
func (f *fixture) commands(work func()) map[string]int {
	for {
		testserver.Do(f.t, f.client, "CONFIG", "RESETSTAT")
		work()
		counts := map[string]int{}
		for field, text := range testserver.Info(f.t, f.client, "commandstats") {
			calls, _, _ := strings.Cut(strings.TrimPrefix(text, "calls="), ",")
			counts[strings.TrimPrefix(field, "cmdstat_")], _ = strconv.Atoi(calls)
		}
		delete(counts, "config|resetstat")
		delete(counts, "ping")
		if counts["info"]+counts["hmget"] == 0 {
			return counts
		}
	}
}

func TestCallsSendWhatTheyPromise(t *testing.T) {
	t.Parallel()
	server := testserver.Redis(t)
	client := server.Client(t)
	opened, err := tagset.New(t.Context(), client, tagset.Options{HistoryBytes: -1})
	if err != nil {
		t.Fatal(err)
	}
	defer opened.Close()
	f := &fixture{opened, t, server, client, "default"}
	setAndPurge := func() {
		f.set("k", 0, "a", "b", "c")
		f.wantPurge(1, "a")
	}
	setAndPurge() // loads the scripts

	if got := f.commands(func() { f.set("k", 0, "a", "b", "c") }); got["evalsha"] != 1 || got["eval"] != 0 {
		t.Errorf("Set ran %v, want one script", got)
	}
	get := func() {
		if _, ok, err := f.Get(t.Context(), "k"); !ok {
			t.Fatal("miss: ", err)
		}
	}
	if got := f.commands(get); !maps.Equal(got, map[string]int{"mget": 1}) {
		t.Errorf("Get ran %v, want one MGET", got)
	}
	if got := f.commands(func() { f.lookup("k") }); !maps.Equal(got, map[string]int{"mget": 1, "pttl": 1}) {
		t.Errorf("a read with details ran %v, want MGET and PTTL", got)
	}
	lease := func() {
		_, err := f.Backend().Lease(t.Context(), []string{"missing"}, time.Second)
		f.check(err)
	}
	if got := f.commands(lease); !maps.Equal(got, map[string]int{"mget": 1, "set": 1}) {
		t.Errorf("a lease ran %v, want SET and MGET", got)
	}
	if got := f.commands(setAndPurge); got["evalsha"] != 2 {
		t.Errorf("Set and a small purge ran %v, want a script each", got)
	}
	got := f.commands(func() { f.wantPurge(len(f.fill("k", 2000, "big")), "big") })
	if got["scan"]+got["keys"] != 0 {
		t.Errorf("writing and purging a large tag ran %v, want no SCAN or KEYS", got)
	}
}

func TestWaitingSetsShareAScriptAndKeepTheirErrors(t *testing.T) {
	t.Parallel()
	view, proxy := testserver.Redis(t).Proxied(t)
	f := open(t, view, tagset.Options{})
	f.set("k", 0, "t")
	broken := strings.TrimSuffix(f.redisKeys("t:t")[0], "t") + "broken"
	testserver.Do(t, f.client, "SET", broken, "not a set")

	const callers = 60
	together := func(tag func(i int) string) (errs [callers]error) {
		var wg sync.WaitGroup
		for i := range callers {
			wg.Go(func() { errs[i] = f.Set(t.Context(), fmt.Sprint(i), nil, tagevict.NoExpiry, tag(i)) })
		}
		wg.Wait()
		return errs
	}
	f.fill("loads the script for batches", 2)
	proxy.DelayReplies(20 * time.Millisecond) // so that callers gather
	if got := f.commands(func() { together(func(int) string { return "t" }) }); got["evalsha"] > callers/2 || got["set"] < callers {
		t.Errorf("%d callers ran %v", callers, got)
	}
	for i, err := range together(func(i int) string { return map[bool]string{true: "broken", false: "u"}[i%20 == 7] }) {
		if failed := err != nil && strings.Contains(err.Error(), "WRONGTYPE"); failed != (i%20 == 7) {
			t.Errorf("caller %d got %v", i, err)
		}
	}
	f.wantPurge(callers-3, "u")
}
