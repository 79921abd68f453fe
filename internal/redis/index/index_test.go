package index_test

import (
	"errors"
	"fmt"
	"slices"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/redis/engine"
	"github.com/tagevict/tagevict/internal/redis/index"
	"github.com/tagevict/tagevict/internal/redis/keyname"
	"github.com/tagevict/tagevict/internal/store"
	"github.com/tagevict/tagevict/internal/testing/testserver"
)

func TestSurveyAndPruneAgree(t *testing.T) {
	testserver.Each(t, func(t *testing.T, server *testserver.Server) {
		if server.Mini != nil {
			server.Mini.ClockTTL(false)
		}
		ctx, client := t.Context(), server.Client(t)
		e, err := engine.Open(ctx, client, engine.Config{Kind: engine.TagSets, Options: store.Options{ReadMode: store.ReadPlain}})
		if err != nil {
			t.Fatal(err)
		}
		defer e.Close()

		// 1,500 entries, of which the last 300 are deleted and one loses a set.
		var entries []tagevict.Entry
		var deleted []string
		for i := range 1500 {
			key := fmt.Sprint("k", i)
			entries = append(entries, tagevict.Entry{Key: key, Value: []byte("abc"), Tags: []string{"all", fmt.Sprint("hundred", i/100)}})
			if i >= 1200 {
				deleted = append(deleted, key)
			}
		}
		entries[0].Tags = []string{"all", "lost"}
		if err := errors.Join(e.Client().SetMany(ctx, entries), e.Client().Delete(ctx, deleted...)); err != nil {
			t.Fatal(err)
		}
		shard := e.Index().Space.Shard(e.Status().Layout.ShardOf("k0"))
		testserver.Do(t, client, "DEL", shard.Key(keyname.Sets, "lost"))

		survey := func(want index.Stats) {
			t.Helper()
			got, err := e.Index().Survey(ctx, func(int) {})
			if slices.ContainsFunc(e.Status().Live, func(shard int) bool { return got.PerShard[shard] == 0 }) {
				t.Errorf("entries on each shard: %v", got.PerShard)
			}
			want.StoredBytes, want.PerShard, got.Largest = want.ValueBytes, got.PerShard, got.Largest[:2]
			if diff := cmp.Diff(want, got); diff != "" || err != nil {
				t.Errorf("Survey: %v (-want +got):\n%s", err, diff)
			}
		}
		survey(index.Stats{
			Entries: 1200, ValueBytes: 3600, Orphans: 1, Tags: 13, Members: 2999, DeadMembers: 600,
			Largest: []index.Tag{{Name: "all", Live: 1200, Members: 1500}, {Name: "hundred1", Live: 100, Members: 100}},
		})

		testserver.Do(t, client, "DEL", shard.Registry())
		pruned, err := e.Index().Prune(ctx, func(int) {})
		if err != nil || pruned.Orphans != 1 || pruned.Members != 601 || pruned.Tags < 3 {
			t.Errorf("Prune() = %+v, %v", pruned, err)
		}
		survey(index.Stats{
			Entries: 1199, ValueBytes: 3597, Tags: 13, Members: 2398,
			Largest: []index.Tag{{Name: "all", Live: 1199, Members: 1199}, {Name: "hundred1", Live: 100, Members: 100}},
		})
	})
}
