package durable

import (
	"context"
	"flag"
	"net/http"
	"testing"
	"time"

	"github.com/tagevict/tagevict/internal/backoff"
	"github.com/tagevict/tagevict/internal/testing/testserver"
	"github.com/tagevict/tagevict/purge/outbox"
)

var (
	wantedCommits = flag.Int64("history.commits", 0, "run long, until this many transactions have committed")
	seed          = flag.Uint64("history.seed", 1, "seed of the writers' and readers' choices")
)

const changeCold = "update cold set version = version + 1;"

// faults each change the cold items at their worst moment.
var faults = []func(*run){
	func(r *run) { r.writer.kill(); r.exec(changeCold); r.writer = r.spawn(writerRole) },
	func(r *run) { r.withoutRelay(func() { r.exec(changeCold) }) },
	func(r *run) { r.exec(changeCold); r.postgres.Kill(); r.must(r.postgres.Start()) },
	restartFromSnapshot,
	cdnAnswers(http.StatusServiceUnavailable),
	cdnAnswers(never),
	migration(rewriteColumn),
	migration("alter table cold disable trigger user;" + changeCold + "alter table cold enable trigger user"),
	migration("alter table items detach partition cold;" + changeCold + "alter table items attach partition cold default"),
	migration(`create table rebuilt (like cold); insert into rebuilt select id, version + 1, commits from cold;
		drop table cold; alter table rebuilt rename to cold; alter table items attach partition cold default`),
}

const rewriteColumn = "alter table items alter version type bigint using version + 1"

func (r *run) withoutRelay(meanwhile func()) {
	r.relay.kill()
	meanwhile()
	r.awaitCommits(20)
	r.relay = r.spawn(relayRole)
}

// restartFromSnapshot brings back entries that have been purged.
func restartFromSnapshot(r *run) {
	r.redis.Do(r.t, "SAVE")
	r.exec(changeCold)
	r.settle()
	r.redis.Kill()
	r.awaitCommits(20)
	r.must(r.redis.Start())
}

// cdnAnswers has the CDN purge nothing for a while. Redis must be purged all the same,
// and the CDN later, by another relay.
func cdnAnswers(status int32) func(*run) {
	return func(r *run) {
		r.cdn.failure.Store(status)
		r.exec(changeCold)
		r.advance()
		r.withoutRelay(func() { r.cdn.failure.Store(0) })
	}
}

// migration changes rows without firing a trigger, two times in three while no relay runs.
// The change counts as drained once the status is clean and nothing of it waits.
func migration(sql string) func(*run) {
	return func(r *run) {
		r.observing.Lock()
		defer r.observing.Unlock()
		migrate := func() { r.exec("lock table items;" + sql) }
		if r.migrations++; r.migrations%3 == 0 {
			migrate()
		} else {
			r.withoutRelay(migrate)
		}
		testserver.Eventually(r.t, "the status is clean", func() bool {
			status, err := outbox.ReadStatus(r.t.Context(), r.pool)
			return err == nil && len(status.Problems) == 0
		})
	}
}

// startOutbox installs the outbox, and starts the writers, the relay and the checks.
func (r *run) startOutbox() {
	r.must(outbox.Install(r.t.Context(), r.pool, outbox.Rules{"items": {"item:{id}"}}))
	r.writer, r.relay = r.spawn(writerRole), r.spawn(relayRole)
	r.background(func(ctx context.Context) {
		r.observe(ctx, stagesDone)
		backoff.Sleep(ctx, 5*time.Millisecond)
	})
	r.advance()
	r.settle()
}

func TestNoReadIsOlderThanADrainedCommit(t *testing.T) {
	t.Parallel()
	r := newRun(t, false)
	r.startOutbox()
	n := 0
	defer func() {
		t.Logf("%d commits, %d faults, %d reads (%d hits in Redis, %d failed), %d drained versions, %d stale",
			r.commits.Load(), n, r.reads.Load(), r.hits.Load(), r.failed.Load(), r.drained.Load(), r.stale.Load())
	}()
	for ; n < len(faults) || r.commits.Load() < *wantedCommits; n++ {
		faults[n%len(faults)](r)
		r.settle()
		r.advance()
	}

	// At the end every commit must drain, and every row read as it is.
	r.must(r.writer.finish())
	testserver.Eventually(t, "nothing waits", func() bool {
		status, err := outbox.ReadStatus(t.Context(), r.pool)
		return err == nil && status.Backlog == 0
	})
	r.settle()
	r.readFrom(0)
	r.stop()
	if r.stale.Load() > 0 {
		t.Errorf("%d stale reads; the first: %s", r.stale.Load(), *r.firstStale.Load())
	}
}

func TestEachKindOfFaultIsCaughtWithoutItsGuard(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		name              string
		keepAfterRollback bool
		fault             func(*run)
	}{
		{"entries are kept after a rollback", true, restartFromSnapshot},
		{"the CDN's failures count as purges", false, cdnAnswers(http.StatusOK)},
		{"the relay purges nothing for a migration", false, func(r *run) {
			r.exec(`create or replace function tagevict.purge_unseen(root regclass, recorded tagevict.tables, may_read_rows boolean, mending boolean)
				returns text language sql as 'select null'`)
			migration(rewriteColumn)(r)
		}},
	} {
		t.Run(c.name, func(t *testing.T) {
			r := newRun(t, c.keepAfterRollback)
			if r.startOutbox(); r.stale.Load() > 0 {
				t.Fatalf("without any fault: %s", *r.firstStale.Load())
			}
			for n := 0; r.stale.Load() == 0; n++ {
				if n == 5 {
					t.Fatal("no stale read was found")
				}
				c.fault(r)
				r.settle()
			}
			t.Log(*r.firstStale.Load())
		})
	}
}

func TestPurgingAfterCommitWithoutTheOutboxIsCaught(t *testing.T) {
	t.Parallel()
	r := newRun(t, false)
	// No purge is left to come, and only Redis gets any.
	check := func() { r.observe(t.Context(), "1"); r.readFrom(0) }
	writer := r.spawn(purgingWriterRole)
	r.awaitCommits(200)
	r.must(writer.finish())
	if check(); r.stale.Load() > 0 {
		t.Fatalf("without any fault: %s", *r.firstStale.Load())
	}
	for kills := 1; r.stale.Load() == 0; kills++ {
		if kills > 100 {
			t.Fatal("no stale read was found")
		}
		writer := r.spawn(purgingWriterRole)
		r.awaitCommits(30)
		writer.kill()
		check()
	}
	t.Logf("caught after %d commits: %s", r.commits.Load(), *r.firstStale.Load())
}
