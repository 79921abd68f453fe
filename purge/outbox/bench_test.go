package outbox_test

import (
	"context"
	"fmt"
	"log/slog"
	"os"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/tagevict/tagevict/internal/testing/testserver"
	"github.com/tagevict/tagevict/purge"
	"github.com/tagevict/tagevict/purge/outbox"
	"github.com/tagevict/tagevict/tagset"
)

const (
	benchRows    = 50_000
	benchClients = 8
)

var benchRules = outbox.Rules{"items": {"item:{id}", "list:{group_id}"}}

// benchDatabases returns a function that makes databases without an outbox, on a
// server that waits for its disk. Their items have a primary and a foreign key.
func benchDatabases(b *testing.B) func(*testing.B) *database {
	server := testserver.Postgres(b, "-c", "fsync=on", "-c", "shared_buffers=128MB")
	return func(b *testing.B) *database {
		db := connect(b, server.Database(b))
		db.exec(fmt.Sprintf(`create table groups as select generate_series(0, 99) id; alter table groups add primary key (id);
			create table items as select id::bigint, id %% 100 as group_id, 0 as cents from generate_series(1, %d) id;
			alter table items add primary key (id), add foreign key (group_id) references groups`, benchRows))
		db.exec("vacuum analyze")
		return db
	}
}

// update calls around n times, from all the clients, with a function that updates one row.
func (db *database) update(n int, around func(i int, update func(id int))) {
	var next atomic.Int64
	var clients sync.WaitGroup
	for range benchClients {
		clients.Go(func() {
			for i := int(next.Add(1)) - 1; i < n; i = int(next.Add(1)) - 1 {
				around(i, func(id int) {
					if _, err := db.Exec(db.t.Context(), "update items set cents = cents + 1 where id = $1", id); err != nil {
						db.t.Error(err)
					}
				})
			}
		})
	}
	clients.Wait()
}

// benchRelay starts a relay with default options and a pool of its own.
func (db *database) benchRelay(target purge.Target) *outbox.Relay {
	pool := connect(db.t, db.url+"&application_name=relay").Pool
	relay, err := outbox.NewRelay(pool, outbox.Options{Target: target, Logger: slog.New(slog.DiscardHandler)})
	db.must(err)
	db.t.Cleanup(func() { _ = relay.Close() })
	return relay
}

// BenchmarkUpdate reports the rate of single-row updates with triggers, as a share of
// that without. The three take turns, so that a change in the disk's pace meets all alike.
func BenchmarkUpdate(b *testing.B) {
	newDatabase := benchDatabases(b)
	for _, synchronous := range []string{"on", "off"} {
		b.Run("synchronous_commit="+synchronous, func(b *testing.B) {
			var dbs [3]*database
			for i := range dbs {
				dbs[i] = connect(b, newDatabase(b).url+"&synchronous_commit="+synchronous)
			}
			dbs[1].install(benchRules)
			dbs[2].install(nil, outbox.Auto())
			const turn = 1000
			var took [3][]time.Duration
			for b.Loop() {
				for i, db := range dbs {
					first, start := len(took[i])*turn, time.Now()
					db.update(turn, func(i int, update func(int)) { update((first+i)*7919%benchRows + 1) })
					took[i] = append(took[i], time.Since(start))
				}
			}
			bare := quantile(took[0], 0.5).Seconds()
			b.ReportMetric(turn/bare, "bare-updates/s")
			b.ReportMetric(bare/quantile(took[1], 0.5).Seconds(), "rules/bare")
			b.ReportMetric(bare/quantile(took[2], 0.5).Seconds(), "auto/bare")
		})
	}
}

func quantile(times []time.Duration, q float64) time.Duration {
	return slices.Sorted(slices.Values(times))[int(q*float64(len(times)))]
}

// BenchmarkCommitToPurge reports the time from the reply to a commit until its entry has
// left Redis, at 1,000 commits a second. One iteration is 5,000 commits.
func BenchmarkCommitToPurge(b *testing.B) {
	newDatabase := benchDatabases(b)
	hanging := purge.TargetFunc(func(ctx context.Context, _ ...string) (int, error) { <-ctx.Done(); return 0, ctx.Err() })
	for _, c := range []struct {
		name    string
		later   []purge.Route
		backlog int
	}{{"alone", nil, 0}, {"hanging-cdn", []purge.Route{{Target: hanging}}, 0}, {"behind-1M-rows", nil, 1_000_000}} {
		b.Run(c.name, func(b *testing.B) {
			const commits, warmUp = 5500, 500 // the first meet an idle relay
			db := newDatabase(b)
			db.install(benchRules)
			db.exec(addRows(c.backlog))
			store := db.openStore(testserver.Redis(b).Client(b), tagset.Options{})
			var purged [commits + 1]chan time.Time
			for id := range purged {
				purged[id] = make(chan time.Time, 1)
			}
			timed := purge.TargetFunc(func(ctx context.Context, tags ...string) (int, error) {
				removed, err := store.Purge(ctx, tags...)
				for _, tag := range tags {
					if id, _ := strconv.Atoi(strings.TrimPrefix(tag, "item:")); err == nil && id > 0 && len(purged[id]) == 0 {
						purged[id] <- time.Now()
					}
				}
				return removed, err
			})
			db.benchRelay(db.inStages(append([]purge.Route{{Target: timed}}, c.later...)...).Target)
			var delays []time.Duration
			for b.Loop() {
				db.fill(store, "item:", commits)
				var committed [commits]time.Time
				start := time.Now()
				db.update(commits, func(i int, update func(int)) {
					time.Sleep(time.Until(start.Add(time.Duration(i) * time.Millisecond)))
					update(i + 1)
					committed[i] = time.Now()
				})
				b.ReportMetric(commits/time.Since(start).Seconds(), "commits/s")
				for i, at := range committed {
					if delay := max((<-purged[i+1]).Sub(at), 0); i >= warmUp {
						delays = append(delays, delay)
					}
				}
			}
			b.ReportMetric(quantile(delays, 0.5).Seconds()*1000, "p50-ms")
			b.ReportMetric(quantile(delays, 0.99).Seconds()*1000, "p99-ms")
		})
	}
}

// BenchmarkDrain reports what each row of a backlog costs. It is linear if that is the
// same at both sizes.
func BenchmarkDrain(b *testing.B) {
	newDatabase := benchDatabases(b)
	for _, oldSnapshot := range []bool{false, true} {
		for _, rows := range []int{100_000, 1_000_000} {
			b.Run(fmt.Sprintf("old-snapshot=%v/rows=%d", oldSnapshot, rows), func(b *testing.B) {
				db := newDatabase(b)
				db.install(benchRules)
				if oldSnapshot {
					db.begin("set transaction isolation level repeatable read; select 1")
				}
				for b.Loop() {
					b.StopTimer()
					db.exec(addRows(rows))
					b.StartTimer()
					relay := db.benchRelay(purge.TargetFunc(func(context.Context, ...string) (int, error) { return 0, nil }))
					db.must(relay.Drain(b.Context()))
					db.must(relay.Close())
				}
				b.ReportMetric(float64(b.Elapsed().Microseconds())/float64(b.N*rows), "µs/row")
			})
		}
	}
}

// BenchmarkBulkUpdate changes every row in one statement. It reports that with and without
// triggers, and the time from its commit until Redis is purged, beside one call of Purge.
func BenchmarkBulkUpdate(b *testing.B) {
	newDatabase := benchDatabases(b)
	bare, db := newDatabase(b), newDatabase(b)
	db.install(benchRules)
	store := db.openStore(testserver.Redis(b).Client(b), tagset.Options{})
	relay := db.benchRelay(store)
	tags := db.texts("select 'item:' || id from items")
	took := map[string][]time.Duration{}
	timed := func(unit string, work func()) {
		start := time.Now()
		work()
		took[unit] = append(took[unit], time.Since(start))
	}
	for b.Loop() {
		db.fill(store, "item:", benchRows)
		timed("bare-update-s", func() { bare.exec("update items set cents = cents + 1") })
		timed("update-s", func() { db.exec("update items set cents = cents + 1") })
		timed("relay-s", func() { db.drain(relay) })
		db.fill(store, "item:", benchRows)
		timed("direct-purge-s", func() { _, err := store.Purge(b.Context(), tags...); db.must(err) })
	}
	for unit, times := range took {
		b.ReportMetric(quantile(times, 0.5).Seconds(), unit)
	}
}

// BenchmarkIdleRelay reports the share of a core that the database spends on a relay
// with nothing to do. One iteration is 10 s.
func BenchmarkIdleRelay(b *testing.B) {
	db := benchDatabases(b)(b)
	db.install(benchRules, outbox.Auto())
	db.drain(db.benchRelay(&clearer{}))
	time.Sleep(5 * time.Second) // for the install's own purges
	cpu := func() (total time.Duration) {
		for _, pid := range db.texts("select pid::text from pg_stat_activity where application_name = 'relay'") {
			text, err := os.ReadFile("/proc/" + pid + "/schedstat")
			if err != nil {
				b.Skip(err)
			}
			var running time.Duration
			_, err = fmt.Sscan(string(text), &running)
			db.must(err)
			total += running
		}
		return total
	}
	before := cpu()
	for b.Loop() {
		time.Sleep(10 * time.Second)
	}
	b.ReportMetric(100*float64(cpu()-before)/float64(b.Elapsed()), "%core")
}
