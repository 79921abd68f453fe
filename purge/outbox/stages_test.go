package outbox_test

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/testing/testserver"
	"github.com/tagevict/tagevict/purge"
	"github.com/tagevict/tagevict/purge/outbox"
)

// inStages returns options for a relay that purges the routes one after another.
func (db *database) inStages(routes ...purge.Route) outbox.Options {
	options := purge.Options{Timeout: time.Hour, Logger: slog.New(slog.DiscardHandler)}
	for _, route := range routes {
		options.Stages = append(options.Stages, purge.Stage{route})
	}
	purger, err := purge.New(options)
	db.must(err)
	db.t.Cleanup(func() { _, _ = purger.Close(context.Background()) })
	return outbox.Options{Target: purger, Timeout: time.Hour}
}

// gated returns a target whose purges each wait for a value from release.
func gated() (target *recorder, entered <-chan struct{}, release chan<- struct{}) {
	in, out := make(chan struct{}, 100), make(chan struct{})
	return &recorder{before: func(ctx context.Context, _ []string) error {
		in <- struct{}{}
		select {
		case <-out:
		case <-ctx.Done():
		}
		return ctx.Err()
	}}, in, out
}

func TestAStageThatHangsHoldsUpNoEarlierOneAndCatchesUpAfterARestart(t *testing.T) {
	db := newDatabase(t, "", outbox.Rules{})
	redis, last := &recorder{}, &recorder{}
	cdn, entered, release := gated()
	options := db.inStages(purge.Route{Target: redis}, purge.Route{Target: cdn}, purge.Route{Target: last})
	relay := db.startRelay(options)
	db.exec("select tagevict.purge('hot')")
	<-entered
	db.exec(addRows(5000))
	for i := range 20 {
		db.exec(fmt.Sprintf("select tagevict.purge('hot', 'one:%d')", i))
		redis.await(t, fmt.Sprint("one:", i))
	}
	testserver.Eventually(t, "each tag waits once", func() bool { return redis.count("bulk:5000") > 0 && db.status().Backlog == 5021 })
	if got := last.take(); got != "" {
		t.Errorf("the last stage ran ahead, with %q", got)
	}

	db.must(relay.Close())
	close(release)
	redis.take()
	db.drain(db.startRelay(options))
	if redis.take() != "" || cdn.count("hot") != 1 || len(cdn.purged) != 5021 || len(last.purged) != 5021 {
		t.Errorf("the later stages purged %d and %d tags", len(cdn.purged), len(last.purged))
	}
}

func TestATagThatIsQueuedAgainDuringItsPurgeIsPurgedAgain(t *testing.T) {
	db := newDatabase(t, "", outbox.Rules{})
	cdn, entered, release := gated()
	relay := db.startRelay(db.inStages(purge.Route{Target: &recorder{}}, purge.Route{Target: cdn}))
	db.exec("select tagevict.purge('a')")
	<-entered
	db.exec("select tagevict.purge('a')")
	testserver.Eventually(t, "the first stage is done", func() bool { return len(db.texts("select '' from tagevict.outbox")) == 0 })
	close(release)
	if db.drain(relay); cdn.count("a") != 2 {
		t.Errorf("it was purged %d times", cdn.count("a"))
	}
}

func TestALaterStageWaitsForTheSettleOfTheOneBefore(t *testing.T) {
	db := newDatabase(t, "select 1", outbox.Rules{})
	var times [2]atomic.Pointer[time.Time]
	stamp := func(i int) purge.Target {
		return &recorder{before: func(context.Context, []string) error { times[i].Store(new(time.Now())); return nil }}
	}
	db.exec("select tagevict.purge('a')")
	db.drain(db.startRelay(db.inStages(purge.Route{Target: stamp(0), Settle: 300 * time.Millisecond}, purge.Route{Target: stamp(1)})))
	if gap := times[1].Load().Sub(*times[0].Load()); gap < 300*time.Millisecond {
		t.Errorf("the stages were %v apart", gap)
	}
}

func TestDrainWaitsForEveryStageButNotForLaterCommits(t *testing.T) {
	db := newDatabase(t, "", outbox.Rules{})
	var down atomic.Bool
	down.Store(true)
	cdn := &recorder{before: func(context.Context, []string) error {
		if down.Load() {
			return errors.New("the CDN is down")
		}
		return nil
	}}
	// Each purge commits another, so neither the outbox nor the queue stays empty.
	endless := &recorder{before: func(ctx context.Context, _ []string) error {
		_, err := db.Exec(ctx, "select tagevict.purge('again')")
		return err
	}}
	relay := db.startRelay(db.inStages(purge.Route{Target: endless}, purge.Route{Target: cdn}))
	db.exec("select tagevict.purge('a')")
	endless.await(t, "again")
	for name, wait := range map[string]func(context.Context) error{
		"Drain": relay.Drain, "Wait": func(ctx context.Context) error { return outbox.Wait(ctx, db.Pool) },
	} {
		ctx, cancel := context.WithTimeout(t.Context(), 500*time.Millisecond)
		if err := wait(ctx); !errors.Is(err, context.DeadlineExceeded) {
			t.Errorf("%s: got %v", name, err)
		}
		cancel()
	}
	down.Store(false)
	if db.drain(relay); cdn.count("a") == 0 {
		t.Error("Drain returned too early")
	}
	if relay.Close(); !errors.Is(relay.Drain(t.Context()), tagevict.ErrClosed) {
		t.Error("a closed relay drains")
	}
}

func TestWaitCoversAChangeThatFiredNoTrigger(t *testing.T) {
	db := newDatabase(t, splitItems, itemRules)
	w := db.watch()
	db.exec("drop table part1")
	if db.must(outbox.Wait(t.Context(), db.Pool)); w.take() != cleared {
		t.Error("Wait returned too early")
	}
}

func TestARelayWithAnotherTargetIsRefusedAndClearsWhenItTakesOver(t *testing.T) {
	db := newDatabase(t, "", outbox.Rules{})
	shop := db.watch()
	search := &clearer{}
	second := db.startRelay(outbox.Options{Target: search, Name: "search"})
	if err := second.Drain(t.Context()); !errors.Is(err, outbox.ErrOtherTarget) {
		t.Errorf("got %v", err)
	}
	testserver.Eventually(t, "the second relay says why", func() bool { return errors.Is(second.Err(), outbox.ErrOtherTarget) })
	shop.expect("select tagevict.purge('a')", "a")

	// The first relay's claim runs out, as if it had been cut off.
	testserver.Eventually(t, "the second relay has the outbox", func() bool {
		db.exec("update tagevict.state set claimed_until = null")
		return second.Drain(t.Context()) == nil
	})
	for i := range 20 {
		db.exec(fmt.Sprintf("select tagevict.purge('b%d')", i))
		search.await(t, fmt.Sprint("b", i))
	}
	if got := shop.take(); got != "" || search.count(cleared) == 0 || search.count("a") > 0 {
		t.Errorf("the first relay took %q, and the second %q", got, search.take())
	}
}

func TestTheAgeOfALongTransactionCountsFromItsEnd(t *testing.T) {
	db := newDatabase(t, "", outbox.Rules{})
	long := db.begin("select tagevict.purge('a'); update tagevict.outbox set added = now() - interval '1 hour'")
	db.exec("select pg_current_xact_id()") // which puts it among the snapshot's running ones
	db.startRelay(outbox.Options{Target: purge.TargetFunc(func(context.Context, ...string) (int, error) { return 0, errors.New("down") })})
	testserver.Eventually(t, "the relay has reported", func() bool { return !db.status().RelaySeen.IsZero() })
	db.must(long.Commit(t.Context()))
	if got := db.status(); got.Backlog != 1 || got.OldestAge > 30*time.Minute {
		t.Errorf("got %+v", got)
	}
}

// readsUnderASnapshot drains rows while an old snapshot keeps them in the index, and
// returns how many of its entries were read for each.
func readsUnderASnapshot(db *database, rows int) float64 {
	entriesRead := func() (n float64) {
		db.must(db.QueryRow(db.t.Context(), "select idx_tup_read from pg_stat_user_indexes where relname = 'outbox'").Scan(&n))
		return n
	}
	reader := db.begin("set transaction isolation level repeatable read; select 1")
	defer func() { _ = reader.Rollback(context.Background()) }()
	db.exec(addRows(rows))
	own := connect(db.t, db.url+"&application_name=relay")
	relay := own.startRelay(outbox.Options{Target: purge.TargetFunc(func(context.Context, ...string) (int, error) { return 0, nil })})
	own.drain(relay)
	db.must(relay.Close())
	own.Close() // a session reports its statistics as it ends
	testserver.Eventually(db.t, "the statistics are in", func() bool {
		return entriesRead() >= float64(rows) && !slices.Contains(db.texts("select application_name from pg_stat_activity where usename = user"), "relay")
	})
	return entriesRead() / float64(rows)
}

func TestDrainingUnderAnOldSnapshotIsLinear(t *testing.T) {
	// Starting each batch at the index's beginning would make it 25.
	if reads := readsUnderASnapshot(newDatabase(t, "", outbox.Rules{}), 100_000); reads > 10 {
		t.Errorf("each row took %.1f reads", reads)
	}
}
