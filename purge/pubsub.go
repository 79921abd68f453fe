package purge

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"strconv"
	"time"

	"github.com/redis/rueidis"
	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/metric"
	"go.opentelemetry.io/otel/trace"

	"github.com/tagevict/tagevict/internal/keyname"
	"github.com/tagevict/tagevict/internal/limits"
	"github.com/tagevict/tagevict/internal/runner"
	"github.com/tagevict/tagevict/internal/telemetry"
)

const (
	defaultRecordSize = 10_000

	// publishBatch bounds the events of one script or pipeline.
	publishBatch = 256
)

var (
	publishScript = runner.Load("events/publish.lua")
	changesKeys   = []string{keyname.Changes}
)

// PubSubOptions configures a PubSub. Its zero value is ready to use.
type PubSubOptions struct {
	// RecordSize bounds the record of changes: 10,000 if it is 0. An entity
	// takes one place, and so does each tag of an event that lists tags. All
	// publishers of a server share the record, so give them the same size.
	RecordSize int

	// Timeout bounds one round trip: 5 s if it is 0.
	Timeout time.Duration

	// Logger hears of failures. Nil means slog.Default().
	Logger *slog.Logger

	// MeterProvider and TracerProvider turn OpenTelemetry on.
	MeterProvider  metric.MeterProvider
	TracerProvider trace.TracerProvider
}

// PubSub carries events over Redis pub/sub, on the channel
// "cache-invalidation:TYPE". Delivery is best effort: a subscriber gets only what
// is published while it is connected, and what it can read afterwards from a
// bounded record of changes. A PubSub is safe for concurrent use, and needs no
// closing.
type PubSub struct {
	runner     *runner.Runner
	recordSize string
	logger     *slog.Logger
	meters     meters
}

// NewPubSub returns a PubSub on a client that the caller owns. It sends nothing.
func NewPubSub(client rueidis.Client, options PubSubOptions) (*PubSub, error) {
	err := errors.Join(checkClient(client), limits.NotNegative("RecordSize", options.RecordSize), limits.NotNegative("Timeout", options.Timeout))
	if err != nil {
		return nil, fmt.Errorf("purge: %w", err)
	}
	return &PubSub{
		runner:     runner.New(client, options.Timeout),
		recordSize: strconv.Itoa(cmp.Or(options.RecordSize, defaultRecordSize)),
		logger:     orDefault(options.Logger),
		meters:     newMeters(telemetry.New(options.MeterProvider, options.TracerProvider, attribute.String("transport", "pubsub"))),
	}, nil
}

func checkClient(client rueidis.Client) error {
	if client == nil {
		return invalid("the client is nil")
	}
	return nil
}

// Purge publishes an event for each tag, and returns 0. The tag "product:42"
// becomes the event of product 42; one without such parts has the type "tag".
func (p *PubSub) Purge(ctx context.Context, tags ...string) (int, error) {
	return 0, publishTags(ctx, p, tags)
}

func publishTags(ctx context.Context, p Publisher, tags []string) error {
	events, err := eventsOf(tags)
	if err != nil {
		return fmt.Errorf("purge: publish: %w", err)
	}
	return p.Publish(ctx, events...)
}

// Publish records and publishes the events, or none if one is invalid. After any
// other error, some may have been published; repeating them does no harm.
func (p *PubSub) Publish(ctx context.Context, events ...Event) (err error) {
	texts, err := encodeAll(events)
	if err != nil {
		return fmt.Errorf("purge: publish: %w", err)
	}
	ctx, span := p.meters.Start(ctx, "tagevict.events.publish")
	defer func() { span.End(err) }()
	for len(events) > 0 {
		n := 0
		for weight := 0; n < len(events) && weight < publishBatch; n++ {
			weight += 1 + len(events[n].Tags)
		}
		if err := p.send(ctx, []publication{{events[:n], texts[:n]}}); err != nil {
			return fmt.Errorf("purge: publish: %w", err)
		}
		p.meters.published.Add(ctx, n)
		events, texts = events[n:], texts[n:]
	}
	return nil
}

// publication is one caller's events, and their encoded forms.
type publication struct {
	events []Event
	texts  []string
}

func (p *PubSub) send(ctx context.Context, publications []publication) error {
	args := append(make([]string, 0, 2+3*len(publications)), p.recordSize, "")
	for _, publication := range publications {
		for _, event := range publication.events {
			args = appendMembers(args, event)
		}
	}
	args[1] = strconv.Itoa(len(args) - 2)
	for _, publication := range publications {
		for i, event := range publication.events {
			args = append(args, keyname.EventChannel(event.Type), publication.texts[i])
		}
	}
	_, err := p.runner.Do(ctx, runner.Call{Script: publishScript, Keys: changesKeys, Args: args, Repeatable: true})
	return err
}
