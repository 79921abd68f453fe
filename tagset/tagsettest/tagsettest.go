// Package tagsettest gives a test a tag-set store that needs no Redis, and checks
// an application's tags on it.
package tagsettest

import (
	"context"
	"sync"
	"testing"
	"time"

	"github.com/alicebob/miniredis/v2"
	"github.com/redis/rueidis"

	"github.com/tagevict/tagevict/tagset"
)

// Store is a [tagset.Store] on a miniredis of its own, whose clock stands still
// until [Store.Advance] moves it.
type Store struct {
	*tagset.Store

	server *miniredis.Miniredis
	client rueidis.Client

	mu  sync.Mutex
	now time.Time
}

// New starts a store, and stops it when the test ends.
func New(t testing.TB, options tagset.Options) *Store {
	t.Helper()
	s := &Store{server: miniredis.RunT(t), now: time.Now()}
	s.server.SetTime(s.now)

	var err error
	s.client, err = rueidis.NewClient(rueidis.ClientOption{
		InitAddress: []string{s.server.Addr()}, DisableCache: true, ForceSingleClient: true,
	})
	if err != nil {
		t.Fatalf("tagsettest: connect to miniredis: %v", err)
	}
	t.Cleanup(s.client.Close)

	if s.Store, err = tagset.New(context.Background(), s.client, options); err != nil {
		t.Fatalf("tagsettest: %v", err)
	}
	t.Cleanup(func() { _ = s.Close() })
	return s
}

// Advance moves the server's clock forward, which expires entries, leases and the
// windows of soft purges. The memory tiers of the store's caches follow it.
func (s *Store) Advance(d time.Duration) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.now = s.now.Add(d)
	s.server.SetTime(s.now)
	s.server.FastForward(d)
	s.Backend().Reset()
}

// SetDown switches an outage on or off. While it lasts, every call of the store
// fails at once with an error that matches tagevict.ErrUnavailable, and memory
// tiers serve nothing. The entries are kept, and caches use them again as soon as
// it is over.
func (s *Store) SetDown(down bool) {
	reply := ""
	if down {
		// Of the errors that mean an outage, this is one that no one retries.
		reply = "MISCONF tagsettest has switched the server off"
	}
	s.server.SetError(reply)
	s.Backend().Reset()
}

// Client returns the store's client, for opening other stores on the same
// server.
func (s *Store) Client() rueidis.Client { return s.client }
