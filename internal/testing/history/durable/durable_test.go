package durable

import (
	"context"
	"flag"
	"fmt"
	"math/rand/v2"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/backoff"
	"github.com/tagevict/tagevict/internal/testing/testserver"
	"github.com/tagevict/tagevict/purge/outbox"
)

var (
	wantedCommits = flag.Int64("history.commits", 0, "run long, until this many transactions have committed")
	seed          = flag.Uint64("history.seed", 1, "seed of the writers' and readers' choices")
)

func TestNoReadIsOlderThanADrainedCommit(t *testing.T) {
	t.Parallel()
	r := newRun(t)
	r.must(outbox.Install(t.Context(), r.pool, outbox.Rules{"items": {"item:{id}"}}))
	writer, relay := r.spawn(writerRole), r.spawn(relayRole)
	r.background(func(ctx context.Context) {
		_ = r.observe(ctx, "select unnest(tags) from tagevict.outbox") // which fails while PostgreSQL is down
		backoff.Sleep(ctx, 5*time.Millisecond)
	})
	faults := []func(){
		func() { writer.kill(); writer = r.spawn(writerRole) },
		func() { relay.kill(); r.awaitCommits(20); relay = r.spawn(relayRole) },
		func() { r.redis.Kill(); r.awaitCommits(20); r.must(r.redis.Start()) },
		func() { r.postgres.Kill(); r.must(r.postgres.Start()) },
	}
	kills := 0
	for r.advance(); kills < len(faults) || r.commits.Load() < *wantedCommits; kills++ {
		faults[kills%len(faults)]()
		r.advance()
	}

	// At the end every commit must drain, and every row read as it is.
	r.must(writer.finish())
	testserver.Eventually(t, "the outbox is empty", func() bool {
		status, err := outbox.ReadStatus(t.Context(), r.pool)
		return err == nil && status.Backlog == 0
	})
	r.observeAtRest()
	r.stop()
	t.Logf("%d commits, %d kills, %d reads (%d hits, %d failed), %d drained versions, %d stale",
		r.commits.Load(), kills, r.reads.Load(), r.hits.Load(), r.failed.Load(), r.drained.Load(), r.stale.Load())
	if r.stale.Load() > 0 {
		t.Errorf("%d stale reads; the first: %s", r.stale.Load(), *r.firstStale.Load())
	}
}

func TestPurgingAfterCommitWithoutTheOutboxIsCaught(t *testing.T) {
	t.Parallel()
	r := newRun(t)
	writer := r.spawn(purgingWriterRole)
	r.awaitCommits(200)
	r.must(writer.finish())
	if r.observeAtRest(); r.stale.Load() > 0 {
		t.Fatalf("without any fault: %s", *r.firstStale.Load())
	}
	for kills := 1; r.stale.Load() == 0; kills++ {
		if kills > 100 {
			t.Fatal("no stale read was found")
		}
		writer := r.spawn(purgingWriterRole)
		r.awaitCommits(30)
		writer.kill()
		r.observeAtRest()
	}
	t.Logf("caught after %d commits: %s", r.commits.Load(), *r.firstStale.Load())
}

// run is the servers, and the readers in the test's own process.
type run struct {
	t           *testing.T
	postgres    *testserver.PostgresServer
	redis       *testserver.Process
	databaseURL string
	pool        *pgxpool.Pool
	cache       *tagevict.Cache[int64]
	spawned     uint64

	running context.Context
	cancel  context.CancelFunc
	loops   sync.WaitGroup

	// floors has the lowest version that a read of each item may return.
	floors    [items]atomic.Int64
	observing sync.Mutex

	commits, drained, reads, hits, failed, stale atomic.Int64
	firstStale                                   atomic.Pointer[string]
}

func newRun(t *testing.T) *run {
	// Redis comes back with all that it held: an empty one would hide a lost purge.
	r := &run{t: t, postgres: testserver.Postgres(t), redis: testserver.Redis(t, "--appendonly", "yes", "--appendfsync", "no").Nodes[0]}
	r.databaseURL = r.postgres.Database(t)
	testserver.SQL(t, r.databaseURL, fmt.Sprintf(`create table items (id int primary key, version bigint default 0, commits bigint default 0);
		insert into items select generate_series(0, %d)`, items-1))
	pool, store, closeAll, err := open(t.Context(), r.databaseURL, r.redis.Addr)
	r.must(err)
	t.Cleanup(closeAll)
	r.pool = pool
	r.cache, err = tagevict.New[int64](store, tagevict.Options{TTL: time.Hour, Logger: silent})
	r.must(err)
	t.Cleanup(func() { _ = r.cache.Close() })

	r.running, r.cancel = context.WithCancel(t.Context())
	t.Cleanup(r.stop)
	for i := range uint64(4) {
		rng := rand.New(rand.NewPCG(*seed, i))
		r.background(func(ctx context.Context) {
			r.read(ctx, rng.IntN(items), time.Duration(max(rng.IntN(16)-10, 0))*time.Millisecond)
			backoff.Sleep(ctx, 200*time.Microsecond)
		})
	}
	return r
}

func (r *run) must(err error) {
	r.t.Helper()
	if err != nil {
		r.t.Fatal(err)
	}
}

// background repeats step until stop.
func (r *run) background(step func(context.Context)) {
	r.loops.Go(func() {
		for r.running.Err() == nil {
			step(r.running)
		}
	})
}

func (r *run) stop() {
	r.cancel()
	r.loops.Wait()
}

// read checks one read, and reports whether it succeeded. Its loader pauses after
// it has read the row, when a commit and its purge can overtake it.
func (r *run) read(ctx context.Context, item int, pause time.Duration) bool {
	ctx, cancel := context.WithTimeout(ctx, 250*time.Millisecond) // rather than wait for a lease that a fault has orphaned
	defer cancel()
	floor := r.floors[item].Load()
	var loaded atomic.Bool
	version, err := r.cache.GetOrLoad(ctx, strconv.Itoa(item), func(ctx context.Context, fill *tagevict.Fill) (version int64, err error) {
		loaded.Store(true)
		fill.Tag(tagOf(item))
		err = r.pool.QueryRow(ctx, "select version from items where id = $1", item).Scan(&version)
		time.Sleep(pause)
		return version, err
	})
	r.reads.Add(1)
	switch {
	case err != nil:
		r.failed.Add(1)
	case version < floor:
		r.firstStale.CompareAndSwap(nil, new(fmt.Sprintf("a read of %s returned version %d, after version %d had drained", tagOf(item), version, floor)))
		r.stale.Add(1)
	case !loaded.Load():
		r.hits.Add(1)
	}
	return err == nil
}

// observe raises the floors of the items whose tags are not among those waiting,
// and reads each at once: the item's next change would hide a lost purge.
func (r *run) observe(ctx context.Context, waiting string) error {
	r.observing.Lock()
	defer r.observing.Unlock()
	rows, _ := r.pool.Query(ctx, "select id, version, sum(commits) over ()::bigint, 'item:' || id in ("+waiting+") from items")
	var (
		item             int
		version, commits int64
		waits            bool
		raised           []int
	)
	_, err := pgx.ForEachRow(rows, []any{&item, &version, &commits, &waits}, func() error {
		if r.commits.Store(commits); !waits && version > r.floors[item].Load() {
			r.floors[item].Store(version)
			raised = append(raised, item)
		}
		return nil
	})
	var wg sync.WaitGroup
	for _, item := range raised {
		wg.Go(func() { r.read(ctx, item, 0) })
	}
	wg.Wait()
	r.drained.Add(int64(len(raised)))
	return err
}

// observeAtRest is for when no purge is left to come: it reads every item.
func (r *run) observeAtRest() {
	testserver.Eventually(r.t, "the rows are read", func() bool { return r.observe(r.t.Context(), "''") == nil })
	for item := range items {
		testserver.Eventually(r.t, tagOf(item)+" is read", func() bool { return r.read(r.t.Context(), item, 0) })
	}
}

func (r *run) awaitCommits(more int64) {
	r.t.Helper()
	var goal int64
	testserver.Eventually(r.t, "the writers have committed", func() bool {
		var commits int64
		if r.pool.QueryRow(r.t.Context(), "select sum(commits) from items").Scan(&commits) != nil {
			return false
		} else if goal == 0 {
			goal = commits + more
		}
		return commits >= goal
	})
}

// advance waits until commits have drained and reads have hit. It goes by
// progress and not by time, so a busy machine makes it slower and no weaker.
func (r *run) advance() {
	r.t.Helper()
	drained, hits := r.drained.Load()+items, r.hits.Load()+items
	r.awaitCommits(100)
	testserver.Eventually(r.t, "commits drain and reads hit", func() bool { return r.drained.Load() >= drained && r.hits.Load() >= hits })
}
