package purge

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"strconv"
	"sync/atomic"
	"time"

	"github.com/redis/rueidis"
	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/metric"
	"go.opentelemetry.io/otel/trace"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/batch"
	"github.com/tagevict/tagevict/internal/limits"
	"github.com/tagevict/tagevict/internal/redis/keyname"
	"github.com/tagevict/tagevict/internal/redis/runner"
	"github.com/tagevict/tagevict/internal/telemetry"
)

const (
	defaultRecordSize = 10_000

	// publishBatch bounds the events of one script or pipeline.
	publishBatch = 256

	// maxUntrimmed bounds the events that a publisher records between two trims.
	maxUntrimmed = 128
)

var (
	publishScript    = runner.Load("events/publish.lua")
	publishOneScript = runner.Load("events/publish_one.lua")
	changesKeys      = []string{keyname.Changes}
)

// PubSubOptions configures a PubSub. Its zero value is ready to use.
type PubSubOptions struct {
	// RecordSize bounds the change log: 10,000 if it is 0. An entity
	// takes one place, and so does each tag of an event that lists tags. All
	// publishers of a server share the change log, so give them the same size.
	// Each trims it only now and then, and may be up to 128 places over.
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
	runner     *runner.Runner
	merger     *batch.Queue[publication, error]
	recordSize string
	logger     *slog.Logger
	meters     meters

	trimEvery uint64        // of the lone events
	lone      atomic.Uint64 // counts them
}

// NewPubSub returns a PubSub on a client that the caller owns. It sends nothing.
func NewPubSub(client rueidis.Client, options PubSubOptions) (*PubSub, error) {
	err := errors.Join(checkClient(client), limits.NotNegative("RecordSize", options.RecordSize), limits.NotNegative("Timeout", options.Timeout))
	if err != nil {
		return nil, fmt.Errorf("purge: %w", err)
	}
	size := cmp.Or(options.RecordSize, defaultRecordSize)
	p := &PubSub{
		runner:     runner.New(client, options.Timeout),
		recordSize: strconv.Itoa(size),
		trimEvery:  uint64(min(max(size/16, 1), maxUntrimmed)),
		logger:     orDefault(options.Logger),
		meters:     newMeters(telemetry.New(options.MeterProvider, options.TracerProvider, attribute.String("transport", "pubsub"))),
	}
	p.merger = batch.New(batch.ScriptLanes, publishBatch, p.sendMerged)
	return p, nil
}

func checkClient(client rueidis.Client) error {
	if client == nil {
		return invalid("the client is nil")
	}
	return nil
}

// Purge publishes an event for each tag, and returns 0. The tag "product:42"
// becomes the event of product 42; one without such parts has the type "tag".
// Their Reason is that of [tagevict.WithReason].
func (p *PubSub) Purge(ctx context.Context, tags ...string) (int, error) {
	return p.SoftPurge(ctx, 0, tags...)
}

// SoftPurge is [PubSub.Purge] with events whose SoftUntil is window from now.
func (p *PubSub) SoftPurge(ctx context.Context, window time.Duration, tags ...string) (int, error) {
	return 0, publishTags(ctx, p, window, tags)
}

func publishTags(ctx context.Context, p Publisher, window time.Duration, tags []string) error {
	events, badTag := eventsOf(tags)
	softUntil, err := windowEnd(window)
	if err = cmp.Or(badTag, err); err != nil {
		return fmt.Errorf("purge: publish: %w", err)
	}
	reason := clipReason(telemetry.Reason(ctx))
	for i := range events {
		events[i].Reason, events[i].SoftUntil = reason, softUntil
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
		n, weight := 0, 0
		for ; n < len(events) && weight < publishBatch; n++ {
			weight += 1 + len(events[n].Tags)
		}
		failure, err := p.merger.Do(ctx, newPublication(events[:n], texts[:n], weight), weight)
		if err = cmp.Or(err, failure); err != nil {
			return fmt.Errorf("purge: publish: %w", err)
		}
		p.meters.published.Add(ctx, n)
		events, texts = events[n:], texts[n:]
	}
	return nil
}

// publication is one caller's share of a script's arguments: members of the
// change log, then channels and events in turn.
type publication struct {
	args    []string
	members int
}

func newPublication(events []Event, texts []string, members int) publication {
	args := make([]string, 0, members+2*len(events))
	for _, event := range events {
		args = appendMembers(args, event)
	}
	for i, event := range events {
		args = append(args, keyname.EventChannel(event.Type), texts[i])
	}
	return publication{args, members}
}

// sendMerged lets callers who would wait for each other share one script.
func (p *PubSub) sendMerged(ctx context.Context, publications []publication) []error {
	errs := make([]error, len(publications))
	err := p.send(ctx, publications)
	for i := range errs {
		// One caller's forbidden channel must not fail the others.
		if errs[i] = err; len(errs) > 1 && errors.Is(err, tagevict.ErrDenied) {
			errs[i] = p.send(ctx, publications[i:i+1])
		}
	}
	return errs
}

func (p *PubSub) send(ctx context.Context, publications []publication) error {
	call := runner.Call{Script: publishOneScript, Keys: changesKeys, Args: publications[0].args, Repeatable: true}
	// The first event trims too, for a process that publishes only a few.
	if len(publications) > 1 || publications[0].members > 1 || (p.lone.Add(1)-1)%p.trimEvery == 0 {
		call.Script, call.Args = publishScript, p.join(publications)
	}
	_, err := p.runner.Do(ctx, call)
	return err
}

// join returns the arguments of publish.lua.
func (p *PubSub) join(publications []publication) []string {
	args := append(make([]string, 0, 2+3*len(publications)), p.recordSize, "")
	for _, publication := range publications {
		args = append(args, publication.args[:publication.members]...)
	}
	args[1] = strconv.Itoa(len(args) - 2)
	for _, publication := range publications {
		args = append(args, publication.args[publication.members:]...)
	}
	return args
}
