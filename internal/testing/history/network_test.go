//go:build unix

package history_test

import (
	"bytes"
	"context"
	"regexp"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/tagevict/tagevict/internal/notice"
	"github.com/tagevict/tagevict/internal/testing/history"
	"github.com/tagevict/tagevict/internal/testing/testserver"
)

// purgeOnly is the fault of a calm run.
func purgeOnly(r *run) bool { return r.purgeQuiet() }

// ambush calls strike with the connection of one of the next few scripts, just
// before that script is passed on.
func (r *run) ambush(strike func(*testserver.Link)) {
	var countdown atomic.Int64
	countdown.Store(1 + r.rng.Int64N(20))
	struck := make(chan struct{})
	r.proxy.OnRequest(func(link *testserver.Link, request []byte) {
		if bytes.Contains(request, []byte("EVALSHA")) && countdown.Add(-1) == 0 {
			strike(link)
			close(struck)
		}
	})
	defer r.proxy.OnRequest(nil)
	select {
	case <-struck:
	case <-time.After(patience):
		r.t.Fatal("no script came through the proxy")
	}
}

// killConnections closes all connections while calls are under way.
func killConnections(r *run) bool {
	var killed int
	r.ambush(func(*testserver.Link) { killed = r.proxy.Kill() })
	r.purgeQuiet()
	return killed >= r.processes
}

// breakLink breaks one connection until its calls have timed out. The others go
// on, so after a stall its writes arrive behind later purges.
func breakLink(strike func(*testserver.Link)) func(*run) bool {
	return func(r *run) bool {
		before := r.failures()
		r.ambush(strike)
		defer r.proxy.Heal()
		r.purgeQuiet()
		return within(3*r.timeout, func() bool { return r.failures() > before })
	}
}

// slowPasses has every purge reach one node late. The purgers' holds grow to cover that,
// so they pass only once, and the hold alone keeps out the pages that are built from
// what they have yet to reach.
func slowPasses(r *run) bool {
	const lateBy = 20 * time.Millisecond
	node := r.server.Nodes[r.rng.IntN(len(r.server.Nodes))].Addr
	var delayed atomic.Bool
	r.proxy.OnRequest(func(link *testserver.Link, request []byte) {
		if link.Target == node && purgeStep.Match(request) {
			delayed.Store(true)
			time.Sleep(lateBy)
		}
	})
	defer r.proxy.OnRequest(nil)
	r.advance(10)
	var wg sync.WaitGroup
	for _, in := range r.instances {
		wg.Go(func() {
			for range 4 {
				readDigests(r.t.Context(), in)
				var purged atomic.Bool
				wg.Go(func() {
					_ = in.Purge(r.t.Context(), history.QuietTag) // the history has any error
					purged.Store(true)
				})
				for ; !purged.Load(); time.Sleep(time.Millisecond) {
					readDigests(r.t.Context(), in)
				}
			}
			readDigests(r.t.Context(), in)
		})
	}
	wg.Wait()
	return delayed.Load()
}

// readDigests reads pages that are each built from one quiet item, so that a stale one
// stays in sight.
func readDigests(ctx context.Context, in *instance) {
	var load history.Loader
	load = func(ctx context.Context, key string) (history.Value, time.Duration, error) {
		value := history.Value{Key: key, Parts: []history.Part{{Key: key, Loaded: in.Database.Now()}}}
		item, isDigest := strings.CutPrefix(key, "digest:")
		if !isDigest {
			value.Parts[0].Tags = []string{history.QuietTag}
			return value, time.Hour, nil
		}
		inner, err := in.Load(ctx, []string{item}, load)
		if err == nil {
			value.Parts = append(value.Parts, inner[0].Parts...)
		}
		return value, time.Hour, err
	}
	for n := range 8 {
		_, _ = in.Load(ctx, []string{"digest:quiet:" + strconv.Itoa(n)}, load)
	}
}

// purgeStep matches the modes of scripts/store/step.lua.
var purgeStep = regexp.MustCompile(`\r\n(hard|soft|lazy)\r\n`)

// stallPass holds a purge up on one node, for longer than its hold but less than a
// timeout, while the other processes build pages from the entries that are left.
func stallPass(r *run) bool {
	const marker = "held-up"
	var held atomic.Bool
	r.proxy.OnRequest(func(link *testserver.Link, request []byte) {
		if bytes.Contains(request, []byte(marker)) && !held.Swap(true) {
			link.Stall()
		}
	})
	defer r.proxy.OnRequest(nil)
	var purges sync.WaitGroup
	defer purges.Wait()
	defer r.proxy.Heal()
	for _, in := range r.instances {
		purges.Go(func() { _ = in.Purge(r.t.Context(), history.BusyTag, marker) })
	}
	within(patience, held.Load)
	goal := r.succeeded() + 60*len(r.instances)
	return within(3*time.Second, func() bool { return r.succeeded() >= goal })
}

// dropSubscriptions closes the subscribers' connections, and new ones until a
// purge has gone unheard.
func dropSubscriptions(r *run) bool {
	return r.deafen((*testserver.Link).Kill, true)
}

// muteSubscriptions leaves the subscribers with connections that look open and
// deliver nothing.
func muteSubscriptions(r *run) bool {
	return r.deafen((*testserver.Link).HalfOpen, false)
}

func (r *run) deafen(strike func(*testserver.Link), healEarly bool) bool {
	tiers := len(r.instances) * r.processes
	if !within(patience, func() bool { return len(r.proxy.Subscribers()) >= tiers }) {
		return false
	}
	r.advance(40) // the tiers fill with quiet items
	r.proxy.OnRequest(func(link *testserver.Link, request []byte) {
		if bytes.Contains(request, []byte("SUBSCRIBE")) {
			strike(link)
		}
	})
	heal := func() {
		r.proxy.OnRequest(nil)
		r.proxy.Heal()
	}
	defer heal()
	for _, link := range r.proxy.Subscribers() {
		strike(link)
	}
	purged := r.purgeQuiet()
	if healEarly {
		r.advance(60) // or the notices of the refills would make up for the lost one
		heal()
	}
	time.Sleep(notice.TrustFor)
	r.advance(30)
	return purged
}
