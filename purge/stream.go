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

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/limits"
	"github.com/tagevict/tagevict/internal/redis/keyname"
	"github.com/tagevict/tagevict/internal/redis/listen"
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
	// events.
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
	names    keyname.Stream
	keys     []string // the KEYS of consume.lua and groups.lua
	maxLen   string
	replicas int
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
		publisher: publisher, names: names, keys: []string{string(names), names.Events(), names.Groups()},
		maxLen: strconv.Itoa(cmp.Or(options.MaxLen, defaultMaxLen)), replicas: options.WaitReplicas,
	}
	s.send, s.logger = s.addEvents, s.logger.With("stream", name)
	return s, nil
}

func (s *Stream) addEvents(ctx context.Context, events []encodedEvent) error {
	calls := make([]runner.Call, len(events))
	for i, event := range events {
		calls[i] = xadd(s.keys[1:2], "MAXLEN", "~", s.maxLen, "*", listen.EventField, event.text)
	}
	return s.add(ctx, calls, s.replicas)
}

func xadd(key []string, args ...string) runner.Call {
	return runner.Call{Command: "XADD", Keys: key, Args: args, Repeatable: true}
}

// add sends XADDs that have one key and equally many arguments. Plain commands
// are cheapest. One script takes their place on a full server, and before WAIT,
// which needs a connection for each call.
func (s *Stream) add(ctx context.Context, calls []runner.Call, replicas int) error {
	if replicas == 0 {
		var refused []runner.Call
		for i, reply := range s.runner.DoAll(ctx, calls) {
			if errors.Is(reply.Err, tagevict.ErrFull) {
				refused = append(refused, calls[i])
			} else if reply.Err != nil {
				return reply.Err
			}
		}
		if calls = refused; calls == nil {
			return nil
		}
	}
	script := runner.Call{
		Script: appendScript, Keys: []string{s.keys[0], calls[0].Keys[0]}, Args: []string{strconv.Itoa(len(calls[0].Args))}, Repeatable: true,
	}
	for _, call := range calls {
		script.Args = append(script.Args, call.Args...)
	}
	return s.runner.DoReplicated(ctx, []runner.Call{script}, replicas)[0].Err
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
	var rows []rueidis.RedisMessage
	if err == nil {
		rows, err = reply.ToArray()
	}
	var groups []Group
	for _, row := range rows {
		r := readFields(row)
		groups = append(groups, Group{Name: r.text(), Lag: r.number(), Pending: r.number(), Consumers: r.number(), Gap: r.number() == 1})
		err = cmp.Or(err, r.err)
	}
	if err != nil {
		return nil, fmt.Errorf("purge: list consumer groups: %w", err)
	}
	slices.SortFunc(groups, func(a, b Group) int { return strings.Compare(a.Name, b.Name) })
	return groups, nil
}
