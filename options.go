package tagevict

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"time"
	"unicode/utf8"

	"go.opentelemetry.io/otel/metric"
	"go.opentelemetry.io/otel/trace"

	"github.com/tagevict/tagevict/internal/limits"
)

const (
	defaultLeaseTTL = 5 * time.Second
	minLeaseTTL     = 10 * time.Millisecond
	maxName         = 128
)

// Options configures a [Cache]. The zero value is a safe default.
type Options struct {
	// Name labels the cache's metrics, logs and audit findings. It has at most
	// 128 bytes. Without one, a cache goes by the name of its type.
	Name string

	// Prefix is put before every key, so that caches of different types can
	// share a store and its tags. End it with a separator, as in "product:".
	// Change it along with the type, or old and new instances replace each
	// other's entries for as long as a rollout lasts.
	Prefix string

	// TTL is how long an entry is fresh unless its loader or Set says
	// otherwise: 0 for the store's default, or NoExpiry.
	TTL time.Duration

	// NotFoundTTL takes the place of TTL for a cached ErrNotFound, unless it
	// is 0.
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

	// LeaseTTL is how long others wait for a process that died while loading.
	// A living one renews its lease. The default is 5 s and the least 10 ms.
	LeaseTTL time.Duration

	// MemoryBytes, unless it is 0, keeps about this many bytes of decoded
	// values in the process. Callers then share those values and must not
	// change them. The store must be a Notifier.
	MemoryBytes int64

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
	// removed, logged and reported to a store that is an AuditLog.
	AuditRate float64

	// Logger gets the faults that the cache works around. Nil means
	// slog.Default().
	Logger *slog.Logger

	// MeterProvider and TracerProvider turn on metrics and spans.
	MeterProvider  metric.MeterProvider
	TracerProvider trace.TracerProvider
}

// complete checks the options and fills in the defaults.
func (o *Options) complete() error {
	o.LeaseTTL = cmp.Or(o.LeaseTTL, defaultLeaseTTL)
	o.Logger = cmp.Or(o.Logger, slog.Default())
	errs := []error{
		checkTTL("TTL", o.TTL),
		checkTTL("NotFoundTTL", o.NotFoundTTL),
		limits.NotNegative("StaleWhileRevalidate", o.StaleWhileRevalidate),
		limits.NotNegative("StaleOnError", o.StaleOnError),
		limits.NotNegative("MemoryBytes", o.MemoryBytes),
		limits.NotNegative("MaxLoads", o.MaxLoads),
	}
	require := func(ok bool, what, limit string, got any) {
		if !ok {
			errs = append(errs, &LimitError{What: what, Limit: limit, Got: fmt.Sprint(got)})
		}
	}
	require(len(o.Prefix) < limits.MaxKey, "Prefix", fmt.Sprintf("under %d bytes", limits.MaxKey), len(o.Prefix))
	require(len(o.Name) <= maxName && utf8.ValidString(o.Name), "Name", fmt.Sprintf("at most %d bytes of UTF-8", maxName), limits.Quote(o.Name))
	require(o.AuditRate >= 0 && o.AuditRate <= 1, "AuditRate", "from 0 to 1", o.AuditRate)
	require(o.Jitter >= 0 && o.Jitter < 1, "Jitter", "from 0 to below 1", o.Jitter)
	require(o.Jitter == 0 || o.TTL != 0, "TTL", "set if Jitter is", o.TTL)
	require(o.LeaseTTL >= minLeaseTTL, "LeaseTTL", "at least "+minLeaseTTL.String(), o.LeaseTTL)
	return errors.Join(errs...)
}

func checkTTL(what string, ttl time.Duration) error {
	if _, err := limits.TTL(ttl, 0); err != nil {
		return fmt.Errorf("%s: %w", what, err)
	}
	return nil
}

// grace is how long the store must keep an entry after its expiry.
func (o *Options) grace() time.Duration { return max(o.StaleWhileRevalidate, o.StaleOnError) }

// entry checks what a loader or Set chose and applies the options to it.
func (o *Options) entry(storeKey string, absent bool, ttl time.Duration, tags []string) (Entry, error) {
	fallback := o.TTL
	if absent {
		fallback = cmp.Or(o.NotFoundTTL, o.TTL)
	}
	ttl, err := limits.TTL(ttl, fallback)
	if err != nil {
		return Entry{}, err
	}
	if tags, err = limits.EntryTags(tags); err != nil {
		return Entry{}, err
	}
	e := Entry{Key: storeKey, Absent: absent, Tags: tags, TTL: ttl}
	if ttl != NoExpiry {
		e.Grace = o.grace()
		e.TTL -= time.Duration(float64(ttl) * o.Jitter * rand.Float64())
	}
	return e, nil
}
