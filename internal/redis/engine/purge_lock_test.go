package engine

import (
	"strings"
	"sync"
	"testing"
	"time"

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
