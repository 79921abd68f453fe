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

	"github.com/tagevict/tagevict/internal/limits"
	"github.com/tagevict/tagevict/internal/redis/keyname"
	"github.com/tagevict/tagevict/internal/redis/runner"
	"github.com/tagevict/tagevict/internal/telemetry"
)

const defaultRecordSize = 10_000

var publishScript = runner.Load("events/publish.lua")

// PubSubOptions configures a PubSub. Its zero value is ready to use.
type PubSubOptions struct {
	// RecordSize bounds the change log: 10,000 if it is 0. An entity
	// takes one place, and so does each tag of an event that lists tags. All
	// publishers of a server share the change log, so give them the same size.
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
// bounded change log. A PubSub is safe for concurrent use, and needs no
// closing.
type PubSub struct {
	*publisher
	recordSize string
}

// NewPubSub returns a PubSub on a client that the caller owns. It sends nothing.
func NewPubSub(client rueidis.Client, options PubSubOptions) (*PubSub, error) {
	publisher, err := newPublisher(client, options.Timeout, options.Logger,
		telemetry.New(options.MeterProvider, options.TracerProvider, attribute.String("transport", "pubsub")))
	if err = errors.Join(err, limits.NotNegative("RecordSize", options.RecordSize)); err != nil {
		return nil, fmt.Errorf("purge: %w", err)
	}
	p := &PubSub{publisher: publisher, recordSize: strconv.Itoa(cmp.Or(options.RecordSize, defaultRecordSize))}
	p.send = p.recordAndPublish
	return p, nil
}

func (p *PubSub) recordAndPublish(ctx context.Context, events []encodedEvent) error {
	args := make([]string, 2, 2+3*len(events))
	for _, event := range events {
		args = appendMembers(args, event.Event)
	}
	args[0], args[1] = p.recordSize, strconv.Itoa(len(args)-2)
	for _, event := range events {
		args = append(args, keyname.EventChannel(event.Type), event.text)
	}
	_, err := p.runner.Do(ctx, runner.Call{Script: publishScript, Keys: changesKeys, Args: args, Repeatable: true})
	return err
}
