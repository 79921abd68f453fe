package epoch

import (
	"fmt"
	"strconv"
	"strings"

	"github.com/tagevict/tagevict/internal/store"
)

const (
	// Format is the version of a state, and of the keys that it guards.
	Format = "2"

	// First is the epoch of the data that was stored before there were epochs.
	First = "00000000"
)

// State is a shard's state key; scripts/lib/state.lua describes the fields. Times
// are the shard's, in microseconds. The zero State stands for a missing key.
type State struct {
	// ID is the start of the key's text, through Run. It changes whenever a ticket
	// must be refused or a connection checked again.
	ID string

	Layout, Epoch, Run string
	Clock, Skew, Hold  int64
	Began              int64
	Replication        string
	Evicting           int64
}

// Key returns the name of the state of the keys that start with prefix.
func Key(prefix string) string { return prefix + "state" }

// ScriptKeys returns the KEYS of a script that includes scripts/lib/state.lua.
func ScriptKeys(prefix string) []string { return []string{prefix, Key(prefix)} }

// LayoutID returns the start of every State.ID that has this layout.
func LayoutID(layout string) string { return Format + " " + layout + " " }

// Parse reads a state key's text, which is empty if the key is missing.
func Parse(text string) (s State, err error) {
	if text == "" {
		return s, nil
	}
	rest, valid := text, true
	word := func() (w string) {
		w, rest, _ = strings.Cut(rest, " ")
		return w
	}
	number := func() int64 {
		n, err := strconv.ParseInt(word(), 10, 64)
		valid = valid && err == nil
		return n
	}
	if format := word(); format != Format {
		return s, fmt.Errorf("%w: the namespace has format %.8q, and this program knows format %s", store.ErrFormat, format, Format)
	}
	s.Layout, s.Epoch, s.Run = word(), word(), word()
	s.ID = text[:len(text)-len(rest)]
	s.Clock, s.Skew, s.Hold = number(), number(), number()
	_ = number() // since when the hold applies, which only scripts need
	s.Began, s.Replication, s.Evicting = number(), word(), number()
	if !valid || len(s.Epoch) != len(First) {
		return State{}, fmt.Errorf("%w: a shard's state key is damaged; deleting it empties the shard", store.ErrFormat)
	}
	return s, nil
}

// IsStale reports a script's refusal to run on a shard whose state is not the one
// that its caller has. It has changed nothing.
func IsStale(err error) bool { return err != nil && strings.HasPrefix(err.Error(), "STALE ") }
