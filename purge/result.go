package purge

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/purge/internal/refusal"
)

// ErrQueued marks a purge that is not done yet but that the Purger will go on
// trying, for as long as this process lives and the queue has room. Such an
// error matches tagevict.ErrIncomplete too.
var ErrQueued = errors.New("queued for retry")

// Status says how far a purge got.
type Status string

const (
	// Done means that the purge has taken effect.
	Done Status = "done"

	// Scheduled means that the purge has taken effect but for the stages of
	// Options.Background, where it follows. It is no error.
	Scheduled Status = "scheduled"

	// Queued means that the purge failed and will be tried again.
	Queued Status = "queued"

	// Failed means that the purge failed, and that at least part of it will
	// not be tried again.
	Failed Status = "failed"
)

// statuses are in order from best to worst.
var statuses = []Status{Done, Scheduled, Queued, Failed}

// Result says what one call to a Purger did.
type Result struct {
	// Status is the worst of the targets' statuses.
	Status Status

	// Removed is the sum over all targets.
	Removed int

	// Targets has one element for each route, in order. It is empty if there
	// was nothing to send, or if the call was refused as a whole.
	Targets []TargetResult

	// Err is nil if Status is Done or Scheduled, and matches ErrQueued if it is Queued.
	Err error
}

// TargetResult says what one target did.
type TargetResult struct {
	Name    string
	Stage   int // counted from 0
	Status  Status
	Removed int
	Err     error // nil if Status is Done or Scheduled
}

// Undone is what was still to be purged from a target when a Purger gave up.
type Undone struct {
	// Target is the route's name.
	Target string

	// Tags were not purged, or not after an earlier stage had been.
	Tags []string

	// All says that the target was still to be cleared.
	All bool

	// Err is the reason for giving up.
	Err error
}

func failure(err error) Result { return Result{Status: Failed, Err: err} }

func summarize(targets []TargetResult) Result {
	result := Result{Status: Done, Targets: targets}
	var texts []string
	var causes []error
	incomplete := false
	for _, t := range targets {
		result.Removed += t.Removed
		if slices.Index(statuses, t.Status) > slices.Index(statuses, result.Status) {
			result.Status = t.Status
		}
		if t.Err == nil {
			continue
		}
		incomplete = incomplete || !refusal.Is(t.Err)
		texts = append(texts, fmt.Sprintf("%s %s: %v", t.Name, t.Status, t.Err))
		causes = append(causes, t.Err)
	}
	if causes == nil {
		return result
	}
	if incomplete {
		causes = append(causes, tagevict.ErrIncomplete)
	}
	result.Err = &resultError{"purge: " + strings.Join(texts, "; "), causes, result.Status == Queued}
	return result
}

// resultError matches each target's error, but ErrQueued only if nothing failed
// for good. A target that is itself a Purger may have queued its own part.
type resultError struct {
	text   string
	causes []error
	queued bool
}

func (e *resultError) Error() string { return e.text }

func (e *resultError) Is(target error) bool {
	if target == ErrQueued {
		return e.queued
	}
	return errors.Is(errors.Join(e.causes...), target)
}

func (e *resultError) As(target any) bool { return errors.As(errors.Join(e.causes...), target) }
