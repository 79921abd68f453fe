package engine

import (
	"context"
	"errors"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/redis/runner"
	"github.com/tagevict/tagevict/internal/testing/testserver"
)

func TestFailedChainFailsThePurge(t *testing.T) {
	t.Parallel()
	var later atomic.Int64
	overlapped := make(chan struct{})
	e := open(t, hooked{testserver.Redis(t).Client(t), func(words []string) error {
		if !slices.Contains(words, "later") {
			return nil
		}
		switch later.Add(1) {
		case 1:
			<-overlapped
			return context.DeadlineExceeded
		case 2:
			close(overlapped)
		}
		return nil
	}}, Config{ReadMode: ReadPlain, Timeout: time.Minute})
	keys := fill(t, e, "k", 5000, "t")

	first, err := e.Purge(t.Context(), "t")
	if !errors.Is(err, tagevict.ErrIncomplete) {
		t.Errorf("Purge() = %d, %v", first, err)
	}
	if second, err := e.Purge(t.Context(), "t"); first+second != len(keys) || err != nil {
		t.Errorf("the purges removed %d and %d, %v; want %d in all", first, second, err, len(keys))
	}
}

func TestPurgeOnADistantServerTakesLargeSteps(t *testing.T) {
	t.Parallel()
	var link sync.Mutex
	e := open(t, hooked{testserver.Redis(t).Client(t), func(words []string) error {
		if slices.Contains(words, "later") {
			link.Lock()
			defer link.Unlock()
			time.Sleep(4 * slowStep)
		}
		return nil
	}}, Config{ReadMode: ReadPlain, Timeout: time.Minute})
	keys, steps := fill(t, e, "k", 10_000, "t"), 0
	n, err := e.PurgeWithProgress(t.Context(), func(int) { steps++ }, "t")
	if n != len(keys) || err != nil || steps > len(keys)/laterBudget/2 {
		t.Errorf("Purge() = %d, %v in %d steps", n, err, steps)
	}
}

// A step may pass tags that another purger has just emptied. Newer servers let
// WAIT confirm it at once unless it writes, and a failover then brings them back.
func TestStepThatFindsNothingGivesWAITAWrite(t *testing.T) {
	t.Parallel()
	client := testserver.Redis(t).Client(t)
	p := open(t, client, Config{Attach: true, Timeout: time.Minute}).newPurge(nil)
	p.lock.holder = nonce()
	for i := range tagsPerStep {
		p.tags = append(p.tags, strconv.Itoa(i))
	}
	changes := func() string { return testserver.Info(t, client, "persistence")["rdb_changes_since_last_save"] }
	for s := (&purgeShard{shard: &p.Engine.shards[0], begun: true}); !s.done; {
		before := changes()
		msg, err := p.run.Do(t.Context(), p.drainCall(s, laterBudget/2))
		p.takeStep(s, runner.Reply{Message: msg, Err: err})
		if ok(t, s.err); changes() == before {
			t.Errorf("the step up to %q wrote nothing", s.place)
		}
	}
	before := changes()
	_, err := p.mark(t.Context(), &purgeShard{shard: &p.Engine.shards[0]}, []string{"gone"}, time.Now().Add(time.Hour))
	if ok(t, err); changes() == before {
		t.Error("a soft purge's step wrote nothing")
	}
}
