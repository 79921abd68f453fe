package main

import (
	"regexp"
	"strings"
	"syscall"
	"testing"

	"github.com/tagevict/tagevict/internal/redis/keyname"
	"github.com/tagevict/tagevict/internal/testing/testserver"
	"github.com/tagevict/tagevict/purge"
	"github.com/tagevict/tagevict/tagset"
)

func TestWatchShowsEventsAndPurges(t *testing.T) {
	t.Parallel()
	for _, kind := range serverKinds {
		t.Run(kind.name, func(t *testing.T) {
			t.Parallel()
			server, entity := kind.shared(t), testserver.Namespace()
			client, cache := server.Client(t), newServiceCache(t, server, "p:1")
			stream, _ := purge.NewStream(client, purge.StreamOptions{Name: entity})
			pubsub, _ := purge.NewPubSub(client, purge.PubSubOptions{})
			ctx, actor := t.Context(), (&app{getenv: func(string) string { return "" }}).actor()
			_, _ = stream.Purge(ctx, entity+":earlier")
			text := startDaemon(t, cache.command("watch", entity, "--stream-name", entity))
			lines := startDaemon(t, cache.command("watch", entity, "--stream-name", entity, "--json"))
			text.await(&text.stderr, "watching")
			lines.await(&lines.stderr, "watching")

			var want []string
			sees := func(line, object string) {
				t.Helper()
				text.await(&text.stdout, line)
				lines.await(&lines.stdout, object)
				want = append(want, line)
			}
			_ = pubsub.Publish(ctx, purge.Event{Type: "unwatched", ID: "1"}, purge.Event{Type: entity, ID: "1", Reason: "a\x1b[2Jb"})
			sees("event      pubsub "+entity+`:1 (a\x1b[2Jb)`, `"kind":"event","transport":"pubsub","type":"`+entity+`","id":"1"`)
			_ = stream.Publish(ctx, purge.Event{Type: "unwatched", ID: "1"}, purge.Event{Type: entity, ID: "2", Tags: []string{"x", "\xff"}})
			sees("event      stream "+entity+` 2 -> x "\xff"`, `"tags":["x","base64:/w=="]}`)
			testserver.Do(t, client, "PUBLISH", keyname.EventChannel(entity), "[]")
			sees(`malformed  pubsub "[]": read event: line 1, column 1: the JSON must be an object, got an array`, `"kind":"malformed"`)
			cache.fill()
			cache.run("purge", "p:1", "--reason", "sale")
			sees("purge      "+cache.namespace+" p:1, 1 entry, by "+actor+" (sale)",
				`"deleted":1,"counted":true,"finished":true,"by":"`+actor+`","kind":"purge","namespace":"`+cache.namespace+`","reason":"sale","tags":["p:1"]}`)
			cache.run("delete", "k")
			sees("delete     "+cache.namespace+" k, 0 entries, by "+actor, `"keys":["k"],"deleted":0`)

			if status := text.stop(syscall.SIGINT); status != statusDone {
				t.Errorf("exit status %d after Ctrl-C", status)
			}
			got := regexp.MustCompile(`(?m)^[0-9:.]{12}  `).ReplaceAllString(text.stdout.String(), "")
			// After a stall, a purge's notice is shown before its record.
			got = strings.ReplaceAll(got, "purge      "+cache.namespace+" p:1\n", "")
			if got != strings.Join(want, "\n")+"\n" {
				t.Errorf("got\n%swant\n%s", got, strings.Join(want, "\n"))
			}
			_, _ = cache.store.Clear(ctx)
			lines.await(&lines.stdout, `"kind":"clear"`)
		})
	}
}

func TestWatchShowsWhatItCanWithoutPatternsOrStreams(t *testing.T) {
	t.Parallel()
	server := testserver.Redis(t, "--rename-command", "PSUBSCRIBE", "", "--rename-command", "XREVRANGE", "")
	c := newCLI(t, server.Addr)
	all, named := startDaemon(t, c.command("watch")), startDaemon(t, c.command("watch", "product"))
	all.await(&all.stderr, "only if you name their types")
	all.await(&all.stderr, "the stream's events are not shown")
	named.await(&named.stderr, "watching")
	c.run("publish", "product", "1", "--soft", "1m")
	named.await(&named.stdout, "pubsub product:1 softly until")

	// A store that keeps no history is seen by its notices.
	store, err := tagset.New(t.Context(), server.Client(t), tagset.Options{Namespace: c.namespace, HistoryBytes: -1})
	if err != nil {
		t.Fatal(err)
	}
	defer store.Close()
	_, _ = store.Purge(t.Context(), "unrecorded")
	all.await(&all.stdout, c.namespace+" unrecorded\n")
}

func TestWatchWritesNothingAndSurvivesARestart(t *testing.T) {
	t.Parallel()
	server := testserver.Redis(t)
	c := newCLI(t, server.Addr)
	watch := startDaemon(t, c.command("watch"))
	watch.await(&watch.stderr, "watching")
	server.Nodes[0].Restart(t)
	watch.await(&watch.stderr, "connected again")
	if n, _ := testserver.Do(t, server.Client(t), "DBSIZE").AsInt64(); n != 0 {
		t.Errorf("watch left %d keys", n)
	}
	c.run("publish", "product", "1")
	c.run("publish", "product", "2", "--stream")
	watch.await(&watch.stdout, "pubsub product:1")
	watch.await(&watch.stdout, "stream product:2")
}
