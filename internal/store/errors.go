package store

import (
	"errors"
	"fmt"

	"github.com/tagevict/tagevict/internal/limits"
)

// The errors of every package in this module. The root package exports and
// documents them.
var (
	ErrInvalid     = limits.ErrInvalid
	ErrUnavailable = errors.New("server unavailable")
	ErrFull        = errors.New("server memory is full")
	ErrDenied      = errors.New("access denied")
	ErrIncomplete  = errors.New("incomplete")
	ErrUnsupported = errors.New("unsupported server")
	ErrFormat      = errors.New("incompatible stored format")
	ErrReadOnly    = errors.New("store is read-only")
	ErrClosed      = errors.New("already closed")
)

// Incomplete marks the cause of a change that may have left entries behind. It
// returns nil for nil.
func Incomplete(cause error) error {
	if cause == nil || errors.Is(cause, ErrIncomplete) {
		return cause
	}
	return fmt.Errorf("%w: %w", ErrIncomplete, cause)
}

// describe names the subject of a call in an error.
func describe(noun string, names []string) string {
	if len(names) == 1 {
		return noun + " " + limits.Quote(names[0])
	}
	return fmt.Sprintf("%d %ss", len(names), noun)
}
