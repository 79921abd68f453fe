package engine

import (
	"context"
	"errors"
	"fmt"
	"io"
	"regexp"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/redis/rueidis"

	"github.com/tagevict/tagevict/internal/backoff"
	"github.com/tagevict/tagevict/internal/batch"
	"github.com/tagevict/tagevict/internal/redis/keyname"
	"github.com/tagevict/tagevict/internal/redis/purgehistory"
	"github.com/tagevict/tagevict/internal/redis/runner"
	"github.com/tagevict/tagevict/internal/store"
	"github.com/tagevict/tagevict/internal/telemetry"
	"github.com/tagevict/tagevict/internal/testing/testserver"
)

func TestSmallPurgeIsOneScriptOnEachShard(t *testing.T) {
	t.Parallel()
	r := open(t, testserver.Cluster(t).Client(t), TagSets, options{})
	var steps atomic.Int64
	r.setTap(func(words []string, send func() rueidis.RedisResult) rueidis.RedisResult {
		if isStep(words) {
			steps.Add(1)
		}
		return send()
	})
	testserver.Eventually(t, "a pass is quick enough to be the only one", func() bool {
		r.set(numbered("k", 9), "t")
		steps.Store(0)
		return r.purge("t") == 9 && steps.Load() == 3
	})
}

func TestWaitingPurgesShareAScriptAndKeepTheirResults(t *testing.T) {
	t.Parallel()
	r := open(t, testserver.Redis(t).Client(t), TagSets, options{})
	r.purge("loads the script")
	tags := numbered("t", namesPerStep+batch.ScriptLanes)
	sizes := func(i int) int { return map[bool]int{true: 600, false: i % 4}[i == 50] }
	for i, tag := range tags {
		r.set(numbered(tag+"-", sizes(i)), tag)
	}
	steps := r.gather(len(tags), batch.ScriptLanes, func(words []string) bool { return isStep(words) && !isDrain(words) }, func(i int) {
		if removed := r.purge(tags[i]); removed != sizes(i) {
			t.Errorf("the purge of %s removed %d, want %d", tags[i], removed, sizes(i))
		}
	})
	if steps > batch.ScriptLanes+5 {
		t.Errorf("%d purges took %d scripts", len(tags), steps)
	}

	r.do("SET", r.name(keyname.Sets, tags[50]), "not a set")
	r.gather(len(tags), batch.ScriptLanes, isStep, func(i int) {
		if _, err := r.Purge(t.Context(), tags[i]); (err != nil && strings.Contains(err.Error(), "WRONGTYPE")) != (i == 50) {
			t.Errorf("the purge of %s returned %v", tags[i], err)
		}
	})
}

// holdDrains stops the steps of drains until resume is called, and counts those that wait.
func (r *rig) holdDrains(failure error) (waiting *atomic.Int64, resume func()) {
	waiting, gate := new(atomic.Int64), make(chan struct{})
	r.setTap(func(words []string, send func() rueidis.RedisResult) rueidis.RedisResult {
		if isDrain(words) {
			waiting.Add(1)
			if <-gate; failure != nil {
				return rueidis.NewErrorResult(failure)
			}
		}
		return send()
	})
	return waiting, func() { close(gate) }
}

func TestLargePurgesHoldUpNoSmallOne(t *testing.T) {
	t.Parallel()
	r := open(t, testserver.Redis(t).Client(t), TagSets, options{})
	waiting, resume := r.holdDrains(nil)
	var wg sync.WaitGroup
	for _, tag := range numbered("large", batch.ScriptLanes+1) {
		r.set(numbered(tag+"-", 2000), tag)
		wg.Go(func() { r.purge(tag) })
	}
	testserver.Eventually(t, "each drain is under way", func() bool { return waiting.Load() > batch.ScriptLanes })
	if r.set(numbered("small", 3), "small"); r.purge("small") != 3 {
		t.Error("the small purge missed entries")
	}
	resume()
	wg.Wait()
}

func TestBurstOnALargeTagTakesTurnsAndMissesNothing(t *testing.T) {
	t.Parallel()
	client := testserver.Redis(t).Client(t)
	for name, failure := range map[string]error{"succeeds": nil, "fails": io.ErrUnexpectedEOF} {
		t.Run("the first drain "+name, func(t *testing.T) {
			r := open(t, client, TagSets, options{})
			keys := r.set(numbered("k", 30_000), "t")
			waiting, resume := r.holdDrains(failure)
			var wg sync.WaitGroup
			var removed, begun atomic.Int64
			purge := func() {
				n, err := r.Backend().Invalidate(t.Context(), store.Change{Tags: []string{"t"}, Progress: func(int) { begun.Add(1) }})
				if removed.Add(int64(n)); errors.Is(err, store.ErrIncomplete) != (failure != nil) {
					t.Errorf("a purge returned %v", err)
				}
			}
			wg.Go(purge)
			testserver.Eventually(t, "the first has detached its set", func() bool { return waiting.Load() == 1 })
			keys = append(keys, r.set(numbered("late", 600), "t")...)
			for range 10 {
				wg.Go(purge)
			}
			testserver.Eventually(t, "all have made their first step", func() bool { return begun.Load() >= 11 })
			if waiting.Load() != 1 {
				t.Errorf("%d drains are under way", waiting.Load())
			}
			resume()
			if wg.Wait(); failure == nil && int(removed.Load()) != len(keys) {
				t.Errorf("the purges removed %d of %d", removed.Load(), len(keys))
			}
		})
	}
}

func TestPurgeOnADistantServerTakesLargeSteps(t *testing.T) {
	t.Parallel()
	r := open(t, testserver.Redis(t).Client(t), TagSets, options{})
	keys, steps := r.set(numbered("k", 10_000), "t"), 0
	n, err := r.Backend().Invalidate(t.Context(), store.Change{Tags: []string{"t"}, Progress: func(int) {
		steps++
		time.Sleep(slowStep)
	}})
	if n != len(keys) || err != nil || steps > len(keys)/drainBudget*2/3 {
		t.Errorf("Purge() = %d, %v in %d steps", n, err, steps)
	}
}

func TestInterruptedPurgeStillEmptiesItsOwnMemoryTier(t *testing.T) {
	t.Parallel()
	r := open(t, testserver.Redis(t).Client(t), TagSets, options{})
	var noticed atomic.Bool
	stop, err := r.Backend().Watch(store.Watcher{Local: true, Notify: func(n store.Notice) { noticed.Store(slices.Contains(n.Tags, "t")) }})
	ok(t, err)
	defer stop()
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	if _, err := r.Backend().Invalidate(ctx, store.Change{Tags: []string{"t"}, Interruptible: true}); err == nil || !noticed.Load() {
		t.Errorf("Invalidate() = %v; the watcher heard of it: %v", err, noticed.Load())
	}
}

func TestClearThatMayNotScanStillEndsEveryEntry(t *testing.T) {
	t.Parallel()
	r := open(t, testserver.Redis(t).Restrict(t, []string{"on", ">PASSWORD", "~*", "&*", "+@all", "-scan"}), TagSets, options{})
	keys := r.set(numbered("k", 3))
	if _, err := r.Clear(t.Context()); !errors.Is(err, store.ErrDenied) {
		t.Errorf("Clear() = %v", err)
	}
	r.wantLive(0, keys...)
	r.wantFill(store.Stored, r.ticket("page"), "t")
}

// timeOutWaits ends each WAIT on a server at once, as its timeout would later.
func timeOutWaits(t *testing.T, client rueidis.Client) {
	blocked := regexp.MustCompile(`(?m)^id=(\d+) .* flags=b .* cmd=wait `)
	var wg sync.WaitGroup
	t.Cleanup(wg.Wait)
	wg.Go(func() {
		for ctx := t.Context(); backoff.Sleep(ctx, 5*time.Millisecond); {
			clients, _ := client.Do(ctx, client.B().ClientList().Build()).ToString()
			for _, match := range blocked.FindAllStringSubmatch(clients, -1) {
				client.Do(ctx, client.B().Arbitrary("CLIENT", "UNBLOCK", match[1]).Build())
			}
		}
	})
}

func TestReplicaThatIsDownCostsOneWaitAndLeavesNothingUndone(t *testing.T) {
	t.Parallel()
	client := testserver.Redis(t).Client(t)
	timeOutWaits(t, client)
	keys := numbered("k", 1200)
	for name, change := range map[string]store.Change{
		"a large tag": {Tags: []string{"t"}}, "a soft purge": {Tags: []string{"t"}, Soft: time.Hour},
		"many tags": {Tags: keys}, "many keys": {Keys: keys}, "everything": {All: true},
	} {
		for _, kind := range kinds {
			t.Run(name+"/"+string(kind), func(t *testing.T) {
				writer := open(t, client, kind, options{})
				entries := make([]store.Entry, len(keys))
				for i, key := range keys {
					entries[i] = store.Entry{Key: key, Tags: []string{"t", key}}
				}
				ok(t, writer.SetMany(t.Context(), entries))
				r := writer.another(options{WaitReplicas: 1})
				r.do("CONFIG", "RESETSTAT")

				if _, err := r.Backend().Invalidate(t.Context(), change); !errors.Is(err, store.ErrIncomplete) || !errors.Is(err, runner.ErrUnconfirmed) {
					t.Errorf("Invalidate() = %v", err)
				}
				if writer.wantLive(0, keys...); commandCalls(t, client)["wait"] != 1 {
					t.Errorf("it waited %d times", commandCalls(t, client)["wait"])
				}
			})
		}
	}
	t.Run("a Set", func(t *testing.T) {
		r := open(t, client, TagSets, options{WaitReplicas: 1})
		entries := make([]store.Entry, len(keys))
		for i, key := range keys {
			entries[i] = store.Entry{Key: key, Value: []byte("old")}
		}
		ok(t, r.SetMany(t.Context(), entries)) // new keys outdate nothing
		for i := range entries {
			entries[i].Value = noise(9000)
		}
		r.do("CONFIG", "RESETSTAT")
		if err := r.SetMany(t.Context(), entries); !errors.Is(err, runner.ErrUnconfirmed) || commandCalls(t, client)["wait"] != 1 {
			t.Errorf("SetMany() = %v, after %d waits", err, commandCalls(t, client)["wait"])
		}
		r.wantValue(keys[len(keys)-1], noise(9000))
		r.do("CONFIG", "SET", "maxmemory", "1gb", "maxmemory-policy", "volatile-lru")
		if err := r.another(options{WaitReplicas: 1}).Set(t.Context(), "perhaps evicted", nil, 0); !errors.Is(err, runner.ErrUnconfirmed) {
			t.Errorf("on a server that evicts, Set() = %v", err)
		}
		r.wantFill(store.Stored, r.ticket("a fill waits for no replica"))
	})
}

func (r *rig) history() (lines []string) {
	ok(r.t, r.Close())
	records, _, err := purgehistory.Read(r.t.Context(), r.e.run, r.e.config.Namespace, time.Time{})
	ok(r.t, err)
	for _, r := range records {
		lines = append(lines, fmt.Sprintf("%v %v %d %v %v %s %s", r.Kind, r.Names, r.Deleted, r.Window, r.Incomplete, r.By, r.Reason))
	}
	slices.Sort(lines)
	return lines
}

func TestEachInvalidationIsRecordedOnce(t *testing.T) {
	t.Parallel()
	testserver.Each(t, func(t *testing.T, server *testserver.Server) {
		r := open(t, server.Client(t), TagSets, options{Actor: "shop"})
		keys := r.set(numbered("k", 5), "all")
		r.set(numbered("product", 2), "p")
		ctx := telemetry.WithReason(t.Context(), "sale")
		cancelled, cancel := context.WithCancel(ctx)
		cancel()
		_, _ = r.Purge(ctx, "p")
		_, _ = r.Purge(ctx, "")
		_, _ = r.Backend().Invalidate(cancelled, store.Change{Tags: []string{"all"}, Interruptible: true})
		_ = r.Delete(ctx, keys[0])
		_, _ = r.SoftPurge(ctx, time.Minute, "all")
		_, _ = r.Clear(ctx)
		want := []string{
			"clear [] 4 0s false shop sale", "delete [k0] 1 0s false shop sale", "purge [all] 0 0s true shop sale",
			"purge [p] 2 0s false shop sale", "soft-purge [all] 4 1m0s false shop sale",
		}
		if got := r.history(); !slices.Equal(got, want) {
			t.Errorf("the history is\n%q, want\n%q", got, want)
		}
	})
}

func TestClearThatIsSentAgainRevivesNothing(t *testing.T) {
	t.Parallel()
	r := open(t, testserver.Redis(t).Client(t), Lazy, options{})
	other, copies := r.another(options{}), 0
	other.purge("loads the script")
	r.setTap(func(words []string, send func() rueidis.RedisResult) rueidis.RedisResult {
		result := send()
		if !isStep(words) {
			return result
		}
		if copies++; copies == 1 {
			other.set([]string{"k"})
			_, err := other.Clear(t.Context())
			ok(t, err)
			result = rueidis.NewErrorResult(io.ErrUnexpectedEOF)
		}
		other.wantLive(0, "k")
		return result
	})
	_, err := r.Clear(t.Context())
	ok(t, err)
}

func TestBurstOfSoftPurgesSharesItsScans(t *testing.T) {
	t.Parallel()
	const burst = 20
	r := open(t, testserver.Redis(t).Client(t), TagSets, options{})
	keys := r.set(numbered("k", 3000), "t")
	var firstSteps, drainSteps atomic.Int64
	arrived := make(chan struct{})
	r.setTap(func(words []string, send func() rueidis.RedisResult) rueidis.RedisResult {
		if isDrain(words) {
			<-arrived
			drainSteps.Add(1)
		}
		result := send()
		if isStep(words) && !isDrain(words) && result.Error() == nil && firstSteps.Add(1) == burst {
			close(arrived)
		}
		return result
	})
	var wg sync.WaitGroup
	for range burst {
		wg.Go(func() {
			_, err := r.SoftPurge(t.Context(), time.Hour, "t")
			ok(t, err)
			r.wantLive(0, keys...)
		})
	}
	if wg.Wait(); drainSteps.Load() > 4*35 {
		t.Errorf("they took %d steps, and one scan takes about 35", drainSteps.Load())
	}
}
