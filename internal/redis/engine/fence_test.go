package engine

import (
	"fmt"
	"maps"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/redis/rueidis"
	sdkmetric "go.opentelemetry.io/otel/sdk/metric"
	"go.opentelemetry.io/otel/sdk/metric/metricdata"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/testing/testserver"
)

func names(prefix string, n int) []string {
	all := make([]string, n)
	for i := range all {
		all[i] = prefix + strconv.Itoa(i)
	}
	return all
}

func mustPurge(t *testing.T, e *Engine, tags ...string) int {
	t.Helper()
	removed, err := e.Purge(t.Context(), tags...)
	ok(t, err)
	return removed
}

func onSingleServers(t *testing.T, test func(t *testing.T, server *testserver.Server)) {
	t.Run("miniredis", func(t *testing.T) { test(t, testserver.Miniredis(t)) })
	t.Run("redis", func(t *testing.T) { test(t, testserver.Redis(t)) })
}

// commandCalls returns how often a server has run each command.
func commandCalls(t *testing.T, client rueidis.Client) map[string]int {
	calls := map[string]int{}
	for field, text := range testserver.Info(t, client, "commandstats") {
		count, _, _ := strings.Cut(strings.TrimPrefix(text, "calls="), ",")
		calls[strings.TrimPrefix(field, "cmdstat_")], _ = strconv.Atoi(count)
	}
	return calls
}

// advance moves the time of the purge logs on, as a server's clock would.
func advance(t *testing.T, e *Engine, d time.Duration) {
	for _, index := range e.Shards() {
		client := e.run.Client()
		ok(t, client.Do(t.Context(), client.B().Zincrby().Key(e.shards[index].name.Log()).Increment(-float64(d.Microseconds())).Member("skew").Build()).Error())
	}
}

func TestHoldOffCoversDelete(t *testing.T) {
	t.Parallel()
	onSingleServers(t, func(t *testing.T, server *testserver.Server) {
		for _, kind := range []Kind{TagSets, Lazy} {
			config := Config{Kind: kind, Namespace: testserver.Namespace(), Timeout: time.Minute}
			deleter := open(t, server.Client(t), config)
			config.HoldOff = time.Hour
			e := open(t, server.Client(t), config)
			keys := []string{"k", strings.Repeat("long", 100)}
			advance(t, e, 2*time.Hour)
			ok(t, deleter.Delete(t.Context(), keys...))
			for _, key := range keys {
				if fills(t, e, key) || !fills(t, e, key+"2") || !fills(t, deleter, key) {
					t.Errorf("%v: the hold-off does not cover exactly the deleted key %.9q", kind, key)
				}
			}
			advance(t, e, time.Hour)
			if !fills(t, e, "k") {
				t.Errorf("%v: a fill was refused after the hold-off", kind)
			}
		}
	})
}

func TestFenceNamesTheCauseOfEachRefusal(t *testing.T) {
	t.Parallel()
	client := testserver.Redis(t).Client(t)
	purgeTag := func(t *testing.T, e *Engine) { mustPurge(t, e, "t") }
	for cause, c := range map[string]struct{ beforeLoad, duringLoad func(*testing.T, *Engine) }{
		"purged":      {duringLoad: purgeTag},
		"key_changed": {duringLoad: func(t *testing.T, e *Engine) { ok(t, e.Delete(t.Context(), "k")) }},
		"hold_off":    {beforeLoad: purgeTag},
		"tag_locked":  {beforeLoad: func(t *testing.T, e *Engine) { lockTag(t, e, "t") }},
		"log_trimmed": {duringLoad: func(t *testing.T, e *Engine) {
			mustPurge(t, e, names("old", 1100)...)
			advance(t, e, time.Hour)
			mustPurge(t, e, names("new", 10)...)
		}},
		"log_lost": {duringLoad: func(t *testing.T, e *Engine) { testserver.Do(t, client, "DEL", e.shards[0].name.Log()) }},
	} {
		t.Run(cause, func(t *testing.T) {
			reader := sdkmetric.NewManualReader()
			e := open(t, client, Config{
				Namespace: testserver.Namespace(), HoldOff: time.Minute, Timeout: time.Minute,
				MeterProvider: sdkmetric.NewMeterProvider(sdkmetric.WithReader(reader)),
			})
			advance(t, e, time.Hour)
			if c.beforeLoad != nil {
				c.beforeLoad(t, e)
			}
			ticket := takeTicket(t, e, "k")
			if c.duringLoad != nil {
				c.duringLoad(t, e)
			}
			stored := passes(t, e, ticket, "t")
			if got := refusals(t, reader); stored || !maps.Equal(got, map[string]int64{cause: 1}) {
				t.Errorf("stored: %v; refusals: %v", stored, got)
			}
		})
	}
}

// refusals returns the counts of refused fills, by cause.
func refusals(t *testing.T, reader sdkmetric.Reader) map[string]int64 {
	var collected metricdata.ResourceMetrics
	ok(t, reader.Collect(t.Context(), &collected))
	counts := map[string]int64{}
	for _, m := range collected.ScopeMetrics[0].Metrics {
		if m.Name == "tagevict.fence.refused" {
			for _, point := range m.Data.(metricdata.Sum[int64]).DataPoints {
				cause, _ := point.Attributes.Value("cause")
				counts[cause.AsString()] = point.Value
			}
		}
	}
	return counts
}

func TestHoldOffsAndLocksEndAfterTheClockStepsBack(t *testing.T) {
	t.Parallel()
	server := testserver.Miniredis(t)
	now := time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)
	step := func(d time.Duration) {
		now = now.Add(d)
		server.Mini.SetTime(now)
	}
	step(0)
	e := open(t, server.Client(t), Config{HoldOff: time.Second})
	step(time.Minute)
	early := takeTicket(t, e, "early")
	step(-time.Hour)
	mustPurge(t, e, "purged")
	lockTag(t, e, "locked")

	for _, c := range []struct {
		wait           time.Duration
		purged, locked bool
	}{{time.Second / 2, false, false}, {time.Second, true, false}, {lockFor, true, true}} {
		step(c.wait)
		if purged, locked := fills(t, e, "a", "purged"), fills(t, e, "b", "locked"); purged != c.purged || locked != c.locked {
			t.Errorf("after %v more, fills are stored under the purged tag: %v, under the locked one: %v", c.wait, purged, locked)
		}
	}
	if passes(t, e, early, "purged") {
		t.Error("a ticket from before the step and the purge was accepted")
	}
}

func TestPurgeLogKeepsUpWith6000TagsASecond(t *testing.T) {
	t.Parallel()
	client := testserver.Redis(t).Client(t)
	e := open(t, client, Config{HoldOff: 5 * time.Second, Timeout: time.Minute})
	purger := open(t, client, Config{Timeout: time.Minute})
	advance(t, e, time.Minute)
	var tickets []tagevict.Ticket
	// The seconds pass at once, but the purges' own time counts too.
	for second := range 20 {
		tickets = append(tickets, takeTicket(t, e, fmt.Sprint("page", second)))
		mustPurge(t, purger, names(fmt.Sprint("t", second, "-"), 6000)...)
		advance(t, e, time.Second)
		if second >= 4 && !passes(t, e, tickets[second-4], "unrelated") {
			t.Fatalf("a load of five seconds was refused after %d", second+1)
		}
		if second == 5 {
			if log, err := e.FullestPurgeLog(t.Context()); log.NearLimit() || log.HoldOff != 5*time.Second || err != nil {
				t.Errorf("with 36,000 tags the log is %+v, %v", log, err)
			}
		}
	}
	if log, err := e.FullestPurgeLog(t.Context()); !log.NearLimit() || log.Size > PurgeLogLimit+100 || err != nil {
		t.Errorf("with 120,000 tags the log is %+v, %v", log, err)
	}
}

func TestPurgeLogReachesBackOverTheHoldOff(t *testing.T) {
	t.Parallel()
	e := open(t, testserver.Redis(t).Client(t), Config{HoldOff: time.Hour, Timeout: time.Minute})
	advance(t, e, 2*time.Hour)
	before := fills(t, e, "page", "unrelated") // tells the log of the hold-off
	mustPurge(t, e, names("old", 1100)...)
	advance(t, e, time.Hour/2)
	mustPurge(t, e, names("new", 10)...)
	if !before || !fills(t, e, "page", "unrelated") {
		t.Error("an unrelated fill was refused")
	}
}

func TestPurgeLogShrinksAndStillRefusesWhatItForgot(t *testing.T) {
	t.Parallel()
	e := open(t, testserver.Redis(t).Client(t), Config{Timeout: time.Minute})
	ticket := takeTicket(t, e, "k")
	mustPurge(t, e, "first")
	mustPurge(t, e, names("t", 105_000)...)
	for _, c := range []struct {
		later        time.Duration
		rounds, most int
	}{{purgeLogReach, 250, 10_000}, {5 * time.Minute, 30, 1000}} {
		advance(t, e, c.later)
		// Every script adds members, so the log is never at rest on one of its limits.
		for range c.rounds {
			ok(t, e.Delete(t.Context(), names(nonce(), 10)...))
			mustPurge(t, e, names(nonce(), 10)...)
		}
		if log, err := e.FullestPurgeLog(t.Context()); log.Size > c.most || err != nil {
			t.Errorf("%v later the log is %+v, %v", c.later, log, err)
		}
	}
	if passes(t, e, ticket, "first") {
		t.Error("a ticket from before a forgotten purge was accepted")
	}
}

func TestLastPurges(t *testing.T) {
	t.Parallel()
	onSingleServers(t, func(t *testing.T, server *testserver.Server) {
		e := open(t, server.Client(t), Config{Namespace: testserver.Namespace(), Timeout: time.Minute})
		mustPurge(t, e, "starts the log")
		advance(t, e, time.Hour)
		before := time.Now().Add(-time.Second)
		mustPurge(t, e, "odd\x1f")
		times, err := e.LastPurges(t.Context(), "k", []string{"never", "odd\x1f"})
		if err != nil || !times[0].IsZero() || times[1].Before(before) || times[1].After(time.Now().Add(time.Second)) {
			t.Errorf("LastPurges() = %v, %v", times, err)
		}
	})
}

func TestClusterPurge(t *testing.T) {
	t.Parallel()
	server := testserver.Cluster(t)
	config := Config{ReadMode: ReadPlain, Timeout: time.Minute, HistoryBytes: -1}
	e := open(t, server.Client(t), config)
	count := func(work func()) map[string]int {
		total := map[string]int{}
		for _, node := range server.Nodes {
			node.Do(t, "CONFIG", "RESETSTAT")
		}
		work()
		for _, node := range server.Nodes {
			for command, calls := range commandCalls(t, node.Client(t)) {
				total[command] += calls
			}
		}
		return total
	}

	t.Run("publishes one notice, and looks only at the sets that exist", func(t *testing.T) {
		fill(t, e, "k", 3, "t")
		got := count(func() { mustPurge(t, e, append(names("absent", 15), "t")...) })
		if got["publish"] != 1 || got["srandmember"] > 3 || got["unlink"] < 3 {
			t.Errorf("the purge ran %v", got)
		}
	})
	t.Run("finds a set that the registry has lost", func(t *testing.T) {
		keys := fill(t, e, "k", 40, "t")
		for _, index := range e.Shards() {
			client := e.run.Client()
			ok(t, client.Do(t.Context(), client.B().Unlink().Key(e.shards[index].name.Registry()).Build()).Error())
		}
		if removed := mustPurge(t, e, append(names("absent", 15), "t")...); removed != len(keys) {
			t.Errorf("the purge removed %d of %d", removed, len(keys))
		}
	})
	t.Run("walks a large set on its own node only", func(t *testing.T) {
		one := open(t, server.Client(t), Config{Namespace: "one", Shards: 1, Timeout: time.Minute, HistoryBytes: -1})
		fill(t, one, "k", 600, "t")
		count(func() {
			for range 10 {
				_, err := one.SoftPurge(t.Context(), time.Hour, "t")
				ok(t, err)
			}
		})
		// A node that is asked in vain might as well be silent, and cost a timeout.
		for _, node := range server.Nodes {
			if moved := testserver.Info(t, node.Client(t), "errorstats")["errorstat_MOVED"]; moved != "" {
				t.Errorf("a node without the shard was asked: %s", moved)
			}
		}
	})
	t.Run("by a tool that has no record announces on a shard of every layout", func(t *testing.T) {
		few := Config{Namespace: "few", Shards: 1, Timeout: time.Minute, HistoryBytes: -1}
		service := open(t, server.Client(t), few)
		fill(t, service, "k", 1, "t")
		ok(t, service.Close())
		client := server.Client(t)
		testserver.Do(t, client, "DEL", service.space.Record())
		few.Shards, few.Attach = 0, true
		tool := open(t, client, few)
		head := func() string { return testserver.Do(t, client, "GET", service.shards[0].name.Head()).String() }
		for range 3 {
			before := head()
			if mustPurge(t, tool, "t"); head() == before {
				t.Fatal("a memory tier could not tell that it has missed the notice")
			}
		}
	})
	t.Run("of very many tags locks them as one", func(t *testing.T) {
		tags := names("t", bulkTags+1)
		keys := append(fill(t, e, "large", 4000, tags[7]), fill(t, e, "small", 5, tags[0], tags[bulkTags])...)
		noticed := make(chan string, 3*len(tags))
		stop, err := open(t, server.Client(t), config).Watch(tagevict.WatchRequest{Trust: func(time.Time) {}, Notify: func(n tagevict.Notice) {
			for _, tag := range n.Tags {
				noticed <- tag
			}
		}})
		ok(t, err)
		defer stop()

		var during tagevict.Ticket
		removed, err := e.PurgeWithProgress(t.Context(), func(int) {
			if during.Key == "" {
				if during = takeTicket(t, e, "during"); fills(t, e, "page", tags[0]) {
					t.Error("a fill was stored while the purge ran")
				}
			}
		}, tags...)
		if removed != len(keys) || err != nil {
			t.Errorf("Purge() = %d, %v; want %d", removed, err, len(keys))
		}
		if passes(t, e, during, tags[1]) || !fills(t, e, "page", tags[1]) {
			t.Error("the fence does not end with the purge")
		}
		if log, err := e.FullestPurgeLog(t.Context()); log.Size > 100 || err != nil {
			t.Errorf("the log is %+v, %v", log, err)
		}
		seen := map[string]bool{}
		testserver.Eventually(t, "another process has heard of every tag", func() bool {
			for len(noticed) > 0 {
				seen[<-noticed] = true
			}
			return len(seen) == len(tags)
		})
	})
}

// fills reports whether a load that begins now is stored.
func fills(t *testing.T, e *Engine, key string, tags ...string) bool {
	t.Helper()
	return passes(t, e, takeTicket(t, e, key), tags...)
}

func takeTicket(t *testing.T, e *Engine, key string) tagevict.Ticket {
	t.Helper()
	ticket, err := e.Ticket(t.Context(), key)
	ok(t, err)
	return ticket
}

func passes(t *testing.T, e *Engine, ticket tagevict.Ticket, tags ...string) bool {
	t.Helper()
	stored, err := e.SetFenced(t.Context(), ticket, nil, 0, tags...)
	ok(t, err)
	return stored
}
