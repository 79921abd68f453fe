// Package refusal tells input that a target will never accept from a failure
// that is worth another try.
package refusal

import (
	"errors"

	"github.com/tagevict/tagevict"
)

// Is reports an error that rejects the input and leaves nothing else undone.
func Is(err error) bool {
	return errors.Is(err, tagevict.ErrInvalid) && !errors.Is(err, tagevict.ErrIncomplete)
}

// Bisect calls try on items and, while they are refused, on ever smaller parts
// of them, so that one bad item does not take the others with it. It passes each
// bad item to reject, and stops at the first error of another kind.
func Bisect[T any](items []T, try func([]T) error, reject func(T, error)) error {
	err := try(items)
	switch {
	case !Is(err):
		return err
	case len(items) == 1:
		reject(items[0], err)
		return nil
	}
	half := len(items) / 2
	if err := Bisect(items[:half], try, reject); err != nil {
		return err
	}
	return Bisect(items[half:], try, reject)
}
