// Package stale lets one call of Cache.GetOrLoad decide for itself what happens
// to an entry that is no longer fresh. It serves httpcache, where each response
// names its own stale windows, and where a refresh needs the request.
package stale

import (
	"context"
	"time"
)

// Policy replaces a cache's stale options and its background refresh. It does
// not apply to a call inside a loader.
type Policy[T any] struct {
	// Serve is asked about an entry that expired overdue ago, or that was
	// purged softly. If it says yes, the call returns the value and the caller
	// sees to its refresh. Otherwise the entry counts as a miss.
	Serve func(value T, softPurged bool, overdue time.Duration) bool

	// Grace returns how long the store keeps a loaded value after its expiry.
	Grace func(value T) time.Duration
}

type policyKey[T any] struct{}

// With returns a context under which a Cache[T] follows policy.
func With[T any](ctx context.Context, policy *Policy[T]) context.Context {
	return context.WithValue(ctx, policyKey[T]{}, policy)
}

// From returns the policy that With has set, or nil.
func From[T any](ctx context.Context) *Policy[T] {
	policy, _ := ctx.Value(policyKey[T]{}).(*Policy[T])
	return policy
}
