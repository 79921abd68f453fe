package tagevict

import (
	"errors"

	"github.com/tagevict/tagevict/internal/limits"
)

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
