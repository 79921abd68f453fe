package watch

import (
	"context"
	"slices"
	"testing"
	"time"
)

func TestEachShardsNoticeOfAPurgeIsShownOnceAndEveryEventIs(t *testing.T) {
	start := time.Now().Add(time.Hour) // so that no tick forgets a purge
	w := &watcher{sightings: make(chan Sighting, backlog)}
	for _, s := range []Sighting{
		{Text: "purge", Time: start, Namespace: "shop", Tags: []string{"a"}},
		{Text: "its echo", Time: start.Add(echo - 1), Namespace: "shop", Tags: []string{"a"}},
		{Text: "another tag", Time: start, Namespace: "shop", Tags: []string{"b"}},
		{Text: "event", Time: start, Tags: []string{"a"}},
		{Text: "event", Time: start, Tags: []string{"a"}},
		{Text: "purged again", Time: start.Add(echo), Namespace: "shop", Tags: []string{"a"}},
		{},
	} {
		w.sightings <- s
	}
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	var got []string
	w.Show = func(s Sighting) error {
		if s.Text == "" {
			cancel()
		} else {
			got = append(got, s.Text)
		}
		return nil
	}
	if err := w.show(ctx); err != nil || !slices.Equal(got, []string{"purge", "another tag", "event", "event", "purged again"}) {
		t.Errorf("showed %q, %v", got, err)
	}
}
