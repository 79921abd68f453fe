// Package limits holds the bounds on users' input and checks them.
package limits

import (
	"errors"
	"fmt"
	"slices"
	"time"
)

// The bounds and defaults that every store shares.
const (
	MaxNamespace = 64
	MaxKey       = 4096
	MaxTag       = 1024
	MaxTags      = 10_000

	DefaultNamespace = "default"
	DefaultMaxValue  = 32 << 20
	DefaultTTL       = 10 * time.Minute

	// NoExpiry is a value that arithmetic on times does not produce by
	// accident, as it may -1 or the saturated minimum.
	NoExpiry time.Duration = -1 << 62
)

// ErrInvalid marks input that was refused before anything was sent.
var ErrInvalid = errors.New("invalid input")

// Error reports input outside a limit.
type Error struct {
	What  string // the limit's name
	Limit string // what is allowed
	Got   string // what was given
}

func (e *Error) Error() string {
	return fmt.Sprintf("%s must be %s, got %s", e.What, e.Limit, e.Got)
}

// Unwrap makes the error match ErrInvalid.
func (e *Error) Unwrap() error { return ErrInvalid }

// Namespace checks a namespace and fills in the default.
func Namespace(name string) (string, error) {
	if name == "" {
		return DefaultNamespace, nil
	}
	valid := len(name) <= MaxNamespace
	for _, c := range []byte(name) {
		letter := 'a' <= c && c <= 'z' || 'A' <= c && c <= 'Z'
		valid = valid && (letter || '0' <= c && c <= '9' || c == '_' || c == '.' || c == '-')
	}
	if !valid {
		return "", &Error{"namespace", fmt.Sprintf("1 to %d characters of A-Za-z0-9_.-", MaxNamespace), Quote(name)}
	}
	return name, nil
}

// Length checks that the name called what has 1 to most bytes.
func Length(what, name string, most int) error {
	if name == "" || len(name) > most {
		return &Error{what, fmt.Sprintf("1 to %d bytes", most), fmt.Sprintf("%d bytes", len(name))}
	}
	return nil
}

// Keys checks each key.
func Keys(keys ...string) error { return lengths("key", keys, MaxKey) }

// Tags checks each tag. Their number is free.
func Tags(tags ...string) error { return lengths("tag", tags, MaxTag) }

func lengths(what string, names []string, most int) error {
	for _, name := range names {
		if err := Length(what, name, most); err != nil {
			return err
		}
	}
	return nil
}

// Distinct returns a sorted copy of names without repeats.
func Distinct(names []string) []string {
	names = slices.Clone(names)
	slices.Sort(names)
	return slices.Compact(names)
}

// EntryTags checks the tags of one entry and returns a sorted copy without
// repeats.
func EntryTags(tags []string) ([]string, error) {
	if err := Tags(tags...); err != nil {
		return nil, err
	}
	tags = Distinct(tags)
	if len(tags) > MaxTags {
		return nil, &Error{"tags", fmt.Sprintf("at most %d on one entry", MaxTags), fmt.Sprint(len(tags))}
	}
	return tags, nil
}

// Value checks a value's size.
func Value(size, most int) error {
	if size > most {
		return &Error{"value", fmt.Sprintf("at most %d bytes", most), fmt.Sprintf("%d bytes", size)}
	}
	return nil
}

// TTL checks a TTL and replaces 0 with fallback.
func TTL(ttl, fallback time.Duration) (time.Duration, error) {
	switch {
	case ttl == 0:
		return fallback, nil
	case ttl < 0 && ttl != NoExpiry:
		return 0, &Error{"ttl", "positive, 0 for the default, or NoExpiry", ttl.String()}
	}
	return ttl, nil
}

// NotNegative checks an option that has no meaning below zero.
func NotNegative[N ~int | ~int64 | ~float64](what string, n N) error {
	if n < 0 {
		return &Error{what, "0 or more", fmt.Sprint(n)}
	}
	return nil
}

// Millis rounds a duration that is not negative up to whole milliseconds, and
// down to a century. miniredis keeps a TTL as a Duration, where a longer one, or
// the sum of a TTL and its grace, would overflow and expire at once.
func Millis(d time.Duration) int64 {
	const century = 36525 * 24 * time.Hour
	return (min(d, century) + time.Millisecond - 1).Milliseconds()
}

// Quote makes a name fit for an error message: escaped, and cut if it is long.
func Quote(name string) string {
	const most = 80
	if len(name) > most {
		return fmt.Sprintf("%q...", name[:most])
	}
	return fmt.Sprintf("%q", name)
}
