package main

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/tagevict/tagevict/internal/testing/testserver"
	"github.com/tagevict/tagevict/purge/outbox"
)

const productRows = 50_000

// postgres is a PostgreSQL with two equal tables: items, whose rows have two
// tags, and bare, which has no triggers.
type postgres struct {
	server *testserver.PostgresServer
	*pgxpool.Pool
}

func startPostgres() *postgres {
	db := &postgres{server: must(testserver.LaunchPostgres("-c", "fsync=on", "-c", "shared_buffers=128MB"))}
	db.Pool = db.connect("")
	for _, table := range []string{"items", "bare"} {
		db.exec(fmt.Sprintf(`create table %s (id bigint primary key, group_id int, cents int);
			insert into %[1]s select i, i %% 100, 0 from generate_series(0, %d) i`, table, productRows-1))
	}
	db.exec("vacuum analyze")
	check(outbox.Install(ctx, db.Pool, outbox.Rules{"items": {"item:{id}", "list:{group_id}"}}))
	return db
}

func (db *postgres) connect(parameters string) *pgxpool.Pool {
	return must(pgxpool.New(ctx, db.server.URL("postgres", "postgres")+"&pool_max_conns=8"+parameters))
}

func (db *postgres) exec(sql string) { must(db.Exec(ctx, sql)) }

func (db *postgres) close() {
	db.Close()
	db.server.Close()
}

// relayTarget is the store, and reports each purge once it is done.
type relayTarget struct {
	store
	done func(tags []string, removed int)
}

func (t relayTarget) Purge(ctx context.Context, tags ...string) (int, error) {
	removed := must(t.store.Purge(context.WithoutCancel(ctx), tags...))
	t.done(tags, removed)
	return removed, nil
}

// relay starts a relay with default options and a pool of its own.
func (db *postgres) relay(s store, done func(tags []string, removed int)) (stop func()) {
	pool := db.connect("&application_name=relay")
	relay := must(outbox.NewRelay(pool, outbox.Options{Target: relayTarget{s, done}}))
	return func() {
		check(relay.Close())
		pool.Close()
	}
}

// benchOutboxWrites measures what the triggers cost. Without the wait for the
// disk, their share is at its largest.
func benchOutboxWrites(b *bench) {
	db := startPostgres()
	defer db.close()
	for _, synchronous := range []string{"on", "off"} {
		pool := db.connect("&synchronous_commit=" + synchronous)
		updates := func(table string) contestant {
			var next atomic.Int64
			sql := "update " + table + " set cents = cents + 1 where id = $1"
			return calls(8, 1000, func(int) { must(pool.Exec(ctx, sql, next.Add(7919)%productRows)) })
		}
		costs := b.compare(updates("items"), updates("bare"))
		row("Single-row updates with triggers, 8 clients, `synchronous_commit = "+synchronous+"`", fmt.Sprintf("%.2f", costs[1].wall/costs[0].wall),
			"%s against %s µs", figure(costs[0].wall), figure(costs[1].wall))
		pool.Close()
	}
}

// commitDelays commits n single-row updates at 1,000 a second, and returns for
// each the time from the reply to its commit until its entry was gone.
func commitDelays(b *bench, db *postgres, n int) []time.Duration {
	fill(b.ours, n)
	committed, purged := make([]time.Time, n), make([]time.Time, n)
	var pending sync.WaitGroup
	pending.Add(n)
	defer db.relay(b.ours, func(tags []string, _ int) {
		for _, tag := range tags {
			if id, ok := strings.CutPrefix(tag, "item:"); ok {
				purged[must(strconv.Atoi(id))] = time.Now()
				pending.Done()
			}
		}
	})()
	start := time.Now()
	parallel(8, n, func(i int) {
		time.Sleep(time.Until(start.Add(time.Duration(i) * time.Millisecond)))
		must(db.Exec(ctx, "update items set cents = cents + 1 where id = $1", i))
		committed[i] = time.Now()
	})
	if took := time.Since(start); took > time.Duration(n)*time.Millisecond*11/10 {
		fmt.Fprintf(os.Stderr, "the writers fell behind: %d commits took %v\n", n, took)
	}
	pending.Wait()
	delays := make([]time.Duration, n)
	for i := range delays {
		delays[i] = max(purged[i].Sub(committed[i]), 0)
	}
	return delays
}

func benchOutboxLatency(b *bench) {
	db := startPostgres()
	defer db.close()
	// The first commits meet an idle relay, which the idle row accounts for.
	delays := commitDelays(b, db, 10_500)[500:]
	row("From commit to purged at 1,000 commits a second: p99", millis(quantile(delays, 0.99)), "p50 %s", millis(median(delays)))
}

func benchOutboxBacklog(b *bench) {
	db := startPostgres()
	defer db.close()
	db.exec("insert into tagevict.outbox (tags) select array['bulk:' || i] from generate_series(1, 1000000) i")
	var peak atomic.Uint64
	var drained time.Duration
	done, start := make(chan struct{}), time.Now()
	go func() {
		defer close(done)
		for left := true; left; time.Sleep(250 * time.Millisecond) {
			var memory runtime.MemStats
			runtime.ReadMemStats(&memory)
			peak.Store(max(peak.Load(), memory.HeapInuse))
			check(db.QueryRow(ctx, "select exists (select from tagevict.outbox where tags[1] like 'bulk:%')").Scan(&left))
		}
		drained = time.Since(start)
	}()
	delays := commitDelays(b, db, 2500)[500:]
	defer db.relay(b.ours, func([]string, int) {})()
	<-done
	row("The same behind a backlog of 1,000,000 rows: p99", millis(quantile(delays, 0.99)), "p50 %s; drained in %.1f s, with a heap of at most %d MiB",
		millis(median(delays)), drained.Seconds(), peak.Load()>>20)
}

func benchOutboxBulk(b *bench) {
	db := startPostgres()
	defer db.close()
	binary, list := filepath.Join(b.server.Dir, "tagctl"), filepath.Join(b.server.Dir, "tags.txt")
	build := exec.Command("go", "build", "-o", binary, "github.com/tagevict/tagevict/cmd/tagctl")
	build.Stderr = os.Stderr
	check(build.Run())
	var tags strings.Builder
	for i := range productRows {
		if fmt.Fprintf(&tags, "item:%d\n", i); i < 100 {
			fmt.Fprintf(&tags, "list:%d\n", i)
		}
	}
	check(os.WriteFile(list, []byte(tags.String()), 0o600))

	var removed atomic.Int64
	defer db.relay(b.ours, func(_ []string, n int) { removed.Add(int64(n)) })()
	var bare, statement, relayed, direct []float64
	for range 2*b.longRounds() + 1 {
		db.exec("vacuum")
		fill(b.ours, productRows)
		removed.Store(0)
		bare = append(bare, timed(func() { db.exec("update bare set cents = cents + 1") }).Seconds())
		statement = append(statement, timed(func() { db.exec("update items set cents = cents + 1") }).Seconds())
		relayed = append(relayed, timed(func() {
			for removed.Load() < productRows {
				time.Sleep(time.Millisecond)
			}
		}).Seconds())

		fill(b.ours, productRows)
		direct = append(direct, timed(func() {
			out := must(exec.Command(binary, "purge", "--from", list, "--url", b.server.Addr, "--namespace", namespace).Output())
			if !strings.Contains(string(out), strconv.Itoa(productRows)) {
				panic("tagctl printed " + string(out))
			}
		}).Seconds())
	}
	row("An UPDATE of 50,000 rows, from commit to purged: time against `tagctl purge --from`", fmt.Sprintf("%.2f", median(relayed)/median(direct)),
		"%.2f against %.2f s; the UPDATE itself takes %.2f s, and %.2f s without triggers", median(relayed), median(direct), median(statement), median(bare))
}

// benchOutboxIdle reads the CPU time of the relay's backends in /proc.
func benchOutboxIdle(b *bench) {
	db := startPostgres()
	defer db.close()
	defer db.relay(b.ours, func([]string, int) {})()
	cpu := func() (total time.Duration) {
		rows, _ := db.Query(ctx, "select pid from pg_stat_activity where application_name = 'relay'")
		for _, pid := range must(pgx.CollectRows(rows, pgx.RowTo[int32])) {
			fields := strings.Fields(string(must(os.ReadFile(fmt.Sprintf("/proc/%d/stat", pid)))))
			total += time.Duration(must(strconv.Atoi(fields[13]))+must(strconv.Atoi(fields[14]))) * 10 * time.Millisecond
		}
		return total
	}
	const watched = 15 * time.Second
	time.Sleep(2 * time.Second)
	before := cpu()
	time.Sleep(watched)
	row("An idle relay: share of one of the database's cores", fmt.Sprintf("%.1f%%", 100*float64(cpu()-before)/float64(watched)), "over %v", watched)
}
