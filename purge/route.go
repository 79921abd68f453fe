package purge

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/backoff"
	"github.com/tagevict/tagevict/internal/limits"
	"github.com/tagevict/tagevict/internal/telemetry"
	"github.com/tagevict/tagevict/purge/internal/refusal"
	"github.com/tagevict/tagevict/purge/internal/retry"
)

// route is a Route with its place among the stages, and its queue.
type route struct {
	Route
	index, stage int      // among all routes, and all stages
	next         []*route // the next stage
	canClear     bool
	publisher    Publisher // nil if the target is none
	timeout      time.Duration

	queue   retry.Queue[requestKey, request] // guarded by the Purger's mutex, but for Failures
	sending int                              // taken from the queue for an attempt; guarded too
	wake    chan struct{}                    // something in it may be worth sending
	hurry   chan struct{}                    // cut the pause short
	health  health                           // the latest failure, until a retry succeeds

	outcomes map[Status]*telemetry.Counter
	drops    *telemetry.Counter
}

// permanent reports a failure that retrying cannot fix.
func permanent(err error) bool {
	var several *resultError
	if errors.As(err, &several) {
		return false // another of that Purger's targets may yet succeed
	}
	return errors.Is(err, tagevict.ErrClosed) || errors.Is(err, tagevict.ErrReadOnly)
}

// send makes one attempt, passes the requests that the target refuses to reject, and
// waits for settle. A wait that is cut short fails the attempt.
func (r *route) send(ctx context.Context, requests []request, settle time.Duration, reject func(request, error)) (removed int, err error) {
	if !r.canClear {
		requests = slices.DeleteFunc(slices.Clone(requests), request.isClear)
	}
	timeout := r.timeout
	if slices.ContainsFunc(requests, request.isClear) {
		// A clear may scan a whole server, and unlike a purge it starts over when
		// it is repeated.
		timeout = max(20*timeout, timeout)
	}
	// A target that is itself a Purger must be done before the next stage begins.
	attempt, cancel := context.WithTimeout(WithWait(ctx), timeout)
	defer cancel()
	err = refusal.Bisect(requests, func(requests []request) error {
		return recovering(func() error {
			plain, events := r.split(requests)
			if len(events) > 0 {
				if err := r.publisher.Publish(attempt, events...); err != nil {
					return err
				}
			}
			n, err := purgeTarget(attempt, r.Target, plain)
			removed += n
			return err
		})
	}, reject)
	if err == nil && settle > 0 && !backoff.Sleep(ctx, settle) {
		err = fmt.Errorf("wait for the purge to settle: %w", ctx.Err())
	}
	return removed, err
}

// split puts events together again for a target that wants them, and returns the
// other requests as they are.
func (r *route) split(requests []request) (plain []request, events []Event) {
	if r.publisher == nil {
		return requests, nil
	}
	index := map[request]int{}
	for _, req := range requests {
		if req.event == (eventKey{}) {
			plain = append(plain, req)
			continue
		}
		tag := req.tag
		req.tag = ""
		i, ok := index[req]
		if !ok || len(events[i].Tags) == limits.MaxTags {
			i, index[req] = len(events), len(events)
			events = append(events, Event{Type: req.event.typ, ID: req.event.id, Reason: req.event.reason, SoftUntil: req.softUntil})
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
