package main

import (
	"bufio"
	"fmt"
	"os"
	"os/exec"
	"time"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/testing/testserver"
	"github.com/tagevict/tagevict/tagset"
)

// watcherVariable makes this program the second process of benchBus.
const watcherVariable = "TAGEVICT_BENCH_WATCH"

// benchBus times from the start of a purge until another process's memory tier
// has dropped the entry. Both read the same machine's clock.
func benchBus(b *bench) {
	cmd := exec.Command(must(os.Executable()))
	cmd.Env, cmd.Stderr = append(os.Environ(), watcherVariable+"="+b.server.Addr), os.Stderr
	testserver.DieWithParent(cmd)
	in, out := must(cmd.StdinPipe()), bufio.NewReader(must(cmd.StdoutPipe()))
	check(cmd.Start())

	var delays []time.Duration
	for range 2000 {
		must(fmt.Fprintln(in))
		must(fmt.Fscanln(out))
		start := time.Now()
		purge(b.ours, 1, "watched")
		var dropped int64
		must(fmt.Fscanln(out, &dropped))
		delays = append(delays, time.Unix(0, dropped).Sub(start))
	}
	check(in.Close())
	check(cmd.Wait())
	row("Purge to a second process's memory tier: p99", millis(quantile(delays, 0.99)), "p50 %s", millis(median(delays)))
}

// timedStore tells when a cache has applied a notice that names tags.
type timedStore struct {
	*tagset.Store
	applied chan time.Time
}

func (s timedStore) Watch(req tagevict.WatchRequest) (func(), error) {
	notify := req.Notify
	req.Notify = func(n tagevict.Notice) {
		if notify(n); len(n.Tags) > 0 {
			s.applied <- time.Now()
		}
	}
	return s.Store.Watch(req)
}

// watch answers each line with an empty one once it holds the entry in memory,
// and then with the time at which it lost it.
func watch(addr string) {
	client := connect(addr)
	defer client.Close()
	store := timedStore{must(tagset.New(ctx, client, tagset.Options{Namespace: namespace})), make(chan time.Time, 1)}
	defer store.Close()
	cache := must(tagevict.New[[]byte](store, tagevict.Options{MemoryBytes: 1 << 20}))
	defer cache.Close()
	for lines := bufio.NewScanner(os.Stdin); lines.Scan(); {
		check(cache.Set(ctx, "k", value, ttl, "watched"))
		fmt.Println()
		dropped := <-store.applied
		if _, ok, err := cache.Get(ctx, "k"); ok || err != nil {
			panic(fmt.Sprint("the entry outlived its notice: ", err))
		}
		fmt.Println(dropped.UnixNano())
	}
}
