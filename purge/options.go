package purge

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"time"

	"go.opentelemetry.io/otel/metric"
	"go.opentelemetry.io/otel/trace"

	"github.com/tagevict/tagevict/internal/limits"
)

// NoQueue is the Options.QueueSize that turns retries off.
const NoQueue = -1

const (
	defaultQueueSize = 10_000
	defaultTimeout   = 30 * time.Second
)

// Route is a target as a Purger knows it.
type Route struct {
	// Name stands for the target in results, logs and metrics. The default is
	// made of its type and position.
	Name string

	Target Target

	// ClearOnOverflow makes New refuse a target that is no Clearer, and whose
	// tags would therefore be dropped if its queue overflowed.
	ClearOnOverflow bool

	// Settle is how long the target may go on serving what it has purged. A
	// purge or clear counts as done only that much later, so that later stages
	// cannot refill from it. Stores and caches of this module need none.
	Settle time.Duration
}

// Stage lists targets that are purged at the same time.
type Stage []Route

// Options configures a Purger. Only Stages is required.
type Options struct {
	// Stages are purged one after another. Put each cache after those that it
	// is filled from: data, then what is built from it, then CDNs and events.
	Stages []Stage

	// Background stages follow Stages, off the caller's path: a purge returns
	// with the status Scheduled, and without waiting for the Settle of the last
	// of Stages. They wait in the retry queues, which are in memory. See also
	// [WithWait].
	Background []Stage

	// QueueSize bounds the tags that wait for each target: 10,000 if it is 0.
	// Beyond that a Clearer is cleared instead, and any other target's oldest
	// tags are dropped. NoQueue turns the queue off.
	QueueSize int

	// OnDrop is told of queued tags that are given up before Close, because
	// the queue overflowed or the target refused them. They are logged too.
	// It may be called concurrently, and must not wait for Close.
	OnDrop func(Undone)

	// Timeout bounds one purge of one target: 30 s if it is 0. A Clear may take
	// twenty times as long. A route's Settle comes on top.
	Timeout time.Duration

	// Logger hears of failures. Nil means slog.Default().
	Logger *slog.Logger

	// MeterProvider and TracerProvider turn OpenTelemetry on.
	MeterProvider  metric.MeterProvider
	TracerProvider trace.TracerProvider
}

func (o *Options) setDefaults() error {
	if o.QueueSize < NoQueue {
		return invalid("QueueSize must be positive, 0 for the default, or NoQueue, got %d", o.QueueSize)
	}
	if o.QueueSize == NoQueue && len(o.Background) > 0 {
		return invalid("Background needs the queue, which NoQueue turns off")
	}
	o.QueueSize = cmp.Or(o.QueueSize, defaultQueueSize)
	o.Timeout = cmp.Or(o.Timeout, defaultTimeout)
	o.Logger = cmp.Or(o.Logger, slog.Default())
	return limits.NotNegative("Timeout", o.Timeout)
}

// routes checks the routes and links each to the next stage. It leaves
// out empty stages, and counts those that are left of Stages.
func (o *Options) routes() (stages [][]*route, foreground int, err error) {
	var previous []*route
	count, names := 0, map[string]bool{}
	for i, stage := range slices.Concat(o.Stages, o.Background) {
		if len(stage) == 0 {
			continue
		}
		var routes []*route
		for j, given := range stage {
			r := &route{
				Route: given, index: count, stage: i, canClear: canClear(given.Target), timeout: o.Timeout,
				wake: make(chan struct{}, 1), hurry: make(chan struct{}, 1),
			}
			r.publisher, _ = r.Target.(Publisher)
			r.Name = cmp.Or(r.Name, fmt.Sprintf("%T[%d][%d]", r.Target, i, j))
			r.health = health{logger: o.Logger.With("target", r.Name), message: "tagevict: purge failed and is queued"}
			switch {
			case r.Target == nil:
				err = errors.Join(err, invalid("route %d of stage %d has no Target", j, i))
			case names[r.Name]:
				err = errors.Join(err, invalid("two routes are named %q", r.Name))
			case r.Settle < 0:
				err = errors.Join(err, invalid("route %q has a negative Settle", r.Name))
			case r.ClearOnOverflow && !r.canClear:
				err = errors.Join(err, invalid("route %q has ClearOnOverflow, but its target cannot be cleared", r.Name))
			}
			routes, count, names[r.Name] = append(routes, r), count+1, true
		}
		for _, r := range previous {
			r.next = routes
		}
		if stages, previous = append(stages, routes), routes; i < len(o.Stages) {
			foreground++
		}
	}
	if foreground == 0 {
		err = invalid("Stages has no target")
	}
	return stages, foreground, err
}
