package doctor

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/redis/rueidis"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/cmd/tagctl/internal/operator"
	"github.com/tagevict/tagevict/internal/redis/engine"
	"github.com/tagevict/tagevict/internal/redis/index"
	"github.com/tagevict/tagevict/internal/redis/keyname"
	"github.com/tagevict/tagevict/internal/store"
	"github.com/tagevict/tagevict/internal/testing/testserver"
	"github.com/tagevict/tagevict/purge"
	"github.com/tagevict/tagevict/tagset"
)

var quiet = slog.New(slog.DiscardHandler)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// fill writes n entries with the tags "all" and "other" to the namespace "shop",
// then purges the given tags.
func fill(t *testing.T, client rueidis.Client, n int, purged ...string) {
	t.Helper()
	store, err := tagset.New(t.Context(), client, tagset.Options{Namespace: "shop", Timeout: time.Minute, Logger: quiet})
	must(t, err)
	defer store.Close()
	entries := make([]tagevict.Entry, n)
	for i := range entries {
		entries[i] = tagevict.Entry{Key: strconv.Itoa(i), Tags: []string{"all", "other"}}
	}
	must(t, store.SetMany(t.Context(), entries))
	_, err = store.Purge(t.Context(), purged...)
	must(t, err)
}

type report []Finding

func examine(t *testing.T, client rueidis.Client) report {
	t.Helper()
	return examineWithin(t, client, time.Minute)
}

func examineWithin(t *testing.T, client rueidis.Client, timeout time.Duration) report {
	t.Helper()
	ns := operator.New(client, "test", store.Options{Namespace: "shop", Timeout: timeout, ReadOnly: true, Logger: quiet})
	defer ns.Close()
	findings, err := Examine(t.Context(), ns, func(int) {})
	must(t, err)
	for _, f := range findings {
		if f.Message == "" || f.Status != OK && f.Remedy == "" {
			t.Errorf("a finding lacks its message or remedy: %+v", f)
		}
	}
	return findings
}

func (r report) has(check string, status Status, text string) bool {
	for _, f := range r {
		if f.Check == check && f.Status == status && strings.Contains(f.Message, text) {
			return true
		}
	}
	return false
}

func (r report) want(t *testing.T, check string, status Status, text string) {
	t.Helper()
	if !r.has(check, status, text) {
		t.Errorf("no finding of %s is %s and says %q in:\n%s", check, status, text, strings.ReplaceAll(fmt.Sprint(r), "} {", "\n"))
	}
}

func TestEmptyServerIsHealthy(t *testing.T) {
	t.Parallel()
	if findings := examine(t, testserver.Redis(t).Client(t)); Worst(findings) != OK {
		t.Errorf("%+v", findings)
	}
}

func TestWritesNothing(t *testing.T) {
	t.Parallel()
	server := testserver.Redis(t)
	client := server.Client(t)
	fill(t, client, 200, "all")
	fill(t, client, 10)
	publish(t, server, "", 1, 1)
	testserver.Do(t, client, "DEL", keyname.TagSets("shop").Shard(0).Key(keyname.Sets, "all"))
	testserver.Do(t, client, "CONFIG", "SET", "maxmemory-policy", "allkeys-lru")
	testserver.Do(t, client, "CONFIG", "RESETSTAT")

	examine(t, client).want(t, "orphans", Warning, "10 of 10 entries")
	calls := testserver.Info(t, client, "commandstats")
	writing, err := testserver.Do(t, client, "ACL", "CAT", "write").AsStrSlice()
	must(t, err)
	for _, command := range append(writing, "publish") {
		if stat := calls["cmdstat_"+command]; stat != "" {
			t.Errorf("%s: %s", command, stat)
		}
	}
}

func TestWhatMayNotBeReadIsUnknown(t *testing.T) {
	t.Parallel()
	server := testserver.Redis(t)
	admin := server.Client(t)
	fill(t, admin, 3)
	publish(t, server, "", 0, 1)
	as := func(rule ...string) report {
		testserver.Do(t, admin, append([]string{"ACL", "SETUSER", "u", "reset", "on", ">secret", "~*", "&*", "+@all"}, rule...)...)
		option := server.Option
		option.Username, option.Password = "u", "secret"
		return examine(t, testserver.Connect(t, option))
	}

	findings := as("-config", "-acl", "resetkeys", "~te:*")
	findings.want(t, "server", OK, "one primary")
	findings.want(t, "acl", OK, "has the rights")
	findings.want(t, "orphans", OK, "0 of 3")
	findings.want(t, "stream", Unknown, "denied")
	if Worst(findings) != Unknown {
		t.Errorf("what is unknown counts as %s", Worst(findings))
	}

	findings = as("-scan")
	for _, check := range []string{"dead-members", "orphans", "largest-tags", "balance", "stream"} {
		findings.want(t, check, Unknown, "scan")
	}

	findings = as("resetkeys", "~te:other:*")
	findings.want(t, "acl", Danger, "lacks")
	findings.want(t, "format", Unknown, "denied")

	findings = as("-info")
	findings.want(t, "server", OK, "one primary")
	findings.want(t, "acl", Danger, "lacks 1 right")
	findings.want(t, "memory", Unknown, "info")
}

func TestUnfitServersAreADanger(t *testing.T) {
	t.Parallel()
	examine(t, testserver.Redis(t, "--rename-command", "PEXPIRETIME", "").Client(t)).want(t, "server", Danger, "need Redis 7.0")

	pair := testserver.Replicated(t, 1)
	examine(t, pair.Nodes[1].Client(t)).want(t, "server", Danger, "it is a replica")
	examine(t, pair.Client(t)).want(t, "server", OK, "one primary and 1 replica")

	old := exam{nodes: []*node{{product: "redis", version: "6.2.14"}}}
	must(t, old.server(t.Context()))
	report(old.findings).want(t, "", Danger, "redis 6.2.14 is too old")
}

func TestReplicasWithoutMinReplicasToWriteAreAWarning(t *testing.T) {
	t.Parallel()
	pair := testserver.Replicated(t, 1)
	examine(t, pair.Client(t)).want(t, "replication", Warning, "min-replicas-to-write is off")
	pair.Nodes[0].Do(t, "CONFIG", "SET", "min-replicas-to-write", "1")
	examine(t, pair.Client(t)).want(t, "replication", OK, "stops serving")
}

func TestServerThatStopsAnsweringIsADanger(t *testing.T) {
	t.Parallel()
	server := testserver.Redis(t)
	client := server.Client(t)
	server.Nodes[0].Kill()
	examine(t, client).want(t, "server", Danger, "unavailable")

	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	if _, err := Examine(ctx, operator.New(client, "test", store.Options{Namespace: "shop", Timeout: time.Second}), func(int) {}); !errors.Is(err, context.Canceled) {
		t.Errorf("an interrupted examination gave %v", err)
	}
}

func TestFullServerIsAWarningUnlessItEvicts(t *testing.T) {
	t.Parallel()
	client := testserver.Redis(t, "--maxmemory", "64mb").Client(t)
	examine(t, client).want(t, "memory", OK, "of 64.0 MiB")
	testserver.Do(t, client, "CONFIG", "SET", "maxmemory", "1")
	examine(t, client).want(t, "memory", Warning, "writes are refused")
	testserver.Do(t, client, "CONFIG", "SET", "maxmemory-policy", "volatile-lru")
	examine(t, client).want(t, "memory", OK, "in use")
}

func TestDeadMembersBeyondTheBoundAreAWarning(t *testing.T) {
	t.Parallel()
	client := testserver.Redis(t).Client(t)
	fill(t, client, 300)
	examine(t, client).want(t, "dead-members", OK, "0 of 600 memberships dead (0%)")
	for i := range 270 {
		testserver.Do(t, client, "DEL", keyname.TagSets("shop").Shard(0).Key(keyname.Entries, strconv.Itoa(i)))
	}
	findings := examine(t, client)
	findings.want(t, "dead-members", Warning, "540 of 600 memberships dead (90%)")
	findings.want(t, "largest-tags", OK, "all (30), other (30)")
}

func TestHugeTagIsAWarning(t *testing.T) {
	t.Parallel()
	for entries, status := range map[int]Status{99_999: OK, 100_000: Warning} {
		x := exam{survey: func() (index.Stats, error) {
			return index.Stats{Largest: []index.Tag{{Name: "a", Live: entries}}}, nil
		}}
		must(t, x.largestTags(t.Context()))
		report(x.findings).want(t, "", status, fmt.Sprintf("a (%d)", entries))
	}
}

// publish makes that many groups on a stream, and then adds events that nobody
// consumes.
func publish(t *testing.T, server *testserver.Server, name string, groups, events int) {
	t.Helper()
	// On a single connection, a closed consumer's last step cannot arrive after
	// the events and take them.
	option := server.Option
	option.PipelineMultiplex = -1
	stream, err := purge.NewStream(testserver.Connect(t, option), purge.StreamOptions{Name: name, Timeout: time.Minute, Logger: quiet})
	must(t, err)
	for i := range groups {
		subscription, err := stream.Subscribe(t.Context(), purge.SubscribeOptions{
			Group:   fmt.Sprint("g", i),
			OnEvent: func(context.Context, purge.Event) error { return nil },
			OnGap:   func(context.Context, purge.Gap) error { return nil },
		})
		must(t, err)
		testserver.Eventually(t, "the new group has handled its gap", func() bool {
			all, err := stream.Groups(t.Context())
			return err == nil && len(all) == i+1 && !all[0].Gap && !all[i].Gap
		})
		must(t, subscription.Close())
	}
	batch := make([]purge.Event, events)
	for i := range batch {
		batch[i] = purge.Event{Type: "product", ID: strconv.Itoa(i)}
	}
	must(t, stream.Publish(t.Context(), batch...))
}

func TestEachGroupsLag(t *testing.T) {
	t.Parallel()
	server := testserver.Redis(t)
	client := server.Client(t)
	publish(t, server, "", 2, 3)
	publish(t, server, "busy", 1, farBehind)
	publish(t, server, "unread", 0, 1)
	publish(t, server, "evicted", 1, 1)
	testserver.Do(t, client, "DEL", keyname.EventStream("evicted").Events())

	findings := examine(t, client)
	findings.want(t, "stream", OK, "group g0 of stream default: lag 3, 0 pending")
	findings.want(t, "stream", OK, "group g1 of stream default: lag 3, 0 pending")
	findings.want(t, "stream", Warning, "group g0 of stream busy: lag 1000")
	findings.want(t, "stream", Warning, "stream unread has no consumer group")
	findings.want(t, "stream", Danger, "group g0 of stream evicted")
}

func TestPurgeLogNearItsLimitIsAWarning(t *testing.T) {
	t.Parallel()
	client := testserver.Redis(t).Client(t)
	fill(t, client, 1, "all")
	examine(t, client).want(t, "purge-log", OK, "of at most 100000")
	tags := make([]string, engine.PurgeLogLimit*3/4)
	for i := range tags {
		tags[i] = strconv.Itoa(i)
	}
	fill(t, client, 1, tags...)
	examine(t, client).want(t, "purge-log", Warning, "a load is not cached")
}
