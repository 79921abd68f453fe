package purge

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"slices"
	"time"

	"github.com/redis/rueidis"

	"github.com/tagevict/tagevict/internal/batch"
	"github.com/tagevict/tagevict/internal/limits"
	"github.com/tagevict/tagevict/internal/redis/runner"
	"github.com/tagevict/tagevict/internal/telemetry"
)

// publishBatch bounds the events and tags of one script or pipeline.
const publishBatch = 256

// publisher is what a PubSub and a Stream share. They differ in send.
type publisher struct {
	runner *runner.Runner
	logger *slog.Logger
	meters meters
	send   func(context.Context, []encodedEvent) error
	merger *batch.Queue[[]encodedEvent, error]
}

type encodedEvent struct {
	Event
	text string
}

// meters are the instruments of one transport.
type meters struct {
	telemetry.Source
	published, handled, setAside, gaps *telemetry.Counter
}

func newPublisher(client rueidis.Client, timeout time.Duration, logger *slog.Logger, source telemetry.Source) (*publisher, error) {
	if client == nil {
		return nil, invalid("the client is nil")
	}
	p := &publisher{runner: runner.New(client, timeout), logger: cmp.Or(logger, slog.Default()), meters: meters{
		Source:    source,
		published: source.Counter("tagevict.events.published", "Events published."),
		handled:   source.Counter("tagevict.events.handled", "Events that a subscriber has handled."),
		setAside:  source.Counter("tagevict.events.set_aside", "Events that were malformed or refused."),
		gaps:      source.Counter("tagevict.events.gaps", "Times that a subscriber may have missed events."),
	}}
	p.merger = batch.New(batch.ScriptLanes, publishBatch, p.sendMerged)
	return p, limits.NotNegative("Timeout", timeout)
}

// Purge publishes an event for each tag, and returns 0. The tag "product:42"
// becomes the event of product 42; one without such parts has the type "tag".
// Their Reason is that of [tagevict.WithReason].
func (p *publisher) Purge(ctx context.Context, tags ...string) (int, error) {
	return p.SoftPurge(ctx, 0, tags...)
}

// SoftPurge is Purge with events whose SoftUntil is window from now.
func (p *publisher) SoftPurge(ctx context.Context, window time.Duration, tags ...string) (int, error) {
	events, badTag := eventsOf(tags)
	softUntil, err := windowEnd(window)
	if err = cmp.Or(badTag, err); err != nil {
		return 0, fmt.Errorf("purge: publish: %w", err)
	}
	reason := clipReason(telemetry.Reason(ctx))
	for i := range events {
		events[i].Reason, events[i].SoftUntil = reason, softUntil
	}
	return 0, p.Publish(ctx, events...)
}

// Publish returns nil once the server has the events, which works with its memory
// full too. It sends none if one is invalid. After any other error, some may have
// been published; repeating them does no harm.
//
// The events announce a change that has happened, so they are sent even if ctx has
// ended, and only the Timeout bounds each round trip. Under [WithWait] the caller
// keeps the purge for another try, and ctx counts.
func (p *publisher) Publish(ctx context.Context, events ...Event) (err error) {
	encoded := make([]encodedEvent, len(events))
	for i, event := range events {
		text, err := event.MarshalJSON()
		if err != nil {
			return fmt.Errorf("purge: publish: %w", err)
		}
		event.Tags = slices.Clone(event.Tags) // a merged send may outlive this call
		encoded[i] = encodedEvent{event, string(text)}
	}
	ctx, span := p.meters.Start(ctx, "tagevict.events.publish")
	defer func() { span.End(err) }()
	if ctx.Done() != nil && !mustWait(ctx) {
		ctx = context.WithoutCancel(ctx)
	}
	for len(encoded) > 0 {
		n, weight := 0, 0
		for ; n < len(encoded) && weight < publishBatch; n++ {
			weight += 1 + len(encoded[n].Tags)
		}
		failure, err := p.merger.Do(ctx, encoded[:n], weight)
		if err = cmp.Or(err, failure); err != nil {
			return fmt.Errorf("purge: publish: %w", err)
		}
		p.meters.published.Add(ctx, n)
		encoded = encoded[n:]
	}
	return nil
}

// sendMerged lets callers who would wait for each other share one round trip.
func (p *publisher) sendMerged(ctx context.Context, callers [][]encodedEvent) []error {
	return slices.Repeat([]error{p.send(ctx, slices.Concat(callers...))}, len(callers))
}
