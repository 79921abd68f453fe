package engine

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/alicebob/miniredis/v2"
	"github.com/redis/rueidis"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/redis/keyname"
	"github.com/tagevict/tagevict/internal/testing/testserver"
)

type purged struct {
	removed int
	err     error
}

func beginPurge(ctx context.Context, e *Engine, tags ...string) <-chan purged {
	done := make(chan purged, 1)
	go func() {
		removed, err := e.Purge(ctx, tags...)
		done <- purged{removed, err}
	}()
	return done
}

// stagePurges runs test on an embedded server, in a bubble, with a hook that sees
// the arguments of each step of a purge.
func stagePurges(t *testing.T, test func(t *testing.T, e *Engine, hook *func(words []string))) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		// A bubble cannot wait for a socket.
		server := miniredis.NewMiniRedis()
		t.Cleanup(server.Close)
		client := testserver.Connect(t, rueidis.ClientOption{
			InitAddress: []string{"bubble:6379"}, DisableCache: true, ForceSingleClient: true,
			DialCtxFn: func(context.Context, string, *net.Dialer, *tls.Config) (net.Conn, error) { return server.Dial() },
		})
		hook := func([]string) {}
		e := open(t, hooked{client, func(words []string) error {
			if words[0] == "EVALSHA" && slices.Contains(words, micros(lockFor)) {
				hook(words)
			}
			return nil
		}}, Config{ReadMode: ReadPlain, Timeout: time.Minute, HistoryBytes: -1})
		test(t, e, &hook)
	})
}

func TestWaitingPurgesShareAScriptAndKeepTheirResults(t *testing.T) {
	stagePurges(t, func(t *testing.T, e *Engine, hook *func([]string)) {
		for size := 1; size <= 4; size++ {
			fill(t, e, fmt.Sprint("k", size, "-"), size, strconv.Itoa(size))
		}
		kept := fill(t, e, "kept", 1, "withdrawn")
		fill(t, e, "large", 600, "large")
		testserver.Do(t, e.run.Client(), "SET", e.shards[0].name.Key(keyname.Sets, "broken"), "not a set")

		var shared atomic.Int64
		gate := make(chan struct{})
		*hook = func(words []string) {
			if slices.Contains(words, "busy") {
				<-gate
			} else if slices.Contains(words, "1") && slices.Contains(words, "4") {
				shared.Add(1)
			}
		}
		for range e.purgeLanes() {
			beginPurge(t.Context(), e, "busy")
		}
		synctest.Wait()
		ctx, cancel := context.WithCancel(t.Context())
		withdrawn, broken := beginPurge(ctx, e, "withdrawn"), beginPurge(t.Context(), e, "broken")
		calls := []struct {
			tags []string
			want int
			done <-chan purged
		}{{tags: []string{"1"}, want: 1}, {tags: []string{"2", "3"}, want: 5}, {tags: []string{"3", "4"}, want: 4}, {tags: []string{"large"}, want: 600}, {tags: []string{"none"}}}
		for i := range calls {
			calls[i].done = beginPurge(t.Context(), e, calls[i].tags...)
			synctest.Wait()
		}
		cancel()
		if got := <-withdrawn; !errors.Is(got.err, context.Canceled) || !errors.Is(got.err, tagevict.ErrIncomplete) {
			t.Errorf("the cancelled purge returned %v", got)
		}
		close(gate)

		for _, call := range calls {
			if got := <-call.done; got != (purged{removed: call.want}) {
				t.Errorf("Purge(%q) = %v, want %d", call.tags, got, call.want)
			}
		}
		if got := <-broken; got.err == nil || !strings.Contains(got.err.Error(), "WRONGTYPE") {
			t.Errorf("the purge of a broken tag returned %v", got)
		}
		if _, found, err := e.Get(t.Context(), kept[0]); !found || shared.Load() != 1 {
			t.Errorf("%d scripts were shared; the cancelled purge's entry: %v, %v", shared.Load(), found, err)
		}
	})
}

func TestLargePurgesHoldUpNoSmallOne(t *testing.T) {
	stagePurges(t, func(t *testing.T, e *Engine, hook *func([]string)) {
		gate := make(chan struct{})
		*hook = func(words []string) {
			if slices.Contains(words, stageLater) {
				<-gate
			}
		}
		var large []<-chan purged
		for i := range e.purgeLanes() + 1 {
			fill(t, e, fmt.Sprint("k", i, "-"), 600, fmt.Sprint("large", i))
			large = append(large, beginPurge(t.Context(), e, fmt.Sprint("large", i)))
		}
		fill(t, e, "small", 3, "small")
		synctest.Wait()
		small := beginPurge(t.Context(), e, "small")
		synctest.Wait()
		if len(small) == 0 || len(large[0]) > 0 {
			t.Errorf("%d small and %d large purges have ended, want the small one only", len(small), len(large[0]))
		}
		close(gate)
		for _, done := range large {
			if got := <-done; got != (purged{removed: 600}) {
				t.Errorf("a large purge returned %v", got)
			}
		}
	})
}

func TestBurstOnALargeTagDrainsItOnceAndMissesNothing(t *testing.T) {
	stagePurges(t, func(t *testing.T, e *Engine, hook *func([]string)) {
		fill(t, e, "k", 600, "t")
		gate := make(chan struct{})
		var steps atomic.Int64
		*hook = func(words []string) {
			if slices.Contains(words, stageLater) {
				steps.Add(1)
				<-gate
			}
		}
		first := beginPurge(t.Context(), e, "t")
		synctest.Wait()
		// The first purge has detached its set, and does not see these.
		late := fill(t, e, "late", 600, "t")
		var burst []<-chan purged
		for range 50 {
			burst = append(burst, beginPurge(t.Context(), e, "t"))
		}
		synctest.Wait()
		if steps.Load() != chains {
			t.Errorf("%d steps are under way, want those of one purge", steps.Load())
		}
		close(gate)
		total := 0
		for _, done := range append(burst, first) {
			got := <-done
			ok(t, got.err)
			total += got.removed
		}
		if total != 600+len(late) {
			t.Errorf("the purges removed %d entries, want %d", total, 600+len(late))
		}
	})
}

func TestBurstOnALargeTagOutlivesItsDrainer(t *testing.T) {
	stagePurges(t, func(t *testing.T, e *Engine, hook *func([]string)) {
		keys := fill(t, e, "k", 1500, "t")
		gate := make(chan struct{})
		var purgers sync.Map
		*hook = func(words []string) {
			if stage := slices.Index(words, stageLater); stage > 0 {
				purgers.Store(words[stage-1], true)
				<-gate
			}
		}
		ctx, cancel := context.WithCancel(t.Context())
		first := beginPurge(ctx, e, "t")
		synctest.Wait()
		var burst []<-chan purged
		for range 50 {
			burst = append(burst, beginPurge(t.Context(), e, "t"))
		}
		// This one's call is older than the drain, so it would be done after it.
		older := make(chan purged, 1)
		go func() {
			removed, err := e.drainOnce(t.Context(), []string{"t"}, 0)
			older <- purged{removed, err}
		}()
		burst = append(burst, older)
		synctest.Wait()
		cancel()
		close(gate)
		if got := <-first; !errors.Is(got.err, context.Canceled) {
			t.Errorf("the cancelled purge returned %v", got)
		}
		for _, done := range burst {
			ok(t, (<-done).err)
		}
		drainers := 0
		for range purgers.Range {
			drainers++
		}
		if fresh, _ := liveEntries(t, e, keys); fresh > 0 || drainers != 2 {
			t.Errorf("%d entries are left by %d drainers, want none by the cancelled one and one more", fresh, drainers)
		}
	})
}

// If each caller tried in its turn, the last would wait for all their timeouts.
func TestBurstOnALargeTagSharesTheFailureOfItsDrain(t *testing.T) {
	stagePurges(t, func(t *testing.T, e *Engine, hook *func([]string)) {
		fill(t, e, "k", 1500, "t")
		*hook = func(words []string) {
			if slices.Contains(words, stageLater) {
				time.Sleep(2 * e.config.Timeout)
			}
		}
		start := time.Now()
		var burst []<-chan purged
		for range 10 {
			burst = append(burst, beginPurge(t.Context(), e, "t"))
		}
		for _, done := range burst {
			if got := <-done; !errors.Is(got.err, tagevict.ErrIncomplete) || !errors.Is(got.err, tagevict.ErrUnavailable) {
				t.Errorf("a purge returned %v", got)
			}
		}
		if took := time.Since(start); took > 5*e.config.Timeout {
			t.Errorf("the purges took %v", took)
		}
	})
}

func TestCancelledPurgeStillEmptiesItsOwnMemoryTier(t *testing.T) {
	t.Parallel()
	e := open(t, testserver.Redis(t).Client(t), Config{Timeout: time.Minute})
	var noticed atomic.Bool
	stop, err := e.Watch(tagevict.WatchRequest{Trust: func(time.Time) {}, Notify: func(n tagevict.Notice) {
		if slices.Contains(n.Tags, "t") {
			noticed.Store(true)
		}
	}})
	ok(t, err)
	defer stop()
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	if _, err := e.Purge(ctx, "t"); err == nil || !noticed.Load() {
		t.Errorf("Purge() = %v; the watcher heard of it: %v", err, noticed.Load())
	}
}
