// Package store is the contract between a cache and the place where its entries
// are kept.
//
// The Redis engine and the store on a kv.Backend each implement [Backend].
// [NewClient] adds what they have in common: the checks of input, telemetry, and
// the methods that users call.
package store

import (
	"context"
	"time"
)

// Store is anything that a cache can be built on. A type of the user's becomes one
// by embedding a store.
type Store interface {
	// Backend is for this module's own use.
	Backend() Backend
}

// Backend keeps entries. It is safe for concurrent use.
//
// An implementation may assume valid input and an open store, and no write to a
// read-only one. It keeps no reference to a caller's memory after a call.
type Backend interface {
	// Lookup returns one Found for each key. It never returns an entry that a
	// finished change has outdated. Its error is the caller's doing; a fault of the
	// store is in Found.Err, since it may concern only some keys.
	Lookup(ctx context.Context, q Query) ([]Found, error)

	// Lease asks for the right to load the keys for ttl, and then looks them up, with
	// details and tickets. It is an optional call in the sense of Query.Optional.
	//
	// A lease only prevents stampedes. The fence does not depend on it, so losing one
	// costs a second load. A caller that gets a lease ends it with Write or Renew,
	// even if the key turned out to have an entry.
	Lease(ctx context.Context, keys []string, ttl time.Duration) ([]Found, error)

	// Renew makes the keys' leases last ttl from now. A ttl of 0 ends them.
	Renew(ctx context.Context, keys []string, ttl time.Duration) error

	// Write stores entries in order. Each is atomic; the whole is not. It returns a
	// verdict for each, also beside an error, unless the input was refused.
	Write(ctx context.Context, entries []Entry) ([]Verdict, error)

	// Invalidate makes a change, and returns how many entries it removed, if it
	// knows. If it cannot finish, its error matches ErrIncomplete.
	Invalidate(ctx context.Context, change Change) (int, error)

	// Watch reports changes until stop is called. No callback runs after that.
	Watch(w Watcher) (stop func(), err error)

	// Report keeps what a cache has counted, where tagctl reads it. A store that
	// has no place for that does nothing.
	Report(ctx context.Context, report Report) error

	// Reset empties the watchers' tiers and forgets any outage, for a test that has
	// moved the server's clock or switched it on or off.
	Reset()

	// Options returns the store's options, with their defaults filled in.
	Options() *Options

	// Close stops the store's background work and waits for it.
	Close() error
}

// Query is the argument of Backend.Lookup.
type Query struct {
	Keys []string

	// Details asks for Found.Tags and Found.TTL. It also saves a round trip on
	// entries that have a Grace.
	Details bool

	// Tickets asks for a ticket with each answer.
	Tickets bool

	// Optional says that the caller can do without the store. A part of it that is
	// known to be down then fails at once, with ErrDown.
	Optional bool
}

// Found is what a store has under a key.
type Found struct {
	// Err is a fault of the store. All but Ticket.Key is then zero.
	Err error

	// Ticket is the moment of the read, for a hit as well as a miss. Without
	// Query.Tickets, only its Key is of use.
	Ticket Ticket

	// Leased says that Lease gave the caller the key's lease. If not, Holder
	// identifies the lease that someone else holds; it differs for the next one.
	Leased bool
	Holder string

	// Hit says that there is an entry, which the remaining fields describe.
	Hit bool

	Value   []byte    // it belongs to the caller
	Tags    []string  // with key tags; see Query.Details
	Absent  bool      // as in Entry
	Shape   uint64    // as in Entry
	Written time.Time // by its writer's clock, or zero if unknown

	// TTL is the fresh time left, or NoExpiry; see Query.Details.
	TTL time.Duration

	// Expired says that the entry is SoftPurged, or past its TTL by Overdue and
	// within its Grace.
	Expired bool
	Overdue time.Duration

	// SoftPurged says that the entry is within the window of a soft purge.
	SoftPurged bool
}

// Fresh reports whether there is an entry that has not expired.
func (f *Found) Fresh() bool { return f.Hit && !f.Expired }

// Ticket marks the moment before a value was read from its source.
type Ticket struct {
	// Key is the one key that the ticket is good for.
	Key string

	// Moment has a meaning only to the store that issued the ticket.
	Moment Moment
}

// Moment is a point in the life of one shard.
type Moment struct {
	Epoch string // the stretch of that life in which nothing was lost
	Clock int64  // moves with each change
	Time  int64  // the shard's time, in microseconds
	Hold  int64  // how long before Time a purge that is still under way may have been logged
}

// Entry is a value to store.
type Entry struct {
	Key   string
	Value []byte
	Tags  []string

	// TTL is how long the entry is fresh: 0 for the store's default, or NoExpiry.
	TTL time.Duration

	// Ticket, unless it is zero, fences the write: the entry is refused if its key
	// was set or deleted, or one of its tags purged, since the ticket was taken.
	Ticket Ticket

	// The remaining fields are for a Cache.

	// Grace keeps the entry this much longer, as an expired one.
	Grace time.Duration

	// Absent records that the source has no such item.
	Absent bool

	// Shape identifies the encoding of Value, or is 0. A store only keeps it.
	Shape uint64

	// Fill marks a loader's value, which has a ticket and says nothing new about its
	// source. Stored or refused, it ends the key's lease, and no tier hears of it.
	//
	// Any other write that is stored is a change, like a delete: it refuses the key's
	// tickets, removes the entries that were built from the key, and returns once
	// every tier has dropped them all.
	Fill bool
}

// Verdict is the outcome of writing an entry.
type Verdict byte

// The verdicts. Their values are those of scripts/store/write.lua.
const (
	Unknown    Verdict = 0   // an error leaves it open
	Stored     Verdict = '1' // all others are the fence's causes of refusal
	KeyChanged Verdict = 'k' // the key was set or deleted since the ticket
	Purged     Verdict = 'p' // a tag was purged since the ticket
	Held       Verdict = 'l' // it may be built from entries that a purge had yet to reach
	HeldOff    Verdict = 'h' // such a change came within HoldOff before the ticket
	LogTrimmed Verdict = 't' // the purge log does not reach back to the ticket
	LogLost    Verdict = 'x' // the ticket is from another epoch
)

// Causes names the refusals, in metrics and in tagctl.
var Causes = map[Verdict]string{
	KeyChanged: "key_changed",
	Purged:     "purged",
	Held:       "tag_locked",
	HeldOff:    "hold_off",
	LogTrimmed: "log_trimmed",
	LogLost:    "log_lost",
}

// Change is a delete, a purge or a clear. One of Keys, Tags and All is set.
type Change struct {
	// Keys are deleted, along with the entries that were built from them.
	Keys []string

	Tags []string
	All  bool

	// Soft, unless it is 0, lets the entries of Tags stay for this long as
	// soft-purged ones. A store may remove them at once instead.
	Soft time.Duration

	// Interruptible lets the caller's context stop the change. Otherwise it is
	// carried out, and the context only ends the wait for it.
	Interruptible bool

	// Progress, unless it is nil, gets the entries removed so far after each step.
	Progress func(removed int)
}

// Watcher is a memory tier, as a store sees it. Its callbacks may run
// concurrently. They must be quick and must not call the store.
type Watcher struct {
	// Notify is called for each change, before the call that made it returns nil. For
	// a change through this store, it is called even if that call fails.
	Notify func(Notice)

	// Trust moves the time until which copies may be served. There is no trust before
	// the first call, and the zero time withdraws it.
	Trust func(until time.Time)

	// Used, unless it is nil, reports whether copies were asked for since its last
	// call. A store may let trust run out while they are not, and renews it soon
	// after they are.
	Used func() bool

	// Local asks only for the changes made through this store. Trust is then never
	// called.
	Local bool
}

// Notice names what has changed. Its slices must not be changed or kept.
type Notice struct {
	// Keys also stand for their key tags.
	Keys []string
	Tags []string

	// All says that anything may have changed: the store was cleared, or notices
	// were lost.
	All bool
}
