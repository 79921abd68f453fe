package history

import (
	"fmt"
	"slices"
	"time"
)

// Time is a reading of a Database's clock, in nanoseconds. No two are equal,
// and their order is the real one, across processes too.
type Time int64

// Value is what is cached: a record of where it came from.
type Value struct {
	Key string

	// Parts[0] is the key's own row. The others came from the cached values
	// that its loader read.
	Parts []Part

	// Padding makes the value large. The history does not keep it.
	Padding string `json:",omitempty"`
}

// Part is one reading of one row.
type Part struct {
	// Key is the row's. It is empty if the cache cannot know that the value was
	// built from that key's entry.
	Key    string
	Tags   []string
	Loaded Time

	// Plain says that it was cached by a Set without a ticket.
	Plain bool `json:",omitempty"`
}

// Tags returns the tags of all parts.
func (v Value) Tags() []string {
	var tags []string
	for _, part := range v.Parts {
		tags = append(tags, part.Tags...)
	}
	slices.Sort(tags)
	return slices.Compact(tags)
}

// Kind says which call an Op was.
type Kind string

// The kinds of call. A fenced write is part of the Read that missed.
const (
	Read   Kind = "read"
	Set    Kind = "set"
	Purge  Kind = "purge"
	Delete Kind = "delete"
	Clear  Kind = "clear"
)

// Op is one call, for one key.
type Op struct {
	Kind       Kind
	Process    int
	Begin, End Time

	Key   string   // of a Read, Set or Delete
	Tags  []string // of a Purge
	Value Value    // that a Set wrote or a Read returned; no parts for a miss

	// Window makes a Purge a soft one. TakesSoft marks the Reads that may
	// return its entries until that has ended.
	Window    time.Duration
	TakesSoft bool

	// Failed says that the call returned an error. It promises nothing then,
	// and may take effect at any later time.
	Failed bool
}

// Hit reports a Read of a value that is older than the call. No other can be
// stale.
func (op *Op) Hit() bool {
	return op.Kind == Read && len(op.Value.Parts) > 0 && op.Value.Parts[0].Loaded < op.Begin
}

func (op *Op) String() string {
	if op.Window > 0 {
		return fmt.Sprintf("soft purge %q for %v by process %d", op.Tags, op.Window, op.Process)
	}
	if op.Kind == Purge {
		return fmt.Sprintf("purge %q by process %d", op.Tags, op.Process)
	}
	if op.Kind == Clear {
		return fmt.Sprintf("clear by process %d", op.Process)
	}
	return fmt.Sprintf("%s %q by process %d", op.Kind, op.Key, op.Process)
}
