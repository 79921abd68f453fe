// Package kvstore is the lazy store over a kv.Backend, which is atomic for one
// key at a time only. It keeps three kinds of key:
//
//   - A row for each key, with its entry, its lease and a random guard that
//     a Set or Delete replaces.
//   - A marker for each tag, with a random stamp. An entry carries its tags'
//     stamps and is valid while they all still match. Every entry also carries
//     the empty tag, which Clear purges.
//   - One bounded log of recent purges and of those under way. A ticket is a
//     position in it.
//
// A purge (1) locks its tags in the log, (2) deletes their markers, and
// (3) unlocks the tags and logs the time. A Set or Delete is a purge of the key's
// tag, whose step 2 also replaces the row. A fenced write (a) reads or creates its
// markers and its guard, (b) checks its ticket against the log, and (c) swaps its
// entry in if the guard is still the same.
//
// If 1 comes before b, the write is refused. Otherwise a came before 2, so the purge
// takes away a stamp or the guard that the entry needs, even if c comes later. A
// value built from an entry that step 2 was about to end has a ticket from before 3,
// which is why the log is written twice.
//
// Guards, stamps and the log's identity are random and are compared for
// equality, so the loss of any key gives misses and refused fills, nothing else.
package kvstore

import (
	"context"
	"math/rand/v2"
	"time"

	"github.com/tagevict/tagevict/internal/redis/keyname"
	"github.com/tagevict/tagevict/internal/store"
	"github.com/tagevict/tagevict/internal/tasks"
	"github.com/tagevict/tagevict/versioned/kv"
)

const (
	// everything is the tag that every entry carries. No user's tag is empty.
	everything = ""

	// perBatch bounds the user's keys that share a backend call.
	perBatch = 500
)

// Store implements store.Backend.
type Store struct {
	options store.Options
	names   keyname.Backend
	backend backend
	notices *notices
	tasks   *tasks.Group

	// logTurn keeps this store's changes from competing for the log.
	logTurn chan struct{}
}

// New returns a Store. The options must be complete. It does not call the backend.
func New(on kv.Backend, options store.Options) *Store {
	s := &Store{
		options: options,
		names:   keyname.OnBackend(options.Namespace),
		tasks:   tasks.New(),
		logTurn: make(chan struct{}, 1),
	}
	s.backend = backend{on, options.Timeout, store.NewBreaker(s.tasks, s.probe)}
	s.notices = newNotices(s.backend, s.names, &s.options)
	return s
}

func (s *Store) probe(ctx context.Context) error {
	_, err := s.backend.get(ctx, []string{s.names.Marker(everything)})
	return err
}

// Options implements store.Backend.
func (s *Store) Options() *store.Options { return &s.options }

// Report implements store.Backend. Nobody would read a report here.
func (s *Store) Report(context.Context, store.Report) error { return nil }

// Watch implements store.Backend.
func (s *Store) Watch(w store.Watcher) (stop func(), err error) { return s.notices.Watch(w) }

// Reset implements store.Backend.
func (s *Store) Reset() {
	s.backend.breaker.Reset()
	s.notices.Notify(store.Notice{All: true})
}

// Close implements store.Backend.
func (s *Store) Close() error {
	s.notices.Close()
	s.tasks.Close()
	return nil
}

// unique returns a random number that is not 0, which stands for none.
func unique() uint64 { return rand.Uint64() | 1 }

// cleanUp runs do, briefly, after a call has failed or its caller has given up.
func cleanUp(ctx context.Context, do func(context.Context)) {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), 100*time.Millisecond)
	defer cancel()
	do(ctx)
}
