package purge

import (
	"cmp"
	"context"
	"maps"
	"math/bits"
	"slices"
	"strings"
	"time"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/limits"
)

// clearKey is the key of a request to clear the target. No real tag is empty.
var clearKey requestKey

// request is one tag to purge from a target.
type request struct {
	requestKey

	// softUntil is the end of a soft purge's window, and zero for a hard purge.
	// Being a time and not a duration, it is not extended by waiting in a queue.
	softUntil time.Time

	reason string
}

func (r request) isClear() bool { return r.tag == "" }

// requestKey is what makes two requests the same, so that a queue keeps only one.
type requestKey struct {
	tag   string
	event eventKey // zero unless the tag came from an event
}

// eventKey is the Type, ID and Reason of an event.
type eventKey struct{ typ, id, reason string }

// windowEnd returns the softUntil of a window that starts now.
func windowEnd(window time.Duration) (time.Time, error) {
	if err := limits.SoftWindow(window); err != nil || window == 0 {
		return time.Time{}, err
	}
	return time.Now().Add(time.Duration(limits.Millis(window)) * time.Millisecond), nil
}

// stricter returns the softUntil that satisfies two purges of one tag. That is
// the earlier, so a hard purge wins.
func stricter(a, b time.Time) time.Time {
	if b.Before(a) {
		return b
	}
	return a
}

// purgeTarget purges the requests' tags in few calls: one for the hard purges, and one
// for each set of windows that lie within a factor of two, which gets the shortest of
// them. A window that has ended makes a hard purge, and one from an event may be longer
// than a store takes, so it is cut.
func purgeTarget(ctx context.Context, target Target, requests []request) (removed int, err error) {
	if reason := joinReasons(requests); reason != "" {
		ctx = tagevict.WithReason(ctx, reason)
	}
	if slices.ContainsFunc(requests, request.isClear) {
		return target.(Clearer).Clear(ctx)
	}
	soft, canSoft := target.(SoftPurger)
	tags, ends, now := map[int][]string{}, map[int]time.Time{}, time.Now()
	for _, r := range requests {
		class := 0
		if canSoft && r.softUntil.After(now) {
			class = bits.Len64(uint64(r.softUntil.Sub(now)))
			ends[class] = stricter(cmp.Or(ends[class], now.Add(limits.MaxSoftWindow)), r.softUntil)
		}
		tags[class] = append(tags[class], r.tag)
	}
	for _, class := range slices.Sorted(maps.Keys(tags)) {
		n := 0
		if window := time.Until(ends[class]).Round(time.Millisecond); window > 0 {
			n, err = soft.SoftPurge(ctx, window, limits.Distinct(tags[class])...)
		} else {
			n, err = target.Purge(ctx, limits.Distinct(tags[class])...)
		}
		if removed += n; err != nil {
			break
		}
	}
	return removed, err
}

// maxReasons bounds the reasons that are spelt out for purges that share a call.
const maxReasons = 3

func joinReasons(requests []request) string {
	var reasons []string
	for _, r := range requests {
		switch {
		case r.reason == "" || slices.Contains(reasons, r.reason):
		case len(reasons) == maxReasons:
			return strings.Join(reasons, "; ") + "; and others"
		default:
			reasons = append(reasons, r.reason)
		}
	}
	return strings.Join(reasons, "; ")
}

// origin describes an event as the reason of its purge.
func (e Event) origin() string {
	if e.Reason == "" {
		return "event " + e.defaultTag()
	}
	return "event " + e.defaultTag() + " (" + e.Reason + ")"
}
