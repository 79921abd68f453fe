package purge

import (
	"context"
	"log/slog"
	"slices"
	"time"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/backoff"
	"github.com/tagevict/tagevict/internal/limits"
	"github.com/tagevict/tagevict/purge/internal/refusal"
	"github.com/tagevict/tagevict/purge/internal/retry"
)

const (
	// handleBatch bounds the events of one call of the Target.
	handleBatch = 512

	// readInterval is the least time between two reads that do not fill a batch. A
	// lone event is read at once; in a flood, events share reads and purges.
	readInterval = time.Millisecond

	// This many failed events, or bytes of them, stop a subscriber from taking more.
	maxFailed      = 2 * handleBatch
	maxFailedBytes = 2 * maxEventBytes
)

// reconnect spaces out the attempts to reach the server.
var reconnect = backoff.Policy{First: retry.Policy.First, Max: time.Second}

// transport is where a subscription's events come from. One goroutine calls it.
type transport interface {
	// next returns the events that are waiting, if there is room for any. It
	// returns a gap at every call until gapHandled. It does not wait.
	next(ctx context.Context, room bool) ([]delivery, *gap, error)

	// wait returns when next may have something, or sooner, and after patience.
	wait(ctx context.Context, patience time.Duration) error

	// ack is told of each event that is finished with, and why if it was set aside.
	ack(ctx context.Context, d delivery, refusal error)

	gapHandled()
}

// delivery is an event on its way to the user.
type delivery struct {
	id    string // the stream entry's; on pub/sub, the text
	text  string // as it came
	event Event  // once it is decoded
}

// gap is a Gap, and whether the default is to clear the target.
type gap struct {
	Gap
	clear bool
}

// handler takes events from either transport to the user's code, and keeps those
// that failed for another try.
type handler struct {
	*Subscription
	transport transport
	options   SubscribeOptions
	logger    *slog.Logger
	meters    meters

	failed      retry.Queue[string, delivery] // by id
	failedBytes int
	retryAt     time.Time

	gapFailures int // attempts at the current gap
}

// newHandler also returns the context for the subscription's goroutines, which has
// the values of ctx and ends at Close.
func newHandler(ctx context.Context, t transport, options SubscribeOptions, logger *slog.Logger, m meters) (*handler, context.Context) {
	ctx, stop := context.WithCancel(context.WithoutCancel(ctx))
	return &handler{transport: t, options: options, logger: logger, meters: m, Subscription: &Subscription{
		stop:       stop,
		connection: health{logger: logger, message: "tagevict: cannot receive events"},
		handling:   health{logger: logger, message: "tagevict: cannot handle events"},
	}}, ctx
}

// round handles what the transport has, and waits until it is worth asking again.
// Its errors are the transport's.
func (h *handler) round(ctx context.Context) error {
	began, room := time.Now(), h.gapFailures == 0 && !h.full()
	fresh, gap, err := h.transport.next(ctx, room)
	if err != nil || ctx.Err() != nil {
		return err
	}
	for batch := range slices.Chunk(fresh, handleBatch) {
		h.tryFresh(ctx, batch)
	}
	h.retryFailed(ctx)
	if gap != nil {
		h.handleGap(ctx, *gap)
		return nil
	}
	h.gapFailures = 0 // another consumer may have handled it
	if h.failed.Len() == 0 {
		h.handling.set(ctx, nil)
	}

	patience := time.Second // a quiet stream is checked for gaps this often
	if h.failed.Len() > 0 {
		patience = min(patience, time.Until(h.retryAt))
	}
	switch {
	case h.full():
		backoff.Sleep(ctx, patience)
	case !room || len(fresh) >= handleBatch:
	case len(fresh) > 0:
		backoff.Sleep(ctx, readInterval-time.Since(began))
	default:
		return h.transport.wait(ctx, patience)
	}
	return nil
}

func (h *handler) full() bool { return h.failed.Len() >= maxFailed || h.failedBytes >= maxFailedBytes }

// tryFresh decodes and handles events.
func (h *handler) tryFresh(ctx context.Context, batch []delivery) {
	wanted := batch[:0]
	for _, d := range batch {
		if _, queued := h.failed.Get(d.id); queued {
			continue
		}
		switch err := d.event.UnmarshalJSON([]byte(d.text)); {
		case err != nil:
			h.finish(ctx, d, err)
		case len(h.options.Types) > 0 && !slices.Contains(h.options.Types, d.event.Type):
			h.finish(ctx, d, nil)
		default:
			wanted = append(wanted, d)
		}
	}
	if first := h.failed.Len() == 0; h.try(ctx, wanted) > 0 && first {
		h.backOff()
	}
}

// retryFailed makes one attempt at the events that failed, if that is due.
func (h *handler) retryFailed(ctx context.Context) {
	if h.failed.Len() == 0 || time.Now().Before(h.retryAt) {
		return
	}
	batch := h.failed.TakeBatch(handleBatch)
	for _, d := range batch {
		h.failedBytes -= len(d.text)
	}
	failed := h.try(ctx, batch)
	if failed < len(batch) {
		h.failed.Failures = 0
	}
	if failed > 0 {
		h.backOff()
	}
}

func (h *handler) backOff() {
	h.failed.Failures++
	h.retryAt = time.Now().Add(h.failed.Pause())
}

// finish is done with an event, and sets it aside if there is a refusal.
func (h *handler) finish(ctx context.Context, d delivery, refusal error) {
	if refusal != nil {
		h.meters.setAside.Add(ctx, 1)
		h.logger.ErrorContext(ctx, "tagevict: event was set aside", "event", limits.Quote(d.text), "error", refusal)
	}
	h.transport.ack(ctx, d, refusal)
}

// try handles events, queues those that fail, and returns their number.
func (h *handler) try(ctx context.Context, batch []delivery) (failed int) {
	if len(batch) == 0 {
		return 0
	}
	ctx, span := h.meters.Start(ctx, "tagevict.events.handle")
	span.Count("tagevict.events", len(batch))
	var last error
	afterPurge := func(d delivery, err error) {
		if err == nil && h.options.OnEvent != nil {
			if err = ctx.Err(); err == nil {
				err = recovering(func() error { return h.options.OnEvent(ctx, d.event) })
			}
		}
		if err == nil {
			h.meters.handled.Add(ctx, 1)
		}
		if err == nil || refusal.Is(err) {
			h.finish(ctx, d, err)
			return
		}
		failed, last = failed+1, err
		h.handling.set(ctx, err)
		if _, queued := h.failed.Get(d.id); !queued {
			h.failed.Put(d.id, d)
			h.failedBytes += len(d.text)
		}
	}
	// Each part is finished here unless it was refused, so Bisect has no error left.
	_ = refusal.Bisect(batch, func(part []delivery) error {
		err := recovering(func() error { return h.purge(ctx, part) })
		if refusal.Is(err) {
			return err
		}
		for _, d := range part {
			afterPurge(d, err)
		}
		return nil
	}, afterPurge)
	span.End(last)
	return failed
}

func (h *handler) purge(ctx context.Context, batch []delivery) error {
	if h.options.Target == nil {
		return nil
	}
	requests := make([]request, 0, len(batch))
	for _, d := range batch {
		r := request{softUntil: d.event.SoftUntil, reason: d.event.origin()}
		for _, r.tag = range d.event.PurgeTags() {
			requests = append(requests, r)
		}
	}
	_, err := purgeTarget(ctx, h.options.Target, requests)
	return err
}

// handleGap makes one attempt at a gap, and pauses if that fails.
func (h *handler) handleGap(ctx context.Context, g gap) {
	if h.gapFailures == 0 {
		h.meters.gaps.Add(ctx, 1)
		h.logger.WarnContext(ctx, "tagevict: events may have been missed", "cause", g.Cause, "caught_up", g.CaughtUp)
	}
	ctx = tagevict.WithReason(ctx, "events may have been missed: "+g.Cause)
	err := recovering(func() (err error) {
		switch {
		case h.options.OnGap != nil:
			err = h.options.OnGap(ctx, g.Gap)
		case g.clear && canClear(h.options.Target):
			_, err = h.options.Target.(Clearer).Clear(ctx)
		}
		return err
	})
	if err == nil {
		h.gapFailures = 0
		h.transport.gapHandled()
		return
	}
	h.handling.set(ctx, err)
	retry.Policy.Wait(ctx, h.gapFailures)
	h.gapFailures++
}
