package tagevict

import (
	"context"
	"errors"
	"time"

	"github.com/tagevict/tagevict/internal/limits"
)

// NoExpiry is the TTL of an entry that stays until it is removed. A TTL of 0
// means the default, any other negative TTL is an error, and one of over a
// century is cut to that.
const NoExpiry time.Duration = limits.NoExpiry

// Every package of this module reports its failures with these errors. Test
// for them with [errors.Is].
var (
	// ErrInvalid marks input that was refused before anything was sent.
	ErrInvalid = limits.ErrInvalid

	// ErrUnavailable marks a server that could not be reached, did not answer
	// in time or cannot serve for the moment. A write may or may not have
	// happened.
	ErrUnavailable = errors.New("server unavailable")

	// ErrFull marks a write that the server refused for lack of memory.
	ErrFull = errors.New("server memory is full")

	// ErrDenied marks wrong credentials or a missing ACL right.
	ErrDenied = errors.New("access denied")

	// ErrIncomplete marks a purge, delete or clear that may have left entries
	// behind. It wraps the cause as well. Repeating the call is safe.
	ErrIncomplete = errors.New("incomplete")

	// ErrUnsupported marks a server that lacks a required feature.
	ErrUnsupported = errors.New("unsupported server")

	// ErrFormat marks stored data whose format version or layout differs from
	// the caller's.
	ErrFormat = errors.New("incompatible stored format")

	// ErrReadOnly marks a write to a store that was opened read-only.
	ErrReadOnly = errors.New("store is read-only")

	// ErrClosed marks a call made after Close.
	ErrClosed = errors.New("already closed")
)

// LimitError reports input outside one of the documented limits. Its field What
// names the limit ("key", "tag", "tags", "value", "namespace" or "ttl"), Limit
// says what is allowed and Got what was given. It matches [ErrInvalid].
type LimitError = limits.Error

// Store is what a [Cache] needs from the place where entries are kept. The
// packages tagset and versioned implement it; applications seldom call these
// methods themselves. A Store is safe for concurrent use.
type Store interface {
	// Read looks keys up. It never returns an entry that was written before
	// a finished Invalidate that covers it.
	Read(ctx context.Context, req ReadRequest) (ReadResult, error)

	// Lease takes, renews and gives up the right to load keys.
	Lease(ctx context.Context, req LeaseRequest) (LeaseResult, error)

	// Write stores entries. Each is atomic; the whole is not.
	Write(ctx context.Context, req WriteRequest) (WriteResult, error)

	// Invalidate removes entries and refuses the tickets taken before it. When
	// it cannot finish, it returns an error and is safe to repeat.
	Invalidate(ctx context.Context, req InvalidateRequest) (InvalidateResult, error)
}

// Entry is a value to store.
type Entry struct {
	Key   string
	Value []byte
	Tags  []string

	// TTL is how long the entry is fresh: 0 for the store's default, or
	// NoExpiry.
	TTL time.Duration

	// MaxTTL, unless it is 0, takes the place of the store's default if that
	// is longer. It has no effect on an entry that has a TTL.
	MaxTTL time.Duration

	// Grace keeps the entry this much longer as an expired one, which only
	// Store.Read and Store.Lease return.
	Grace time.Duration

	// Absent records that the source has no such item. A store's own Get
	// takes such an entry for a miss.
	Absent bool

	// Shape identifies the encoding of Value, or is 0. A store may keep it and
	// return it as Hit.Shape, and does not interpret it.
	Shape uint64

	// Ticket, unless it is zero, fences the write: the entry is refused if
	// its key was set or deleted, or one of its tags purged, since the ticket
	// was taken. Stored or refused, the write ends the ticket's lease.
	Ticket Ticket
}

// Ticket marks the moment before a value was read from its source.
type Ticket struct {
	// Key is the one key that the ticket is good for.
	Key string

	// Token has a meaning only to the store that issued it.
	Token string
}

// Hit is what a store holds under a key.
type Hit struct {
	// Found is false for a miss, and then all other fields are zero.
	Found bool

	// Absent is Entry.Absent.
	Absent bool

	// Expired says that the entry is no longer fresh: it is past its TTL and
	// within its Grace, or it is SoftPurged.
	Expired bool

	// SoftPurged says that the entry is within the window of a soft purge. It
	// may be served while it is refreshed, and is gone when the window ends.
	SoftPurged bool

	// Shape is Entry.Shape, or 0 if the store did not keep it.
	Shape uint64

	// Written is when the entry was written, by its writer's clock, or zero if
	// the store does not know.
	Written time.Time

	// Value belongs to the caller.
	Value []byte

	// Tags is set if it was asked for.
	Tags []string

	// TTL is the fresh time left, or NoExpiry. It is set if it was asked for
	// and the entry has not expired.
	TTL time.Duration

	// Overdue is how long ago an expired entry expired.
	Overdue time.Duration
}

// ReadRequest is the argument of Store.Read.
type ReadRequest struct {
	Keys []string

	// WithTags asks for Hit.Tags.
	WithTags bool

	// WithTTL asks for Hit.TTL. It also saves a round trip on entries that
	// have a Grace.
	WithTTL bool
}

// ReadResult is the result of Store.Read.
type ReadResult struct {
	// Hits has one element for each key, in order.
	Hits []Hit
}

// LeaseRequest is the argument of Store.Lease.
type LeaseRequest struct {
	// Acquire lists keys to look up and, unless they are fresh, to lease.
	Acquire []string

	// Force leases even a fresh key.
	Force bool

	// Renew and Release list leases to prolong and to give up. One that has
	// ended already is passed over.
	Renew, Release []Ticket

	// TTL is how long an acquired or renewed lease lasts. It must be positive
	// if there is one.
	TTL time.Duration
}

// LeaseResult is the result of Store.Lease.
type LeaseResult struct {
	// Leases has one element for each key of Acquire, in order.
	Leases []Lease
}

// Lease is the answer for one key. With neither a ticket nor a fresh hit (under
// Force: with no ticket), someone else is loading the key.
type Lease struct {
	// Hit is the present entry, with its tags and TTL.
	Hit Hit

	// Ticket is not zero if the caller now holds the lease.
	Ticket Ticket

	// Holder identifies the lease that someone else holds. It stays the same
	// when that lease is renewed, and differs for the next one.
	Holder string
}

// WriteRequest is the argument of Store.Write.
type WriteRequest struct {
	Entries []Entry

	// Source comes back as Notice.Source, so that a writer can tell its own
	// change from others'.
	Source uint64
}

// WriteResult is the result of Store.Write.
type WriteResult struct {
	// Writes has one element for each entry, in order. It is set beside an
	// error too, unless the request was refused as a whole.
	Writes []Write
}

// Write is the outcome for one entry.
type Write struct {
	// Stored is false if the fence refused the entry, or if an error leaves
	// its fate unknown.
	Stored bool

	// TTL is the entry's TTL, with the store's default filled in.
	TTL time.Duration
}

// InvalidateRequest is the argument of Store.Invalidate.
type InvalidateRequest struct {
	Keys []string
	Tags []string

	// All removes every entry of the store.
	All bool

	// Soft, unless it is 0, lets the entries of Tags stay for this long as
	// SoftPurged ones. A store may ignore it and remove them at once.
	Soft time.Duration
}

// InvalidateResult is the result of Store.Invalidate.
type InvalidateResult struct {
	// Removed counts the entries removed, as far as the store knows them.
	Removed int
}

// Notifier is a [Store] that reports its changes. A memory tier needs one.
type Notifier interface {
	// Watch reports changes until stop is called. No callback runs after stop
	// has returned.
	Watch(req WatchRequest) (stop func(), err error)
}

// WatchRequest is the argument of Notifier.Watch. Its callbacks may run
// concurrently. They must be quick and must not call the store.
type WatchRequest struct {
	// Notify is called after each change. For one made through this Store, it
	// is called before the changing call returns, even if that call fails.
	Notify func(Notice)

	// Trust moves the time until which copies may be served. It is at most a
	// second after a moment up to which every change has been reported. There
	// is no trust before the first call, and the zero time withdraws it.
	Trust func(until time.Time)

	// Used, unless it is nil, reports whether copies were asked for since its
	// last call. A Notifier may let trust run out while they are not, and
	// renews it soon after they are. Notify is called either way.
	Used func() bool

	// Local asks only for the changes made through this Store. Trust is then
	// never called.
	Local bool
}

// Notice names what has changed. Its slices must not be changed or kept.
type Notice struct {
	Keys []string
	Tags []string

	// All says that anything may have changed: the store was cleared, or
	// notices were lost.
	All bool

	// Source is WriteRequest.Source for a write through this Store that
	// succeeded, and otherwise 0.
	Source uint64
}

// AuditLog is a [Store] that keeps the results of its caches' audits, where
// `tagctl audit` reads them. See Options.AuditRate.
type AuditLog interface {
	RecordAudit(ctx context.Context, report AuditReport) error
}

// AuditReport is what one cache's audit has found since its last report.
type AuditReport struct {
	// Cache is Options.Name, or else the name of the cache's type.
	Cache string

	// Checked counts the hits that were compared with their loader. Unstable
	// counts those whose loader gave a different value each time.
	Checked, Unstable int

	// Findings has the hits that were stale.
	Findings []AuditFinding
}

// AuditFinding describes a stale entry. It holds no part of any value.
type AuditFinding struct {
	// Key is the entry's key in the store, with its cache's Prefix.
	Key string

	// Written is Hit.Written, and Found is when the audit made this finding.
	Written, Found time.Time

	// Tags are the entry's, and LoadedTags those that the new load named.
	Tags, LoadedTags []string

	// Fields names the fields that differ.
	Fields []string
}
