package durable

import (
	"context"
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
)

// The stages that are purged and read.
const (
	redisStage = iota
	cdnStage
	stages
)

// stagesDone is SQL for how many stages have been purged of an item's changes.
const stagesDone = `case when 'item:' || id in (select unnest(tags) from tagevict.outbox) then 0 else
	(select coalesce(min(stage), 2) from tagevict.queue where clear or tag = 'item:' || id) end`

// run is the servers, and the readers in the test's own process.
type run struct {
	t        *testing.T
	postgres *testserver.PostgresServer
	redis    *testserver.Process
	cdn      *cdn
	setup    setup // of the other processes
	pool     *pgxpool.Pool
	cache    *tagevict.Cache[int64]

	writer, relay *child
	migrations    int

	running context.Context
	cancel  context.CancelFunc
	loops   sync.WaitGroup

	// floors has the lowest version that a read of each item may return, at each stage.
	floors    [stages][items]atomic.Int64
	observing sync.Mutex

	commits, drained, reads, hits, failed, stale atomic.Int64
	firstStale                                   atomic.Pointer[string]
}

func newRun(t *testing.T, keepAfterRollback bool) *run {
	r := &run{t: t, postgres: testserver.Postgres(t), redis: testserver.Redis(t).Nodes[0], cdn: newCDN(t)}
	r.setup = setup{DatabaseURL: r.postgres.Database(t), RedisAddr: r.redis.Addr, CDNURL: r.cdn.url, KeepAfterRollback: keepAfterRollback, Seed: *seed << 32}
	testserver.SQL(t, r.setup.DatabaseURL, fmt.Sprintf(`
		create table items (id int primary key, version bigint default 0, commits bigint default 0) partition by range (id);
		create table hot partition of items for values from (0) to (%d);
		create table cold partition of items default;
		insert into items select generate_series(0, %d)`, hotItems, items-1))
	pool, store, closeAll, err := r.setup.open(t.Context())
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
			r.read(ctx, rng.IntN(stages), rng.IntN(items), time.Duration(max(rng.IntN(16)-10, 0))*time.Millisecond)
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
func (r *run) read(ctx context.Context, stage, item int, pause time.Duration) bool {
	ctx, cancel := context.WithTimeout(ctx, 250*time.Millisecond) // rather than wait for a lease that a fault has orphaned
	defer cancel()
	floor := r.floors[stage][item].Load()
	var loaded atomic.Bool
	get := func() (int64, error) {
		return r.cache.GetOrLoad(ctx, strconv.Itoa(item), func(ctx context.Context, fill *tagevict.Fill) (version int64, err error) {
			loaded.Store(true)
			fill.Tag(tagOf(item))
			err = r.pool.QueryRow(ctx, "select version from items where id = $1", item).Scan(&version)
			time.Sleep(pause)
			return version, err
		})
	}
	if stage == cdnStage {
		get = r.cdn.inFrontOf(get, tagOf(item))
	}
	version, err := get()
	r.reads.Add(1)
	switch {
	case err != nil:
		r.failed.Add(1)
	case version < floor:
		r.firstStale.CompareAndSwap(nil, new(fmt.Sprintf("a read of %s at stage %d returned version %d, after version %d had drained", tagOf(item), stage, version, floor)))
		r.stale.Add(1)
	case !loaded.Load() && stage == redisStage:
		r.hits.Add(1)
	}
	return err == nil
}

// observe raises the floors of the stages that are done with an item, and reads it there
// at once: the item's next change would hide a lost purge. It reports whether every
// stage is done with the cold items.
func (r *run) observe(ctx context.Context, stagesDone string) (coldDone bool) {
	r.observing.Lock()
	defer r.observing.Unlock()
	rows, _ := r.pool.Query(ctx, "select id, version, sum(commits) over ()::bigint, "+stagesDone+" from items")
	var item, done int
	var version, commits int64
	var reads sync.WaitGroup
	defer reads.Wait()
	coldDone = true
	_, err := pgx.ForEachRow(rows, []any{&item, &version, &commits, &done}, func() error {
		r.commits.Store(commits)
		coldDone = coldDone && (item < hotItems || done == stages)
		for stage := range done {
			if item := item; version > r.floors[stage][item].Load() {
				if r.floors[stage][item].Store(version); stage == redisStage {
					r.drained.Add(1)
				}
				reads.Go(func() { r.read(ctx, stage, item, 0) })
			}
		}
		return nil
	})
	return coldDone && err == nil // it fails while PostgreSQL is down
}

// readFrom reads the items from first on at each stage, which also caches them.
func (r *run) readFrom(first int) {
	for item := first; item < items; item++ {
		for stage := range stages {
			testserver.Eventually(r.t, tagOf(item)+" is read", func() bool { return r.read(r.t.Context(), stage, item, 0) })
		}
	}
}

// exec repeats a transaction until it commits.
func (r *run) exec(sql string) {
	r.t.Helper()
	testserver.Eventually(r.t, sql, func() bool { _, err := r.pool.Exec(r.t.Context(), sql); return err == nil })
}

// settle checks the cold items, once their changes have drained.
func (r *run) settle() {
	r.t.Helper()
	testserver.Eventually(r.t, "the cold items have drained", func() bool { return r.observe(r.t.Context(), stagesDone) })
	r.readFrom(hotItems)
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
	r.awaitCount("commits drain", &r.drained, drained)
	r.awaitCount("reads hit", &r.hits, hits)
}

// awaitCount gives up only if the count stands still.
func (r *run) awaitCount(what string, count *atomic.Int64, goal int64) {
	r.t.Helper()
	for last := count.Load(); last < goal; last = count.Load() {
		testserver.Eventually(r.t, what, func() bool { return count.Load() > last })
	}
}
