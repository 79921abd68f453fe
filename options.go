package tagevict

import (
	"log/slog"
	"time"

	"go.opentelemetry.io/otel/metric"
	"go.opentelemetry.io/otel/trace"
)

// Options configures a [Cache]. The zero value is a safe default.
type Options struct {
	// Name labels the cache's metrics, logs and rows in tagctl top and audit. It has at
	// most 128 bytes. Without one, a cache goes by the name of its type. Caches with
	// different names never get each other's entries.
	Name string

	// Prefix is put before every key, so that caches of different types can
	// share a store and its tags. End it with a separator, as in "product:".
	// Change it along with the type, or old and new instances replace each
	// other's entries for as long as a rollout lasts.
	Prefix string

	// TTL is how long an entry is fresh unless its loader or Set says
	// otherwise: 0 for the store's default, or NoExpiry.
	TTL time.Duration

	// NotFoundTTL, unless it is 0, takes the place of TTL for ErrNotFound, which
	// is then cached even without a tag.
	NotFoundTTL time.Duration

	// Jitter shortens each TTL by a random part, up to this fraction, so that
	// entries written together do not expire together. It is from 0 to below
	// 1, and needs TTL to be set.
	Jitter float64

	// StaleWhileRevalidate is how long after its expiry an entry is still
	// served, while its loader refreshes it in the background.
	StaleWhileRevalidate time.Duration

	// StaleOnError is how long after its expiry an entry is served in place of
	// its loader's error. Neither window ever serves an entry after Purge.
	StaleOnError time.Duration

	// BackgroundRefresh lets the loader of a soft-purged entry run after its call
	// has returned, so that no caller waits. StaleWhileRevalidate implies it.
	BackgroundRefresh bool

	// LeaseTTL is how long others wait for a process that died while loading.
	// A living one renews its lease. The default is 5 s and the least 10 ms.
	LeaseTTL time.Duration

	// MemoryBytes, unless it is 0, keeps about this many bytes of values in
	// the process.
	MemoryBytes int64

	// ShareValues gives all callers the memory tier's own value, which they must
	// not change. Otherwise each gets a copy.
	ShareValues bool

	// DisableBus makes the memory tier hear only of the changes made
	// through the same Store value, which saves a connection. It is for an
	// application with one instance that nothing else purges.
	DisableBus bool

	// MaxLoads, unless it is 0, bounds how many of the cache's loaders run at
	// once, refreshes and audits included. Callers wait for a slot in order,
	// ahead of those two. A loader's nested loads in the same cache use its slot.
	MaxLoads int

	// AuditRate is the share of the hits of GetOrLoad and GetOrLoadMany, from 0
	// to 1, whose loader is also run in the background. An entry that differs
	// from its loader's value, and is still served three seconds later, is
	// removed, logged and kept for tagctl audit. At any rate above 0, all hits
	// are audited that the audit of a page or of another entry makes.
	AuditRate float64

	// Logger gets the faults that the cache works around. Nil means
	// slog.Default().
	Logger *slog.Logger

	// MeterProvider and TracerProvider turn on metrics and spans.
	MeterProvider  metric.MeterProvider
	TracerProvider trace.TracerProvider
}
