package outbox_test

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/jackc/pgx/v5/pgxpool"
	sdkmetric "go.opentelemetry.io/otel/sdk/metric"
	"go.opentelemetry.io/otel/sdk/metric/metricdata"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/telemetry"
	"github.com/tagevict/tagevict/internal/testing/testserver"
	"github.com/tagevict/tagevict/purge"
	"github.com/tagevict/tagevict/purge/outbox"
)

// addRows adds n rows to the outbox in one transaction, tagged bulk:1 to bulk:n.
func addRows(n int) string {
	return fmt.Sprintf("insert into tagevict.outbox (tags) select array['bulk:' || i] from generate_series(1, %d) i", n)
}

// addBacklog is addRows for the backlog loop alone. The rows get the ID of no
// transaction, as after a restore from a dump.
func addBacklog(n int) string { return addRows(n) + "; update tagevict.outbox set xid = '9000000000'" }

func TestARowStaysUntilItsPurgeHasSucceeded(t *testing.T) {
	db := newDatabase(t, productsTable, productRules)
	var down atomic.Bool
	var attempts atomic.Int64
	down.Store(true)
	cdn := &recorder{before: func(context.Context, []string) error {
		if attempts.Add(1); down.Load() {
			return errors.New("down")
		}
		return nil
	}}
	// This purger would run the CDN in the background, and queues its failures.
	purger, err := purge.New(purge.Options{
		Stages: []purge.Stage{{{Target: &recorder{}}}}, Background: []purge.Stage{{{Target: cdn}}}, Logger: slog.New(slog.DiscardHandler),
	})
	db.must(err)
	t.Cleanup(func() { _, _ = purger.Close(t.Context()) })
	db.exec("insert into products values (1)")
	relay := db.startRelay(outbox.Options{Target: purger})
	testserver.Eventually(t, "the purge keeps failing", func() bool { return relay.Err() != nil && attempts.Load() > 3 })
	if status := db.status(); status.Backlog != 1 || status.OldestAge <= 0 {
		t.Errorf("got %+v", status)
	}
	down.Store(false)
	db.awaitDrained()
	cdn.await(t, "product:1")
	testserver.Eventually(t, "the relay has recovered", func() bool { return relay.Err() == nil })
}

func TestTransactionsThatCommitOutOfOrderAreNotSkipped(t *testing.T) {
	db := newDatabase(t, productsTable, productRules)
	target := &recorder{}
	db.startRelay(outbox.Options{Target: target})
	early := db.begin("insert into products values (1)")
	db.exec("insert into products values (2)")
	if target.await(t, "product:2"); target.count("product:1") > 0 {
		t.Error("a change was purged before its commit")
	}
	db.must(early.Commit(t.Context()))
	target.await(t, "product:1")
}

func TestRelaysShareTheOutboxInBoundedBatches(t *testing.T) {
	db := newDatabase(t, "", outbox.Rules{})
	const n = 9000
	db.exec(addRows(n))
	target := &recorder{}
	for range 3 {
		connect(t, db.url).startRelay(outbox.Options{Target: target})
	}
	db.awaitDrained()
	for i := range n {
		if got := target.count(fmt.Sprint("bulk:", i+1)); got != 1 {
			t.Fatalf("bulk:%d was purged %d times", i+1, got)
		}
	}
	if target.largest > 2000 {
		t.Errorf("a batch had %d rows", target.largest)
	}
}

func TestABatchHasEachTagOnceAndItsOrigin(t *testing.T) {
	db := newDatabase(t, productsTable, productRules)
	db.exec("insert into products values (1, 7), (2, 7); update products set price = 1")
	calls := make(chan string, 9)
	db.startRelay(outbox.Options{Target: purge.TargetFunc(func(ctx context.Context, tags ...string) (int, error) {
		if distinct := slices.Compact(slices.Sorted(slices.Values(tags))); len(distinct) != len(tags) {
			t.Errorf("got %q", tags)
		}
		calls <- telemetry.Reason(ctx)
		return 0, nil
	})})
	if db.awaitDrained(); len(calls) > 2 || <-calls != "outbox" {
		t.Error("the four rows took more than a call from each loop, or came without their origin")
	}
}

func TestAFreshChangeDoesNotWaitBehindABacklog(t *testing.T) {
	db := newDatabase(t, productsTable, productRules)
	db.exec(addRows(10_000))
	// A full batch never ends, and neither does the migration.
	var stuck atomic.Bool
	target := &recorder{before: func(ctx context.Context, tags []string) error {
		if len(tags) > 1000 {
			stuck.Store(true)
			<-ctx.Done()
		}
		return ctx.Err()
	}}
	db.startRelay(outbox.Options{Target: target, Timeout: time.Hour})
	testserver.Eventually(t, "the backlog is under way", stuck.Load)
	slow := db.begin("insert into products values (2)")
	db.exec("insert into products values (1)")
	db.exec(addRows(10_000))
	target.await(t, "product:1")
	db.must(slow.Commit(t.Context())) // after later transactions
	target.await(t, "product:2")
}

func TestARelayPassesTheRowsThatAnotherHasTaken(t *testing.T) {
	db := newDatabase(t, "", outbox.Rules{})
	db.exec(addBacklog(3))
	other := db.begin("delete from tagevict.outbox where tags = '{bulk:1}'")
	target := &recorder{}
	db.startRelay(outbox.Options{Target: target})
	target.await(t, "bulk:3")
	db.must(other.Rollback(t.Context()))
	target.await(t, "bulk:1")
}

func TestRowsOfARelayThatHangsGoToAnother(t *testing.T) {
	db := newDatabase(t, "", outbox.Rules{})
	// The trigger turns each hour of the idle timeout that the relay has set into a second.
	db.exec(addBacklog(1) + `;
		create function hasten() returns trigger language plpgsql as $$ begin
			perform set_config(name, (setting::int / 3600)::text, true) from pg_settings
			where name = 'idle_in_transaction_session_timeout' and setting::int > 3600000;
			return null;
		end $$;
		create trigger hasten after delete on tagevict.outbox execute function hasten()`)
	var hanging atomic.Bool
	connect(t, db.url).startRelay(outbox.Options{Timeout: time.Hour, Target: &recorder{before: func(ctx context.Context, _ []string) error {
		hanging.Store(true)
		<-ctx.Done()
		return ctx.Err()
	}}})
	testserver.Eventually(t, "the first relay hangs", hanging.Load)
	db.startRelay(outbox.Options{Target: &recorder{}})
	db.awaitDrained()
}

func TestATargetTooSlowForAFullBatchStillDrainsTheOutbox(t *testing.T) {
	db := newDatabase(t, "", outbox.Rules{})
	db.exec(addRows(2500))
	db.startRelay(outbox.Options{Target: &recorder{before: func(_ context.Context, tags []string) error {
		if len(tags) > 1500 {
			return context.DeadlineExceeded
		}
		return nil
	}}})
	db.awaitDrained()
}

func TestATagThatCanNeverBePurgedIsSetAside(t *testing.T) {
	db := newDatabase(t, "", outbox.Rules{})
	db.exec("select tagevict.purge('a', '', repeat('x', 2000), 'refused', 'z')")
	var panicked atomic.Bool
	target := &recorder{before: func(_ context.Context, tags []string) error {
		if !panicked.Swap(true) {
			panic("a bug in the target")
		} else if slices.Contains(tags, "refused") {
			return fmt.Errorf("%w: no \x00\xff thanks", tagevict.ErrInvalid)
		}
		return nil
	}}
	var log strings.Builder
	relay := db.startRelay(outbox.Options{Target: target, Logger: slog.New(slog.NewTextHandler(&log, nil))})
	db.awaitDrained()
	got := db.texts("select left(tag, 7) || ': ' || cause from tagevict.set_aside order by tag")
	want := []string{": tag must be 1 to 1024 bytes, got 0 bytes", "refused: purge: *outbox_test.recorder[0][0] failed: invalid input: no ? thanks", "xxxxxxx: tag must be 1 to 1024 bytes, got 1025 bytes"}
	if !slices.Equal(got, want) || target.count("a") != 1 || target.count("z") != 1 {
		t.Errorf("set aside %q and purged %v", got, target.purged)
	}
	db.exec("select tagevict.purge(variadic array(select i || repeat('x', 1024) from generate_series(1, 1100) i))")
	db.awaitDrained()
	if relay.Close(); db.status().SetAside != 1000 || !strings.Contains(log.String(), "tagevict.set_aside") {
		t.Errorf("got %+v and the log %q", db.status(), &log)
	}
}

func TestRowsOfARelayThatIsCutOffArePurgedAgain(t *testing.T) {
	db := newDatabase(t, "", outbox.Rules{})
	db.exec("select tagevict.purge('a')")
	var cut atomic.Bool
	target := &recorder{before: func(context.Context, []string) error {
		if !cut.Swap(true) {
			testserver.SQL(t, db.url, "select pg_terminate_backend(pid, 10000) from pg_stat_activity where application_name = 'relay' and usename = user")
		}
		return nil
	}}
	connect(t, db.url+"&application_name=relay").startRelay(outbox.Options{Target: target})
	if db.awaitDrained(); target.count("a") != 2 {
		t.Errorf("the tag was purged %d times", target.count("a"))
	}
}

func TestEverythingWorksThroughPgBouncer(t *testing.T) {
	db := connect(t, server.PgBouncer(t, newDatabase(t, productsTable, nil).url))
	db.install(productRules)
	target := &recorder{}
	relay := db.startRelay(outbox.Options{Target: target})
	for i := range 10 {
		db.exec(fmt.Sprintf("insert into products values (%d); select tagevict.purge('')", i))
		target.await(t, fmt.Sprint("product:", i))
		db.must(relay.Err())
	}
	db.awaitDrained()
	testserver.Eventually(t, "the relay has reported", func() bool { return !db.status().RelaySeen.IsZero() })
	db.must(relay.Close())
	db.must(outbox.Uninstall(t.Context(), db.Pool, false))
}

func TestARelayRunsUnderARoleOfItsOwn(t *testing.T) {
	db := newDatabase(t, productsTable, productRules)
	name, as := db.newRole("relay")
	db.exec("grant select, insert, update, delete on all tables in schema tagevict to " + name + "; select tagevict.purge('a', '')")
	as.startRelay(outbox.Options{Target: &recorder{}})
	db.awaitDrained()
	testserver.Eventually(t, "the relay has reported", func() bool { return !as.status().RelaySeen.IsZero() })
}

func TestMetricsShowTheBacklogAndBrokenTables(t *testing.T) {
	db := newDatabase(t, productsTable, productRules)
	db.exec(`select tagevict.purge('a', 'b'); update tagevict.outbox set added = now() - interval '1 hour'; alter table products drop category_id`)
	reader := sdkmetric.NewManualReader()
	db.startRelay(outbox.Options{
		Target:        purge.TargetFunc(func(context.Context, ...string) (int, error) { return 0, errors.New("down") }),
		MeterProvider: sdkmetric.NewMeterProvider(sdkmetric.WithReader(reader)),
	})
	got := map[string]int64{}
	testserver.Eventually(t, "the relay reports its failure and the table", func() bool {
		var data metricdata.ResourceMetrics
		db.must(reader.Collect(t.Context(), &data))
		for _, scope := range data.ScopeMetrics {
			for _, m := range scope.Metrics {
				gauge, _ := m.Data.(metricdata.Gauge[int64])
				for _, point := range gauge.DataPoints {
					table, _ := point.Attributes.Value("table")
					got[strings.TrimPrefix(m.Name, "tagevict.outbox.")+" "+table.AsString()] = point.Value
				}
			}
		}
		return got["table_broken public.products"] == 1 && got["up "] == 0
	})
	if got["backlog "] < 2 || got["oldest_age_seconds "] < 3600 || got["broken_tables "] != 1 || len(got) != 5 {
		t.Errorf("got %v", got)
	}
}

func TestNewRelayRefusesWhatCannotWork(t *testing.T) {
	target := &recorder{}
	for _, options := range []outbox.Options{{}, {Target: target, Timeout: -1}, {Target: target, PollInterval: -1}} {
		if _, err := outbox.NewRelay(&pgxpool.Pool{}, options); !errors.Is(err, tagevict.ErrInvalid) {
			t.Errorf("%+v: got %v", options, err)
		}
	}
}

func TestATagThatFailsEveryCallItIsInBlocksNoOther(t *testing.T) {
	db := newDatabase(t, "", outbox.Rules{})
	db.exec(addBacklog(6))
	var mended atomic.Bool
	target := &recorder{before: func(_ context.Context, tags []string) error {
		if slices.Contains(tags, "bulk:1") && !mended.Load() {
			return errors.New("400 Bad Request")
		}
		return nil
	}}
	relay := db.startRelay(outbox.Options{Target: target})
	testserver.Eventually(t, "only that tag is left", func() bool { return db.status().Backlog == 1 })
	if relay.Err() == nil {
		t.Error("the relay reports no failure")
	}
	mended.Store(true)
	db.awaitDrained()
	testserver.Eventually(t, "the relay has recovered", func() bool { return relay.Err() == nil })
}
