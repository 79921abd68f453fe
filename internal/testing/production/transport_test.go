package production

import (
	"context"
	"errors"
	"sync"
	"testing"
	"time"

	"github.com/tagevict/tagevict"
	contract "github.com/tagevict/tagevict/internal/store"
	"github.com/tagevict/tagevict/internal/testing/testserver"
	"github.com/tagevict/tagevict/tagset"
)

func TestStoresWorkOverTLS(t *testing.T) {
	t.Parallel()
	worksOn(t, testserver.TLS(t).Server)
}

func TestStoresWorkOverAUnixSocket(t *testing.T) {
	t.Parallel()
	worksOn(t, testserver.Unix(t))
}

// worksOn covers both kinds of connection: the shared one, and the dedicated
// one on which a memory tier hears of another process's purge.
func worksOn(t *testing.T, server *testserver.Server) {
	eachKind(t, func(t *testing.T, k kind) {
		options := tagset.Options{Namespace: testserver.Namespace()}
		s := k.open(t, server.Client(t), options)
		must(t, cycle(s))

		heard := make(chan struct{}, 1)
		stop, err := k.open(t, server.Client(t), options).Backend().Watch(contract.Watcher{
			Trust: func(time.Time) {},
			Notify: func(n contract.Notice) {
				if len(n.Tags) == 1 && n.Tags[0] == "news" && len(heard) == 0 {
					heard <- struct{}{}
				}
			},
		})
		must(t, err)
		defer stop()
		testserver.Eventually(t, "the other store hears of a purge", func() bool {
			mustPurge(t, s, "news")
			return len(heard) > 0
		})
	})
}

// everyCall returns each call of a store that talks to the server.
func everyCall(s store, ticket tagevict.Ticket) map[string]func() error {
	calls := invalidations(s)
	calls["Set"] = func() error { return s.Set(background, "k", nil, 0, "t") }
	calls["SetMany"] = func() error { return s.SetMany(background, entries(names("k", 3))) }
	calls["SetFenced"] = func() error { _, err := s.SetFenced(background, ticket, nil, 0, "t"); return err }
	calls["Ticket"] = func() error { _, err := s.Ticket(background, "k"); return err }
	calls["Get"] = func() error { _, _, err := s.Get(background, "k"); return err }
	calls["GetMany"] = func() error { _, err := s.GetMany(background, "k", "l"); return err }
	if sets, ok := s.(*tagset.Store); ok {
		calls["Keys"] = func() error { _, err := collect(sets.Keys(background, "t")); return err }
	}
	return calls
}

func collect(seq func(func(string, error) bool)) (items []string, err error) {
	for item, err := range seq {
		if err != nil {
			return items, err
		}
		items = append(items, item)
	}
	return items, nil
}

// The client's keep-alive is off, or it would end these calls in the store's
// place. One store has the default options, so this takes a default timeout.
func TestNoCallHangsOnASilentServer(t *testing.T) {
	t.Parallel()
	server, proxy := testserver.Redis(t).Proxied(t)
	server.Option.Dialer.KeepAlive, server.Option.ConnWriteTimeout = time.Hour, time.Hour
	client := server.Client(t)
	sets, err := tagset.New(background, client, tagset.Options{Logger: quiet})
	must(t, err)
	defer sets.Close()
	stores := map[string]store{
		"default options": sets,
		"lazy":            lazy.open(t, client, tagset.Options{Timeout: time.Second}),
		"WaitReplicas":    tagSets.open(t, client, tagset.Options{Timeout: time.Second, WaitReplicas: 1}),
	}
	calls := map[string]func() error{
		"New": func() error { _, err := tagSets.tryOpen(client, tagset.Options{Timeout: time.Second}); return err },
	}
	for label, s := range stores {
		var ticket tagevict.Ticket
		succeeds(t, "a ticket is issued", func() (err error) { ticket, err = s.Ticket(background, "k"); return err })
		for name, call := range everyCall(s, ticket) {
			calls[label+": "+name] = call
		}
	}

	proxy.Stall()
	limit, cancel := context.WithTimeout(background, 40*time.Second)
	defer cancel()
	context.AfterFunc(limit, proxy.Heal) // ends the calls that do hang
	var wg sync.WaitGroup
	for name, call := range calls {
		wg.Go(func() {
			if err := call(); limit.Err() != nil || !errors.Is(err, tagevict.ErrUnavailable) {
				t.Errorf("%s: hung %v, error %v", name, limit.Err() != nil, err)
			}
		})
	}
	wg.Wait()
	if !t.Failed() {
		proxy.Heal()
		succeeds(t, "calls work again", func() error { _, err := sets.Purge(background, "t"); return err })
	}
}
