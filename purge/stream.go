package purge

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/redis/rueidis"
	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/metric"
	"go.opentelemetry.io/otel/trace"

	"github.com/tagevict/tagevict/internal/limits"
	"github.com/tagevict/tagevict/internal/redis/keyname"
	"github.com/tagevict/tagevict/internal/redis/listen"
	"github.com/tagevict/tagevict/internal/redis/origin"
	"github.com/tagevict/tagevict/internal/redis/runner"
	"github.com/tagevict/tagevict/internal/telemetry"
)

const defaultMaxLen = 100_000

var (
	appendScript = runner.Load("events/append.lua")
	groupsScript = runner.Load("events/groups.lua")
)

// StreamOptions configures a Stream. Its zero value is ready to use.
type StreamOptions struct {
	// Name keeps several streams on one server apart. It is spelt like a
	// namespace, and empty means "default". Services of any namespace share it.
	Name string

	// MaxLen is how many events this publisher leaves in the stream, or a few
	// more: 100,000 if it is 0. A group that falls further behind has a gap.
	MaxLen int

	// WaitReplicas makes Publish succeed only once that many replicas hold the
	// events. A consumer that sets it trusts every publisher to, and so takes
	// no failover for a gap.
	WaitReplicas int

	// Timeout bounds one round trip: 5 s if it is 0.
	Timeout time.Duration

	// Logger hears of failures. Nil means slog.Default().
	Logger *slog.Logger

	// MeterProvider and TracerProvider turn OpenTelemetry on.
	MeterProvider  metric.MeterProvider
	TracerProvider trace.TracerProvider
}

// Stream carries events over a Redis stream. Each consumer group handles every
// event at least once, or is told of a gap. A Stream is safe for concurrent use,
// and needs no closing.
type Stream struct {
	*publisher
	name   string
	names  keyname.Stream
	keys   []string // the KEYS of consume.lua and groups.lua
	maxLen string
	guard  origin.Guard
}

// NewStream returns a Stream on a client that the caller owns. It sends nothing.
func NewStream(client rueidis.Client, options StreamOptions) (*Stream, error) {
	name, err := limits.Namespace(options.Name)
	if limit := (*limits.Error)(nil); errors.As(err, &limit) {
		limit.What = "stream name"
	}
	publisher, badClient := newPublisher(client, options.Timeout, options.Logger, telemetry.New(options.MeterProvider, options.TracerProvider,
		attribute.String("transport", "stream"), attribute.String("stream", name)))
	err = errors.Join(err, badClient, limits.NotNegative("MaxLen", options.MaxLen), limits.NotNegative("WaitReplicas", options.WaitReplicas))
	if err != nil {
		return nil, fmt.Errorf("purge: %w", err)
	}
	names := keyname.EventStream(name)
	s := &Stream{
		publisher: publisher, name: name, names: names, keys: []string{string(names), names.Events(), names.Groups()},
		maxLen: strconv.Itoa(cmp.Or(options.MaxLen, defaultMaxLen)),
		// The group is kept, and consume.lua records a gap.
		guard: origin.Guard{Runner: publisher.runner, WaitReplicas: options.WaitReplicas, TrustFailover: options.WaitReplicas > 0, KeepAfterRollback: true},
	}
	s.send, s.logger = s.addEvents, s.logger.With("stream", name)
	return s, nil
}

// String names the stream.
func (s *Stream) String() string { return "stream " + s.name }

func (s *Stream) addEvents(ctx context.Context, events []encodedEvent) error {
	args := append(make([]string, 0, 2+2*len(events)), s.maxLen, "2")
	for _, event := range events {
		args = append(args, listen.EventField, event.text)
	}
	call := runner.Call{Script: appendScript, Keys: []string{s.names.Events()}, Args: args, Repeatable: true}
	replication := s.runner.Replicate(s.guard.WaitReplicas)
	return cmp.Or(replication.Do(ctx, []runner.Call{call})[0].Err, replication.Err())
}

// Group is the progress of a consumer group.
type Group struct {
	Name string

	// Lag counts the events that no consumer has been given yet.
	Lag int

	// Pending counts the events that were given out and are not acknowledged.
	Pending int

	// Consumers counts the names that the server remembers, alive or not.
	Consumers int

	// Gap says that events were lost, and no consumer has handled that yet.
	Gap bool
}

// Groups lists the stream's consumer groups by name. It writes nothing.
func (s *Stream) Groups(ctx context.Context) ([]Group, error) {
	reply, err := s.runner.Do(ctx, runner.Call{Script: groupsScript, Keys: s.keys, Repeatable: true})
	if err != nil {
		return nil, fmt.Errorf("purge: list consumer groups: %w", err)
	}
	var groups []Group
	rows, _ := reply.AsMap()
	for name, row := range rows {
		n, _ := row.AsIntSlice()
		groups = append(groups, Group{Name: name, Lag: int(n[0]), Pending: int(n[1]), Consumers: int(n[2]), Gap: n[3] == 1})
	}
	slices.SortFunc(groups, func(a, b Group) int { return strings.Compare(a.Name, b.Name) })
	return groups, nil
}
