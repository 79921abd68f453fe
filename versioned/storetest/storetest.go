// Package storetest tests a [kv.Backend] of your own with the conformance suite
// that every tagevict store passes.
package storetest

import (
	"testing"

	"github.com/tagevict/tagevict/internal/store"
	"github.com/tagevict/tagevict/internal/testing/conformance"
	"github.com/tagevict/tagevict/versioned"
	"github.com/tagevict/tagevict/versioned/kv"
)

// RunBackend checks a backend's own methods, and then the lazy store over it. If the
// backend is a [kv.Broadcaster], it also checks notices between stores.
//
// The cases are parallel subtests of t, each in a random namespace, and leave their
// data behind: use a server that you can throw away. Its clock must be running, and it
// must not evict.
func RunBackend(t *testing.T, backend kv.Backend) {
	t.Helper()
	_, broadcasts := backend.(kv.Broadcaster)
	conformance.RunBackend(t, backend)
	conformance.Run(t, conformance.Subject{
		LocalNotices: !broadcasts,
		Open: func(_ *testing.T, options store.Options) (conformance.Store, error) {
			return versioned.NewStoreOn(backend, versioned.Options(options))
		},
	})
}
