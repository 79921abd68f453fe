// Package kv defines what the lazy store needs from a key-value backend, and
// provides one that lives in the process. Package rediskv has one on Redis.
//
// Pass a [Backend] to versioned.NewStoreOn. Test one of your own with
// storetest.RunBackend.
package kv

import (
	"context"
	"time"
)

// Backend is a key-value store. It must be safe for concurrent use, and
// guarantee this:
//
//   - Each operation on one key is atomic, takes effect at most once, and is
//     seen by every call that starts after it has returned. So read from no
//     lagging replica, and do not resend a write whose fate is unknown.
//   - A key may be lost at any time, by eviction or a restart, but never goes
//     back to an earlier value or comes back after a Delete.
//   - A call returns soon after its context ends.
//
// A batch needs neither order nor atomicity. It is never empty and names no key
// twice. Keys are arbitrary bytes, up to 4,200 of them; a backend that allows
// less can use their SHA-256. Values are never empty.
//
// A purge writes to the backend, so a full one should evict rather than refuse.
// Wrap tagevict.ErrFull, ErrDenied or ErrUnsupported where one fits. The store
// reports any other error as tagevict.ErrUnavailable.
type Backend interface {
	// Get returns a value for each key, in order: nil for a missing one. The
	// store does not change the values, and may keep them.
	Get(ctx context.Context, keys []string) ([][]byte, error)

	// Set stores each item.
	Set(ctx context.Context, items []Item) error

	// Delete removes each key. A missing one is no error.
	Delete(ctx context.Context, keys []string) error

	// CompareAndSwap stores each item whose key now holds Old, and reports, in
	// order, which ones it stored.
	CompareAndSwap(ctx context.Context, swaps []Swap) ([]bool, error)

	// Now returns the time, without blocking. It measures TTLs, leases and
	// HoldOff, which are as exact as the processes' clocks agree. Nothing is
	// ordered by it: a clock that stands still or jumps undoes no purge.
	Now() time.Time
}

// Item is a value to store.
type Item struct {
	Key string

	// Value is never changed afterwards, so a backend may keep it.
	Value []byte

	// TTL is a whole number of milliseconds after which the key should be
	// reclaimed, or 0 for never. Round it up, not down.
	TTL time.Duration
}

// Swap is a conditional write.
type Swap struct {
	Item

	// Old is the value that the key must hold, or nil if it must be missing.
	Old []byte
}

// Broadcaster is a [Backend] that can also carry notices between stores. A
// Cache's memory tier needs one, unless its bus is turned off.
type Broadcaster interface {
	// Publish sends a message to every subscriber of the channel, including
	// those of this process. If one call returns before another starts, every
	// subscriber receives the two messages in that order.
	Publish(ctx context.Context, channel string, message []byte) error

	// Subscribe calls receive with each message, one at a time, until ctx
	// ends. It never skips a message: if one may have been lost, as when a
	// connection breaks, it returns an error and does not reconnect.
	Subscribe(ctx context.Context, channel string, receive func(message []byte)) error
}
