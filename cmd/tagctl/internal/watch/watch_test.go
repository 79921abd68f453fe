package watch

import (
	"context"
	"fmt"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/tagevict/tagevict/internal/redis/purgehistory"
)

func TestEachPurgeIsShownOnceAndEveryEventIs(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var got []string
		w := &watcher{items: make(chan Item, backlog)}
		w.Show = func(s Item) error {
			got = append(got, fmt.Sprint(s.Text, s.Tags))
			return nil
		}
		ctx, cancel := context.WithCancel(t.Context())
		done := make(chan error)
		go func() { done <- w.show(ctx) }()

		notice := func(text string, tags ...string) {
			w.items <- Item{Text: text, Time: time.Now(), Kind: Purge, Namespace: "shop", Tags: tags}
		}
		record := func(omitted int, tags ...string) {
			r := purgehistory.Record{Change: purgehistory.Change{Kind: purgehistory.Purge, Names: tags}, Omitted: omitted}
			w.items <- Item{Text: "record", Time: time.Now(), Kind: Purge, Namespace: "shop", Tags: tags, Record: &r}
		}
		notice("unrecorded", "a")
		notice("two purges in one step", "b", "c")
		for range 2 {
			w.items <- Item{Text: "event", Time: time.Now(), Kind: Event, Tags: []string{"a"}}
		}
		time.Sleep(recordWait / 2)
		notice("another shard's", "a")
		record(0, "b")
		record(0, "b")
		time.Sleep(recordWait / 2)
		notice("again", "a")
		time.Sleep(3 * recordWait)
		notice("part of a bulk purge", "y")
		record(1, "x")
		time.Sleep(3 * recordWait)
		notice("just before Ctrl-C", "z")
		synctest.Wait()
		cancel()

		want := []string{
			"event[a]", "event[a]", "record[b]", "record[b]", "unrecorded[a]", "two purges in one step[c]",
			"again[a]", "record[x]", "just before Ctrl-C[z]",
		}
		if err := <-done; err != nil || !slices.Equal(got, want) {
			t.Errorf("showed %q, %v", got, err)
		}
	})
}
