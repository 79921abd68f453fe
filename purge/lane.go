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

// request is one tag to purge from a target.
type request struct {
	tag    string
	origin origin // zero unless the tag came from an event
}

// origin is an event without its tags.
type origin struct{ entityType, id, reason string }

// lane is a route, its place among the stages, and its retry queue.
type lane struct {
	Route
	queue
	stage          int
	earlier, later []*lane
	publishes      bool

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
	step, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	err = refusal.Bisect(requests, func(requests []request) error {
		return recovering(func() error {
			tags, events := l.split(requests)
			if len(events) > 0 {
				if err := l.Target.(Publisher).Publish(step, events...); err != nil || len(tags) == 0 {
					return err
				}
			}
			n, err := l.Target.Purge(step, tags...)
			removed += n
			return err
		})
	}, reject)
	return removed, l.settle(ctx, err)
}

// settle waits out Route.Settle after an attempt that succeeded. A wait that is
// cut short fails the attempt, which is then queued like any other.
func (l *lane) settle(ctx context.Context, err error) error {
	if err == nil && l.Settle > 0 && !backoff.Sleep(ctx, l.Settle) {
		return fmt.Errorf("wait for the purge to settle: %w", ctx.Err())
	}
	return err
}

// split puts events together again for a target that wants them.
func (l *lane) split(requests []request) (tags []string, events []Event) {
	index := map[origin]int{}
	for _, d := range requests {
		if !l.publishes || d.origin == (origin{}) {
			tags = append(tags, d.tag)
			continue
		}
		i, ok := index[d.origin]
		if !ok {
			i, index[d.origin] = len(events), len(events)
			events = append(events, Event{Type: d.origin.entityType, ID: d.origin.id, Reason: d.origin.reason})
		}
		events[i].Tags = append(events[i].Tags, d.tag)
	}
	for i, event := range events {
		if len(event.Tags) == 1 && event.Tags[0] == event.defaultTag() {
			events[i].Tags = nil
		}
	}
	return limits.Distinct(tags), events
}

// clear gets longer than a purge. It may scan a whole server, and unlike a purge
// it starts over when it is repeated.
func (l *lane) clear(ctx context.Context, timeout time.Duration) (removed int, err error) {
	step, cancel := context.WithTimeout(ctx, max(20*timeout, timeout))
	defer cancel()
	err = recovering(func() (err error) {
		removed, err = l.Target.(Clearer).Clear(step)
		return err
	})
	return removed, l.settle(ctx, err)
}
