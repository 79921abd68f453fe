package purge

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/backoff"
	"github.com/tagevict/tagevict/internal/limits"
	"github.com/tagevict/tagevict/internal/telemetry"
	"github.com/tagevict/tagevict/purge/internal/refusal"
)

// lane is a route, its place among the stages, and its retry queue.
type lane struct {
	Route
	queue
	stage          int
	earlier, later []*lane
	publishes      bool

	lastInForeground bool // in the last stage of Options.Stages
	background       bool // in Options.Background

	wake    chan struct{} // something may have become ready
	hurry   chan struct{} // cut the pause short
	failing atomic.Bool   // since the last retry that succeeded

	outcomes map[Status]*telemetry.Counter
	drops    *telemetry.Counter
}

func newLane(route Route, stage, size int, earlier []*lane) *lane {
	_, publishes := route.Target.(Publisher)
	return &lane{
		Route: route, queue: newQueue(size, route.ClearOnOverflow), stage: stage, earlier: earlier, publishes: publishes,
		wake: make(chan struct{}, 1), hurry: make(chan struct{}, 1),
	}
}

// permanent reports a failure that retrying cannot fix.
func permanent(err error) bool {
	var several *resultError
	if errors.As(err, &several) {
		return false // another of that Purger's targets may yet succeed
	}
	return errors.Is(err, tagevict.ErrClosed) || errors.Is(err, tagevict.ErrReadOnly)
}

// send makes one attempt, and passes the requests that the target refuses to reject.
func (l *lane) send(ctx context.Context, timeout time.Duration, requests []request, reject func(request, error)) (removed int, err error) {
	// A target that is itself a Purger must be done before the next stage begins.
	bounded, cancel := context.WithTimeout(WithWait(ctx), timeout)
	defer cancel()
	err = refusal.Bisect(requests, func(requests []request) error {
		return recovering(func() error {
			plain, events := l.split(requests)
			if len(events) > 0 {
				if err := l.Target.(Publisher).Publish(bounded, events...); err != nil {
					return err
				}
			}
			n, err := purgeTarget(bounded, l.Target, plain)
			removed += n
			return err
		})
	}, reject)
	return removed, err
}

// settle waits out Route.Settle after an attempt that succeeded. A wait that is
// cut short fails the attempt, which is then queued like any other.
func (l *lane) settle(ctx context.Context, err error) error {
	if err == nil && l.Settle > 0 && !backoff.Sleep(ctx, l.Settle) {
		return fmt.Errorf("wait for the purge to settle: %w", ctx.Err())
	}
	return err
}

// split puts events together again for a target that wants them, and returns the
// other requests as they are.
func (l *lane) split(requests []request) (plain []request, events []Event) {
	if !l.publishes {
		return requests, nil
	}
	index := map[request]int{}
	for _, r := range requests {
		if r.event == (eventKey{}) {
			plain = append(plain, r)
			continue
		}
		tag := r.tag
		r.tag = ""
		i, ok := index[r]
		if !ok || len(events[i].Tags) == limits.MaxTags {
			i, index[r] = len(events), len(events)
			events = append(events, Event{Type: r.event.typ, ID: r.event.id, Reason: r.event.reason, SoftUntil: r.softUntil})
		}
		events[i].Tags = append(events[i].Tags, tag)
	}
	for i, event := range events {
		if len(event.Tags) == 1 && event.Tags[0] == event.defaultTag() {
			events[i].Tags = nil
		}
	}
	return plain, events
}

// clear gets longer than a purge. It may scan a whole server, and unlike a purge
// it starts over when it is repeated.
func (l *lane) clear(ctx context.Context, timeout time.Duration) (removed int, err error) {
	bounded, cancel := context.WithTimeout(ctx, max(20*timeout, timeout))
	defer cancel()
	err = recovering(func() (err error) {
		removed, err = l.Target.(Clearer).Clear(bounded)
		return err
	})
	return removed, l.settle(ctx, err)
}
