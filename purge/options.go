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

	// ClearOnOverflow lets a full retry queue collapse into one Clear of the
	// target, which must be a Clearer. Without it the oldest tags are dropped.
	ClearOnOverflow bool

	// Settle is how long the target may go on serving what it has purged. A
	// purge or clear counts as done only that much later, so that later stages
	// cannot refill from it. Memory tiers of other processes need a second.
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
	// NoQueue turns the queue off.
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

// lanes checks the routes and links each to those before and after it.
func (o *Options) lanes() (stages [][]*lane, all []*lane, err error) {
	names := map[string]bool{}
	last := -1 // the index of the last of Stages that has a target
	for i, stage := range o.Stages {
		if len(stage) > 0 {
			last = i
		}
	}
	for i, stage := range slices.Concat(o.Stages, o.Background) {
		earlier := all[:len(all):len(all)]
		for j, route := range stage {
			route.Name = cmp.Or(route.Name, fmt.Sprintf("%T[%d][%d]", route.Target, i, j))
			switch {
			case route.Target == nil:
				err = errors.Join(err, invalid("route %d of stage %d has no Target", j, i))
			case names[route.Name]:
				err = errors.Join(err, invalid("two routes are named %q", route.Name))
			case route.Settle < 0:
				err = errors.Join(err, invalid("route %q has a negative Settle", route.Name))
			case route.ClearOnOverflow && !canClear(route.Target):
				err = errors.Join(err, invalid("route %q has ClearOnOverflow, but its target cannot be cleared", route.Name))
			}
			names[route.Name] = true
			l := newLane(route, i, o.QueueSize, earlier)
			l.lastInForeground, l.background = i == last, i > last
			for _, e := range earlier {
				e.later = append(e.later, l)
			}
			all = append(all, l)
		}
		stages = append(stages, all[len(earlier):])
	}
	if last < 0 {
		err = invalid("Stages has no target")
	}
	return stages, all, err
}
