package engine

import (
	"errors"
	"io"
	"slices"
	"sync/atomic"
	"testing"

	"github.com/redis/rueidis"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/testing/testserver"
)

func (r *rig) configure(words ...string) {
	testserver.Do(r.t, r.admin, append([]string{"CONFIG", "SET"}, words...)...)
}

// refreshNow does what the engine does every two seconds.
func (r *rig) refreshNow() error { return r.refresh(r.t.Context(), refreshOptions{create: true}) }

// awaitDrop runs change, and waits until the engine has told its memory tiers to drop
// everything.
func (r *rig) awaitDrop(change func()) {
	var dropped atomic.Bool
	stop, err := r.Watch(tagevict.WatchRequest{Local: true, Notify: func(n tagevict.Notice) { dropped.CompareAndSwap(false, n.All) }})
	ok(r.t, err)
	defer stop()
	change()
	testserver.Eventually(r.t, "the tiers are dropped", dropped.Load)
}

func TestTiersAreDroppedAfterARepairThatCameBetweenTwoRefreshes(t *testing.T) {
	t.Parallel()
	r := openRig(t, testserver.Redis(t), Config{})
	r.awaitDrop(func() {
		r.configure("maxmemory-policy", "allkeys-lru")
		tool := open(t, r.admin, Config{Namespace: r.config.Namespace, Attach: true})
		r.configure("maxmemory-policy", "noeviction")
		ok(t, tool.Repair(t.Context(), func() error { return nil }))
		ok(t, r.refreshNow())
	})
}

func TestTiersAreDroppedWhenTheRecordComesToDisagree(t *testing.T) {
	t.Parallel()
	r := openRig(t, testserver.Redis(t), Config{})
	r.awaitDrop(func() {
		testserver.Do(t, r.admin, "HSET", r.space.Record(), "shards", "32")
		if err := r.refreshNow(); !errors.Is(err, tagevict.ErrFormat) {
			t.Errorf("the refresh returned %v", err)
		}
	})
}

func TestPolicySeenWhileTheRecordIsAwayIsRecordedLater(t *testing.T) {
	t.Parallel()
	r := openRig(t, testserver.Redis(t), Config{})
	r.client.set(func(words []string, send func() rueidis.RedisResult) rueidis.RedisResult {
		if slices.Contains(words, r.space.Record()) {
			return rueidis.NewErrorResult(io.ErrUnexpectedEOF)
		}
		return send()
	})
	r.configure("maxmemory-policy", "allkeys-lru")
	if err := r.refreshNow(); !errors.Is(err, tagevict.ErrUnavailable) {
		t.Fatalf("the refresh returned %v", err)
	}
	r.configure("maxmemory-policy", "noeviction")
	r.client.set(nil)
	ok(t, r.refreshNow())
	if later := open(t, r.admin, r.config); !r.Status().Verified || !later.Status().Verified {
		t.Errorf("the store has %+v, and one that opens later %+v", r.Status(), later.Status())
	}
}

func TestTagsWithoutARecordAreVerifiedOnAServerThatHasEvicted(t *testing.T) {
	t.Parallel()
	r := openRig(t, testserver.Redis(t, "--maxmemory-policy", "volatile-lru"), Config{})
	fill(t, r.Engine, "k", 10, "a")
	ok(t, r.Close())
	verifiedWithoutTheRecord := func() bool {
		testserver.Do(t, r.admin, "DEL", r.space.Record())
		later := open(t, r.admin, r.config)
		defer later.Close()
		return later.Status().Verified
	}
	if verifiedWithoutTheRecord() {
		t.Error("reads are verified, though nothing was ever evicted")
	}
	r.configure("maxmemory", "1")
	testserver.Eventually(t, "a key is evicted", func() bool { return testserver.Info(t, r.admin, "stats")["evicted_keys"] != "0" })
	r.configure("maxmemory", "0")
	if !verifiedWithoutTheRecord() {
		t.Error("reads are plain, though the record may have been evicted along with tag sets")
	}
}
