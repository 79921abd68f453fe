// Package percall gives httpcache more control over one call of Cache.GetOrLoad
// than the public API has. Each response names its own stale windows, a refresh
// needs the request, and a CDN must not keep a page that was not stored.
package percall

import (
	"context"
	"time"
)

// Policy replaces a cache's stale options and its background refresh.
type Policy[T any] struct {
	// Refresh says that the call replaces an entry that its caller has just served
	// stale. It loads as a background refresh does: after the callers that wait
	// for a slot, and from fresh values only.
	Refresh bool

	// ServeStale is asked about an entry that expired overdue ago, or that was
	// purged softly, unless the call is inside a loader. If it says yes, the call
	// returns the value and the caller sees to its refresh. Otherwise the entry
	// counts as a miss.
	ServeStale func(value T, softPurged bool, overdue time.Duration) bool

	// Grace returns how long the store keeps a loaded value after its expiry.
	Grace func() time.Duration

	// Unstored is called before a call returns anything that the store does not
	// hold as fresh, such as a value that the fence has refused.
	Unstored func()
}

// IsRefresh is false for a nil Policy.
func (p *Policy[T]) IsRefresh() bool { return p != nil && p.Refresh }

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
