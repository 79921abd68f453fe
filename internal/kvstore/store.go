// Package kvstore is the lazy store over a kv.Backend, which is atomic for one
// key at a time only. It keeps three kinds of key:
//
//   - A row for each key, with its entry, its lease and a random guard that
//     every write replaces.
//   - A marker for each tag, with a random stamp. An entry carries its tags'
//     stamps and is valid while they all still match. Every entry also carries
//     the empty tag, which Clear purges.
//   - One bounded log of recent purges and of those under way.
//
// A purge (1) locks its tags in the log, (2) deletes their markers, and
// (3) unlocks the tags and logs the time. A fill (a) reads or creates its
// markers, (b) checks its ticket against the log, and (c) swaps its entry in
// if the guard is still the ticket's. If 1 comes before b, the fill is refused.
// Otherwise a came before 2, so the purge deletes the markers that the entry
// must match, even if c comes later. A value built from an entry that step 2 was
// about to end has a ticket from before 3, which is why the log is written twice.
//
// Guards, stamps and the log's identity are random and are compared for
// equality, so the loss of any key gives misses and refused fills, nothing else.
package kvstore

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"time"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/backoff"
	"github.com/tagevict/tagevict/internal/redis/keyname"
	"github.com/tagevict/tagevict/internal/redis/runner"
	"github.com/tagevict/tagevict/internal/telemetry"
	"github.com/tagevict/tagevict/versioned/kv"
)

const (
	defaultTimeout = runner.DefaultTimeout

	// everything is the tag that every entry carries. No user's tag is empty.
	everything = ""

	// perBatch bounds the user's keys that share a backend call.
	perBatch = 500
)

// Config holds the options of a Store, checked and with their defaults filled
// in. Only Timeout may be left at 0.
type Config struct {
	Namespace     string
	DefaultTTL    time.Duration
	MaxValueBytes int
	Timeout       time.Duration
	HoldOff       time.Duration
	ReadOnly      bool
	Logger        *slog.Logger
	Telemetry     telemetry.Source
}

// Store implements tagevict.Store and tagevict.Notifier.
type Store struct {
	config  Config
	names   keyname.Backend
	backend backend
	notices *notices
	purges  *telemetry.Counter

	// logTurn keeps this store's purges from competing for the log.
	logTurn chan struct{}

	closed     atomic.Bool
	reclaiming sync.Mutex // held while a dead entry is removed in the background
}

// New returns a Store. It does not call the backend.
func New(on kv.Backend, config Config) *Store {
	config.Timeout = cmp.Or(config.Timeout, defaultTimeout)
	s := &Store{
		config:  config,
		names:   keyname.OnBackend(config.Namespace),
		backend: backend{on, config.Timeout},
		purges:  config.Telemetry.Counter("tagevict.store.purges", "Purges and clears that finished"),
		logTurn: make(chan struct{}, 1),
	}
	s.notices = newNotices(s.backend, s.names.Channel(), config)
	return s
}

// Close ends the store's background work and waits for it.
func (s *Store) Close() error {
	s.closed.Store(true)
	s.notices.Close()
	s.reclaiming.Lock()
	defer s.reclaiming.Unlock()
	return nil
}

func (s *Store) readable() error {
	if s.closed.Load() {
		return tagevict.ErrClosed
	}
	return nil
}

func (s *Store) writable() error {
	if s.config.ReadOnly {
		return cmp.Or(s.readable(), tagevict.ErrReadOnly)
	}
	return s.readable()
}

// unique returns a random number that is not 0, which stands for none.
func unique() uint64 { return rand.Uint64() | 1 }

// cleanUp runs do, briefly, after a call has failed or its caller has given up.
func cleanUp(ctx context.Context, do func(context.Context)) {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), 100*time.Millisecond)
	defer cancel()
	do(ctx)
}

var (
	afterConflict = backoff.Policy{First: 100 * time.Microsecond, Max: 40 * time.Millisecond}
	errContended  = errors.New("too many concurrent changes of one key")
)

// retry repeats attempt, which reads and then swaps, until it is done. An
// attempt fails only because another one succeeded.
func retry(ctx context.Context, attempt func() (done bool, err error)) error {
	const withoutPause, most = 3, 100
	for try := range most {
		if done, err := attempt(); done || err != nil {
			return err
		}
		if try >= withoutPause && !afterConflict.Wait(ctx, try-withoutPause) {
			return ctx.Err()
		}
	}
	return fmt.Errorf("%w: %w", tagevict.ErrUnavailable, errContended)
}
