// Package conformance is the suite that every store passes: the contract of package
// store, as tests.
package conformance

import (
	"context"
	"crypto/rand"
	"maps"
	"slices"
	"testing"
	"time"

	"github.com/tagevict/tagevict/internal/store"
)

// Store has the methods of store.Client that the cases call.
type Store interface {
	store.Store

	Get(ctx context.Context, key string) ([]byte, bool, error)
	GetMany(ctx context.Context, keys ...string) (map[string][]byte, error)
	Set(ctx context.Context, key string, value []byte, ttl time.Duration, tags ...string) error
	SetMany(ctx context.Context, entries []store.Entry) error
	Ticket(ctx context.Context, key string) (store.Ticket, error)
	SetFenced(ctx context.Context, ticket store.Ticket, value []byte, ttl time.Duration, tags ...string) (bool, error)
	Delete(ctx context.Context, keys ...string) error
	Purge(ctx context.Context, tags ...string) (int, error)
	SoftPurge(ctx context.Context, window time.Duration, tags ...string) (int, error)
	Clear(ctx context.Context) (int, error)
	Close() error
}

// Subject is a kind of store to test.
type Subject struct {
	// Open opens a store for the case t. Those opened with one Namespace share
	// their data, as if they were in different processes. The suite closes them.
	Open func(t *testing.T, options store.Options) (Store, error)

	// Indexed says that a purge finds its entries, so it counts them and can be soft.
	Indexed bool

	// LocalNotices says that a store can report only its own changes.
	LocalNotices bool

	// Only, unless it is nil, selects the cases to run by their names.
	Only func(name string) bool
}

// Run runs the suite on a kind of store, as parallel subtests of t.
func Run(t *testing.T, subject Subject) {
	t.Helper()
	for _, cases := range []map[string]func(*rig){entryCases, limitCases, purgeCases, fenceCases, leaseCases, noticeCases} {
		for _, name := range slices.Sorted(maps.Keys(cases)) {
			if subject.Only != nil && !subject.Only(name) {
				continue
			}
			t.Run(name, func(t *testing.T) {
				t.Parallel()
				r := &rig{T: t, subject: subject, namespace: "storetest-" + rand.Text()}
				cases[name](r.peer())
			})
		}
	}
}
