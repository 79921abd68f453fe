package outbox_test

import (
	"errors"
	"fmt"
	"log/slog"
	"testing"
	"time"

	"github.com/redis/rueidis"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/testing/testserver"
	"github.com/tagevict/tagevict/purge"
	"github.com/tagevict/tagevict/purge/outbox"
	"github.com/tagevict/tagevict/tagset"
)

func (db *database) openStore(client rueidis.Client, options tagset.Options) *tagset.Store {
	db.t.Helper()
	options.Logger = slog.New(slog.DiscardHandler)
	store, err := tagset.New(db.t.Context(), client, options)
	db.must(err)
	db.t.Cleanup(func() { _ = store.Close() })
	return store
}

func (db *database) openCache(store *tagset.Store) *tagevict.Cache[int] {
	db.t.Helper()
	cache, err := tagevict.New[int](store, tagevict.Options{})
	db.must(err)
	db.t.Cleanup(func() { _ = cache.Close() })
	return cache
}

// fill stores the entries prefix1 to prefixN, each tagged with its key, and returns a
// function that counts those that are left.
func (db *database) fill(store *tagset.Store, prefix string, n int) (left func() int) {
	keys, entries := make([]string, n), make([]tagevict.Entry, n)
	for i := range n {
		keys[i] = fmt.Sprint(prefix, i+1)
		entries[i] = tagevict.Entry{Key: keys[i], Tags: keys[i : i+1]}
	}
	db.must(store.SetMany(db.t.Context(), entries))
	return func() int {
		values, err := store.GetMany(db.t.Context(), keys...)
		db.must(err)
		return len(values)
	}
}

func TestRelaysShareTheOutboxOnlyWithinANamespace(t *testing.T) {
	t.Parallel()
	for name, target := range map[string]func(*database, *tagset.Store) purge.Target{
		"store": func(_ *database, s *tagset.Store) purge.Target { return s },
		"cache": func(db *database, s *tagset.Store) purge.Target { return db.openCache(s) },
		"purger": func(db *database, s *tagset.Store) purge.Target {
			return db.inStages(purge.Route{Name: "redis", Target: s}).Target
		},
	} {
		t.Run(name, func(t *testing.T) {
			db := newDatabase(t, "", outbox.Rules{})
			client := testserver.Miniredis(t).Client(t)
			relay := func(namespace string) *outbox.Relay {
				return db.startRelay(outbox.Options{Target: target(db, db.openStore(client, tagset.Options{Namespace: namespace}))})
			}
			db.drain(relay("shop"))
			db.drain(relay("shop"))
			if err := relay("search").Drain(t.Context()); !errors.Is(err, outbox.ErrOtherTarget) {
				t.Errorf("got %v", err)
			}
		})
	}
}

func TestThePrimaryIsPurgedWhileAReplicaIsDown(t *testing.T) {
	db := newDatabase(t, splitItems, itemRules)
	primary := testserver.Redis(t).Nodes[0]
	store := db.openStore(primary.Client(t), tagset.Options{WaitReplicas: 1, Timeout: 2 * time.Second})
	const n = 5000
	plain := db.openStore(primary.Client(t), tagset.Options{})
	left := db.fill(plain, "bulk:", n)
	later := &recorder{}
	relay := db.startRelay(db.inStages(purge.Route{Target: store}, purge.Route{Target: later}))
	db.exec(addRows(n))
	testserver.Eventually(t, "the primary and the next stage are purged", func() bool {
		return len(db.texts("select '' from tagevict.outbox union all select '' from tagevict.queue where stage = 1 limit 1")) == 0
	})
	if got := db.status(); left() > 0 || later.count("bulk:1") == 0 || got.Backlog != n {
		t.Errorf("%d entries are left, and the status is %+v", left(), got)
	}
	testserver.Eventually(t, "the relay says what is missing", func() bool { return relay.Err() != nil })

	// A clear does not wait behind the tags that lack their confirmation.
	left = db.fill(plain, "other:", 1)
	db.exec("drop table part1")
	testserver.Eventually(t, "the primary is cleared", func() bool { return left() == 0 })

	testserver.Redis(t).Nodes[0].Follow(t, primary)
	db.drain(relay)
	testserver.Eventually(t, "the relay has recovered", func() bool { return relay.Err() == nil })
}
