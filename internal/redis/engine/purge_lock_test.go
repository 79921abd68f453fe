package engine

import (
	"fmt"
	"io"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/redis/rueidis"

	"github.com/tagevict/tagevict/internal/testing/testserver"
)

// lockTag returns a purge that has locked a tag and does no more, as if it had died.
func lockTag(t *testing.T, e *Engine, tag string) *purge {
	p := e.newPurge(nil)
	p.setBatch([]string{tag})
	p.chooseShards(t.Context(), p.tags, false)
	p.lock = tagLock{tags: p.tags, holder: nonce()}
	p.lockShards(t.Context(), "")
	if err := p.shardErr(t.Context()); err != nil {
		t.Error(err)
	}
	return p
}

// Each purge here stands for a process of its own.
func TestLockOfManyPurgersStaysSmallAndEndsWithTheLast(t *testing.T) {
	t.Parallel()
	onSingleServers(t, func(t *testing.T, server *testserver.Server) {
		client := server.Client(t)
		e := open(t, client, Config{Namespace: testserver.Namespace(), Shards: 1, Timeout: time.Minute})
		purges := make([]*purge, 100)
		var wg sync.WaitGroup
		for i := range purges {
			wg.Go(func() {
				purges[i] = lockTag(t, e, "t")
				purges[i].renewLock(t.Context())
			})
		}
		wg.Wait()
		lists, _ := testserver.Do(t, client, "HMGET", string(e.shards[0].name)+"closed", "t").AsStrSlice()
		if holders := strings.Count(lists[0], "="); holders != 2 {
			t.Errorf("the list of holders is %q", lists[0])
		}
		for i, p := range purges {
			if i%33 == 0 && fills(t, e, "page", "t") {
				t.Fatalf("a fill was stored under the locks of %d purgers", len(purges)-i)
			}
			if p.unlock(t.Context()); p.lock.lapsed || p.shardErr(t.Context()) != nil {
				t.Fatalf("purger %d lost its lock: %v", i, p.shardErr(t.Context()))
			}
		}
		if !fills(t, e, "page", "t") {
			t.Error("a fill was refused after the last lock had ended")
		}
	})
}

func TestPurgerNoticesThatItsLockWasEvicted(t *testing.T) {
	t.Parallel()
	client := testserver.Redis(t).Client(t)
	for _, key := range []string{"log", "closed", "h:t"} {
		e := open(t, client, Config{Namespace: testserver.Namespace(), Timeout: time.Minute})
		first, joined := lockTag(t, e, "t"), lockTag(t, e, "t")
		testserver.Do(t, client, "DEL", string(e.shards[0].name)+key)
		if key == "closed" {
			// The tag is open for a moment, and then has a holder again.
			first.unlock(t.Context())
			lockTag(t, e, "t")
		}
		if joined.unlock(t.Context()); !joined.lock.lapsed {
			t.Errorf("without the key %q, the purger believes that its lock has held", key)
		}
	}
}

func TestLongPurgeRenewsItsLock(t *testing.T) {
	stagePurges(t, func(t *testing.T, e *Engine, _ *func([]string)) {
		fill(t, e, "k", 1200, "t")
		start := time.Now()
		_, err := e.PurgeWithProgress(t.Context(), func(int) {
			if time.Sleep(lockFor / 3); fills(t, e, "page", "t") {
				t.Errorf("a fill was stored %v into the purge", time.Since(start))
			}
		}, "t")
		if took := time.Since(start); err != nil || took < 2*lockFor {
			t.Errorf("Purge() = %v after %v", err, took)
		}
	})
}

// lockAlone returns a purge that has run its first step, and does no more.
func lockAlone(t *testing.T, e *Engine, tags ...string) *purge {
	p := e.newPurge(nil)
	p.setBatch(tags)
	p.chooseShards(t.Context(), p.tags, false)
	p.lock = tagLock{tags: p.tags, holder: nonce()}
	p.firstStep(t.Context(), p.kind.purgeScript(), stageSole, "", "", make(outcomes, len(tags)))
	ok(t, p.shardErr(t.Context()))
	return p
}

// Purgers take, renew and end locks on overlapping tags, in a seeded order.
func TestTagIsLockedExactlyWhileSomePurgerHoldsIt(t *testing.T) {
	t.Parallel()
	onSingleServers(t, func(t *testing.T, server *testserver.Server) {
		client := server.Client(t)
		e := open(t, client, Config{Namespace: testserver.Namespace(), Shards: 1, Timeout: time.Minute})
		random, tags := rand.New(rand.NewPCG(1, 2)), names("t", 5)
		lockTag(t, e, "other").unlock(t.Context()) // loads the script, or a renewal would be sent twice
		var running []*purge
		for step := 0; step < 120 || len(running) > 0; step++ {
			switch i := random.IntN(len(running) + 1); {
			case i == len(running) && step < 120:
				first := random.IntN(len(tags) - 1)
				running = append(running, lockAlone(t, e, tags[first:first+1+random.IntN(2)]...))
			case i < len(running):
				p := running[i]
				if random.IntN(4) == 0 {
					p.lock.renewed = time.Time{}
					p.renewLock(t.Context())
				} else {
					p.unlock(t.Context())
					running = slices.Delete(running, i, i+1)
				}
				if p.lock.lapsed || p.shardErr(t.Context()) != nil {
					t.Fatalf("step %d: the lock on %q was lost: %v", step, p.tags, p.shardErr(t.Context()))
				}
			}
			for _, tag := range tags {
				held := slices.ContainsFunc(running, func(p *purge) bool { return slices.Contains(p.tags, tag) })
				if fills(t, e, "page", tag) == held {
					t.Fatalf("step %d: %s is held: %v, and the fence disagrees", step, tag, held)
				}
			}
		}
		if n, _ := testserver.Do(t, client, "EXISTS", string(e.shards[0].name)+"closed").AsInt64(); n > 0 {
			t.Error("a list of holders was left behind")
		}
	})
}

func TestPurgerNoticesThatItsSoleLockWasLost(t *testing.T) {
	t.Parallel()
	client := testserver.Redis(t).Client(t)
	for name, lose := range map[string]func(e *Engine){
		"lapsed":      func(e *Engine) { advance(t, e, lockFor) },
		"evicted":     func(e *Engine) { testserver.Do(t, client, "DEL", e.shards[0].name.Log()) },
		"overwritten": func(e *Engine) { testserver.Do(t, client, "ZADD", e.shards[0].name.Log(), "1", "#a") },
	} {
		e := open(t, client, Config{Namespace: testserver.Namespace(), Timeout: time.Minute})
		p := lockAlone(t, e, "a", "b")
		lose(e)
		if p.unlock(t.Context()); !p.lock.lapsed {
			t.Errorf("%s: the purger believes that its lock has held", name)
		}
		if !fills(t, e, "page", "a", "b") {
			t.Errorf("%s: a tag stays locked", name)
		}
	}
}

// A purger of the first release ends every lock that the hash does not list.
func TestPurgeThatLostItsSoleLockTakesASharedOne(t *testing.T) {
	t.Parallel()
	r := openRig(t, testserver.Redis(t), Config{HistoryBytes: -1})
	r.client.set(func(words []string, send func() rueidis.RedisResult) rueidis.RedisResult {
		result := send()
		listed, _ := testserver.Do(t, r.admin, "HEXISTS", string(r.shards[0].name)+"closed", "t").AsBool()
		if isScript(words) && !listed {
			testserver.Do(t, r.admin, "ZADD", r.shards[0].name.Log(), "XX", "1", "#t")
		}
		return result
	})
	_, err := r.SoftPurge(t.Context(), time.Minute, "t")
	ok(t, err)
}

func TestRenewalThatWasSentTwiceHidesNoLapse(t *testing.T) {
	t.Parallel()
	r := openRig(t, testserver.Redis(t), Config{HistoryBytes: -1})
	p := lockTag(t, r.Engine, "t")
	advance(t, r.Engine, lockFor)
	lost := false
	r.client.set(func(words []string, send func() rueidis.RedisResult) rueidis.RedisResult {
		result := send()
		if !lost && slices.Contains(words, p.lock.holder) {
			lost = true
			return rueidis.NewErrorResult(io.EOF)
		}
		return result
	})
	if p.renewLock(t.Context()); !p.lock.lapsed || p.shardErr(t.Context()) != nil {
		t.Errorf("lapsed: %v; error: %v", p.lock.lapsed, p.shardErr(t.Context()))
	}
}

func TestClearThatMayNotScanLeavesNothingLocked(t *testing.T) {
	t.Parallel()
	client := testserver.Redis(t).Restrict(t, []string{"on", ">PASSWORD", "~*", "&*", "+@all", "-scan"})
	e := open(t, client, Config{Timeout: time.Minute})
	if _, err := e.Clear(t.Context()); err == nil {
		t.Fatal("Clear succeeded without SCAN")
	}
	if !fills(t, e, "page", "t") {
		t.Error("a fill was refused")
	}
}

func TestSoleLocksStayFew(t *testing.T) {
	t.Parallel()
	client := testserver.Redis(t).Client(t)
	e := open(t, client, Config{Timeout: time.Minute})
	for i := range 15 {
		lockAlone(t, e, names(fmt.Sprint(i, "-"), tagsPerStep)...)
	}
	if shared, _ := testserver.Do(t, client, "HLEN", string(e.shards[0].name)+"closed").AsInt64(); shared != 5*tagsPerStep {
		t.Errorf("%d of 1,500 tags have a shared lock, want 500", shared)
	}
}

// The rest of the scan would be wasted, as it has to be done again under a lock.
func TestClearStartsOverAsSoonAsItsLockIsLost(t *testing.T) {
	t.Parallel()
	client := testserver.Redis(t).Client(t)
	e := open(t, client, Config{Namespace: testserver.Namespace(), Timeout: time.Minute})
	fill(t, e, "k", 5000, "t")
	var p *purge
	lost, unlockedSteps := false, 0
	p = e.newPurge(func(removed int) {
		if p.lock.lapsed {
			unlockedSteps++
		}
		if removed > 0 && !lost {
			testserver.Do(t, client, "DEL", e.shards[0].name.Log())
			lost, p.lock.renewed = true, time.Time{}
		}
	})
	if removed, err := p.clear(t.Context()); removed != 5000 || err != nil || unlockedSteps > 0 {
		t.Errorf("clear() = %d, %v, with %d steps after the lock was lost", removed, err, unlockedSteps)
	}
}
