// Package storetest is the conformance suite that every tagevict store passes.
//
// To test a backend of your own under the lazy store, call [RunBackend] from a
// test. To test a whole store, call [Run].
//
// The cases run in parallel, each in a random namespace, and leave their data
// behind: use a server that you can throw away. Its clock must be running, and
// it must not evict.
package storetest

import (
	"context"
	"crypto/rand"
	"maps"
	"slices"
	"testing"
	"time"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/versioned"
)

// Store has the methods that the stores of tagset and versioned share.
type Store interface {
	tagevict.Store
	tagevict.Notifier

	Set(ctx context.Context, key string, value []byte, ttl time.Duration, tags ...string) error
	Get(ctx context.Context, key string) ([]byte, bool, error)
	Delete(ctx context.Context, keys ...string) error
	Purge(ctx context.Context, tags ...string) (int, error)
	Close() error

	SetMany(ctx context.Context, entries []tagevict.Entry) error
	GetMany(ctx context.Context, keys ...string) (map[string][]byte, error)
	Ticket(ctx context.Context, key string) (tagevict.Ticket, error)
	SetFenced(ctx context.Context, ticket tagevict.Ticket, value []byte, ttl time.Duration, tags ...string) (bool, error)
	Expire(ctx context.Context, key string, ttl time.Duration) (bool, error)
	Clear(ctx context.Context) (int, error)
}

// Subject is a kind of store to test.
type Subject struct {
	// Open opens a store for the case t. Those opened with one Namespace share
	// their data, as if they were in different processes. The suite closes them.
	Open func(t *testing.T, options versioned.Options) (Store, error)

	// Counts says that a purge returns how many entries it removed. Otherwise
	// it must return 0.
	Counts bool

	// LocalNotices says that a store can report only its own changes.
	LocalNotices bool

	// Only, unless it is nil, selects the cases to run by their names.
	Only func(name string) bool
}

// Run runs the suite on a kind of store, as parallel subtests of t.
func Run(t *testing.T, subject Subject) {
	t.Helper()
	for _, cases := range []map[string]func(*rig){entryCases, limitCases, purgeCases, fenceCases, leaseCases, noticeCases, optionalCases} {
		for _, name := range slices.Sorted(maps.Keys(cases)) {
			if subject.Only != nil && !subject.Only(name) {
				continue
			}
			t.Run(name, func(t *testing.T) {
				t.Parallel()
				r := &rig{T: t, subject: subject, namespace: "storetest-" + rand.Text()}
				cases[name](r.open(versioned.Options{}))
			})
		}
	}
}
