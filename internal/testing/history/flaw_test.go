//go:build unix

package history_test

import (
	"context"
	"crypto/rand"
	"slices"
	"time"

	"github.com/tagevict/tagevict/internal/store"
)

// The flaws of the controls. The first two are options, and the others need a Cache.
const (
	noVerifying = "unverified"
	noRollback  = "kept"
	noFence     = "unfenced"
	noHold      = "unheld"
	noWindowEnd = "lingering"
	noTierWait  = "hasty"
	noTierLease = "trusting"
)

// withFlaw returns a store that lacks the guard that flaw names.
func withFlaw(s store.Store, flaw string) store.Store {
	switch b := s.Backend(); flaw {
	case noFence:
		return flawed{unfenced{b}}
	case noHold:
		return flawed{unheld{b}}
	case noWindowEnd:
		return flawed{lingering{b}}
	case noTierWait:
		return flawed{hasty{b}}
	case noTierLease:
		return flawed{trusting{b}}
	}
	return s
}

type flawed struct{ backend store.Backend }

func (f flawed) Backend() store.Backend { return f.backend }

// unfenced takes the ticket of a fill only when the value has been loaded.
type unfenced struct{ store.Backend }

func (b unfenced) Write(ctx context.Context, entries []store.Entry) ([]store.Verdict, error) {
	entries = slices.Clone(entries)
	for i, e := range entries {
		if found, err := b.Lookup(ctx, store.Query{Keys: []string{e.Key}, Tickets: true}); e.Fill && err == nil && found[0].Err == nil {
			entries[i].Ticket = found[0].Ticket
		}
	}
	return b.Backend.Write(ctx, entries)
}

// unheld accepts an entry that is built from others while a purge is on its way round.
type unheld struct{ store.Backend }

func (b unheld) Write(ctx context.Context, entries []store.Entry) ([]store.Verdict, error) {
	entries = slices.Clone(entries)
	for i := range entries {
		entries[i].Ticket.Moment.Hold = 0
	}
	return b.Backend.Write(ctx, entries)
}

// lingering has soft purges that keep entries for too long.
type lingering struct{ store.Backend }

func (b lingering) Invalidate(ctx context.Context, change store.Change) (int, error) {
	if change.Soft > 0 {
		change.Soft = time.Hour
	}
	return b.Backend.Invalidate(ctx, change)
}

// hasty has purges that return once they have reached Redis and their own process's
// tiers, without waiting for any other's.
type hasty struct{ store.Backend }

func (b hasty) Invalidate(ctx context.Context, change store.Change) (int, error) {
	if len(change.Tags) == 0 {
		return b.Backend.Invalidate(ctx, change)
	}
	marker, done := rand.Text(), make(chan error, 4)
	change.Tags = append(slices.Clone(change.Tags), marker)
	stop, err := b.Watch(store.Watcher{Local: true, Notify: func(n store.Notice) {
		if slices.Contains(n.Tags, marker) {
			done <- nil
		}
	}})
	if err != nil {
		return 0, err
	}
	defer stop()
	go func() {
		_, err := b.Backend.Invalidate(ctx, change)
		done <- err
	}()
	return 0, <-done
}

// trusting has a tier that serves without a lease, and never hears that notices were lost.
type trusting struct{ store.Backend }

func (b trusting) Watch(w store.Watcher) (stop func(), err error) {
	w.Trust(time.Now().Add(time.Hour))
	return b.Backend.Watch(store.Watcher{Trust: func(time.Time) {}, Notify: func(n store.Notice) {
		if !n.All {
			w.Notify(n)
		}
	}})
}
