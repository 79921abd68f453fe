package purge

import (
	"context"
	"log/slog"
	"slices"
	"time"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/backoff"
	"github.com/tagevict/tagevict/internal/limits"
	"github.com/tagevict/tagevict/internal/telemetry"
	"github.com/tagevict/tagevict/purge/internal/refusal"
)

const (
	// handleBatch bounds the events of one call of the Target.
	handleBatch = 512

	// readInterval is the least time between two reads that do not fill a batch. A
	// lone event is read at once; in a flood, events share reads and purges.
	readInterval = time.Millisecond

	// This many failed events, or bytes of them, stop a subscriber from taking more.
	maxHeld      = 2 * handleBatch
	maxHeldBytes = 2 * maxEventBytes
)

// meters are the instruments of one transport.
type meters struct {
	telemetry.Source
	published, handled, setAside, gaps *telemetry.Counter
}

func newMeters(source telemetry.Source) meters {
	return meters{
		Source:    source,
		published: source.Counter("tagevict.events.published", "Events published."),
		handled:   source.Counter("tagevict.events.handled", "Events that a subscriber has handled."),
		setAside:  source.Counter("tagevict.events.set_aside", "Events that were malformed or refused."),
		gaps:      source.Counter("tagevict.events.gaps", "Times that a subscriber may have missed events."),
	}
}

// delivery is an event on its way to the user.
type delivery struct {
	event Event
	id    string // the stream entry, if any
	text  string // as it came
}

// handler is the half of a subscriber that both transports share. It calls the
// user's code and holds what failed for another try. One goroutine uses it.
type handler struct {
	options SubscribeOptions
	logger  *slog.Logger
	meters  meters
	health  *health

	// done is told of each event that is finished with: handled if err is
	// nil, and otherwise set aside. It may be nil.
	done func(ctx context.Context, d delivery, err error)

	held    []delivery
	failed  failures
	retryAt time.Time
}

// appendDecoded appends the event in text to list, or sets it aside if it is malformed.
func (h *handler) appendDecoded(ctx context.Context, list []delivery, id, text string) []delivery {
	event, err := decodeEvent(text)
	d := delivery{event, id, text}
	if err != nil {
		h.setAside(ctx, d, err)
		return list
	}
	return append(list, d)
}

func (h *handler) wants(event Event) bool {
	return len(h.options.Types) == 0 || slices.Contains(h.options.Types, event.Type)
}

func (h *handler) setAside(ctx context.Context, d delivery, err error) {
	h.meters.setAside.Add(ctx, 1)
	h.logger.ErrorContext(ctx, "tagevict: event was set aside", "event", limits.Quote(d.text), "error", err)
	if h.done != nil {
		h.done(ctx, d, err)
	}
}

func (h *handler) full() bool {
	bytes := 0
	for _, d := range h.held {
		bytes += len(d.text)
	}
	return len(h.held) >= maxHeld || bytes >= maxHeldBytes
}

// untilRetry returns the time until a retry is due, or longest.
func (h *handler) untilRetry(longest time.Duration) time.Duration {
	if len(h.held) == 0 {
		return longest
	}
	return min(time.Until(h.retryAt), longest)
}

// handle tries fresh events, and then held ones if they are due.
func (h *handler) handle(ctx context.Context, fresh []delivery) {
	for batch := range slices.Chunk(fresh, handleBatch) {
		failed := h.try(ctx, batch)
		if len(failed) > 0 && len(h.held) == 0 {
			h.failed = 1
			h.retryAt = time.Now().Add(h.failed.pause())
		}
		h.held = append(h.held, failed...)
	}
	if len(h.held) == 0 || time.Now().Before(h.retryAt) {
		return
	}
	// What fails again goes to the back, so that each event gets its turn.
	n := min(h.failed.batchSize(len(h.held)), handleBatch)
	failed := h.try(ctx, h.held[:n])
	h.held = append(slices.Delete(h.held, 0, n), failed...)
	if len(failed) < n {
		h.failed = 0
	}
	if len(failed) > 0 {
		h.failed++
		h.retryAt = time.Now().Add(h.failed.pause())
	}
	if len(h.held) == 0 {
		h.health.set(ctx, nil)
	}
}

// try returns the events that have to be tried again.
func (h *handler) try(ctx context.Context, batch []delivery) (failed []delivery) {
	ctx, span := h.meters.Start(ctx, "tagevict.events.handle")
	span.Count("tagevict.events", len(batch))
	var last error
	handled := 0
	finish := func(d delivery, err error) {
		if err == nil && h.options.OnEvent != nil {
			if err = ctx.Err(); err == nil {
				err = recovering(func() error { return h.options.OnEvent(ctx, d.event) })
			}
		}
		switch {
		case refusal.Is(err):
			h.setAside(ctx, d, err)
		case err != nil:
			failed, last = append(failed, d), err
		default:
			if handled++; h.done != nil {
				h.done(ctx, d, nil)
			}
		}
	}
	// Each part is finished here unless it was refused, so Bisect has no error left.
	_ = refusal.Bisect(batch, func(part []delivery) error {
		err := h.purge(ctx, part)
		if refusal.Is(err) {
			return err
		}
		for _, d := range part {
			finish(d, err)
		}
		return nil
	}, finish)
	h.meters.handled.Add(ctx, handled)
	if last != nil {
		h.health.set(ctx, last)
	}
	span.End(last)
	return failed
}

func (h *handler) purge(ctx context.Context, batch []delivery) error {
	if h.options.Target == nil {
		return nil
	}
	requests := make([]request, 0, len(batch))
	reasons := map[string]bool{}
	for _, d := range batch {
		r := request{softUntil: d.event.SoftUntil}
		if len(reasons) <= maxReasons { // no more are spelt out
			r.reason = d.event.origin()
			reasons[r.reason] = true
		}
		for _, r.tag = range d.event.PurgeTags() {
			requests = append(requests, r)
		}
	}
	return recovering(func() error {
		_, err := purgeTarget(ctx, h.options.Target, requests)
		return err
	})
}

// gap runs the gap handler until it succeeds, and reports whether it did before
// ctx ended. It calls meanwhile, if that is not nil, between attempts.
func (h *handler) gap(ctx context.Context, gap Gap, meanwhile func()) bool {
	h.meters.gaps.Add(ctx, 1)
	h.logger.WarnContext(ctx, "tagevict: events may have been missed", "cause", gap.Cause, "caught_up", gap.CaughtUp)
	ctx = tagevict.WithReason(ctx, "events may have been missed: "+gap.Cause)
	for failed := failures(1); ; failed++ {
		err := recovering(func() (err error) {
			switch {
			case h.options.OnGap != nil:
				err = h.options.OnGap(ctx, gap)
			case !gap.CaughtUp && canClear(h.options.Target):
				_, err = h.options.Target.(Clearer).Clear(ctx)
			}
			return err
		})
		if err != nil || len(h.held) == 0 {
			h.health.set(ctx, err)
		}
		if err == nil {
			return true
		}
		if !backoff.Sleep(ctx, failed.pause()) {
			return false
		}
		if meanwhile != nil {
			meanwhile()
		}
	}
}
