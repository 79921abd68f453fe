package tagevict

import (
	"time"

	"github.com/tagevict/tagevict/internal/limits"
	"github.com/tagevict/tagevict/internal/store"
)

// NoExpiry is the TTL of an entry that stays until it is removed. A TTL of 0
// means the default, any other negative TTL is an error, and one of over a
// century is cut to that.
const NoExpiry time.Duration = limits.NoExpiry

// Every package of this module reports its failures with these errors. Test
// for them with [errors.Is].
var (
	// ErrInvalid marks input that was refused before anything was sent.
	ErrInvalid = store.ErrInvalid

	// ErrUnavailable marks a server that could not be reached, did not answer
	// in time or cannot serve for the moment. A write may or may not have
	// happened.
	ErrUnavailable = store.ErrUnavailable

	// ErrFull marks a write that the server refused for lack of memory.
	ErrFull = store.ErrFull

	// ErrDenied marks wrong credentials or a missing ACL right.
	ErrDenied = store.ErrDenied

	// ErrIncomplete marks a purge, delete or clear that may have left entries
	// behind. It wraps the cause as well. Repeating the call is safe.
	ErrIncomplete = store.ErrIncomplete

	// ErrUnsupported marks a server that lacks a required feature.
	ErrUnsupported = store.ErrUnsupported

	// ErrFormat marks stored data whose format version or layout differs from
	// the caller's.
	ErrFormat = store.ErrFormat

	// ErrReadOnly marks a write to a store that was opened read-only.
	ErrReadOnly = store.ErrReadOnly

	// ErrClosed marks a call made after Close.
	ErrClosed = store.ErrClosed
)

// LimitError reports input outside one of the documented limits. Its field What
// names the limit ("key", "tag", "tags", "value", "namespace" or "ttl"), Limit
// says what is allowed and Got what was given. It matches [ErrInvalid].
type LimitError = limits.Error

// Store is the place where a [Cache] keeps its entries. The packages tagset and
// versioned provide stores, and a type that embeds one is a Store too. Its one method,
// Backend, is for this module's own use.
type Store = store.Store

// Entry is a value for a store's SetMany. Its other fields are for a Cache.
//
//	Key    string
//	Value  []byte
//	Tags   []string
//	TTL    time.Duration // 0 for the store's default, or NoExpiry
//	Ticket Ticket        // if set, the entry is fenced as by SetFenced
type Entry = store.Entry

// Ticket marks the moment before a key's value was read from its source. A store's method
// Ticket issues it, for SetFenced.
type Ticket = store.Ticket
