package purge

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"go.opentelemetry.io/otel/attribute"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/limits"
	"github.com/tagevict/tagevict/internal/telemetry"
)

const (
	purgeSpan = "tagevict.purger.purge"
	clearSpan = "tagevict.purger.clear"
)

// Purger sends each purge to many targets, stage by stage, and retries what
// failed. It is safe for concurrent use, and is itself a [SoftPurger], a
// [Clearer] and a [Publisher].
type Purger struct {
	options    Options
	routes     []*route
	stages     [][]*route
	foreground int // how many of stages come before those of Options.Background
	telemetry  telemetry.Source

	stop       context.CancelFunc
	workers    sync.WaitGroup
	stopGauges []func()
	progress   chan struct{} // signalled when a call ends or a queue shrinks

	mu       sync.Mutex     // guards the routes' queues and the calls' results too
	calls    map[*call]bool // in progress
	reserved int            // tags that those calls will add to the background queues
	closing  bool           // no new calls
	closed   bool           // nothing more is queued
}

// New returns a Purger, which the caller must Close before it closes the targets.
func New(options Options) (*Purger, error) {
	if err := options.setDefaults(); err != nil {
		return nil, fmt.Errorf("purge: %w", err)
	}
	stages, foreground, err := options.routes()
	if err != nil {
		return nil, fmt.Errorf("purge: %w", err)
	}
	ctx, stop := context.WithCancel(context.Background())
	p := &Purger{
		options: options, routes: slices.Concat(stages...), stages: stages, foreground: foreground,
		telemetry: telemetry.New(options.MeterProvider, options.TracerProvider),
		stop:      stop, progress: make(chan struct{}, 1), calls: map[*call]bool{},
	}
	for _, r := range p.routes {
		p.instrument(r)
		if options.QueueSize != NoQueue {
			p.workers.Go(func() { p.workOff(ctx, r) })
		}
	}
	return p, nil
}

func (p *Purger) instrument(r *route) {
	target := attribute.String("target", r.Name)
	r.outcomes = map[Status]*telemetry.Counter{}
	for _, status := range statuses {
		r.outcomes[status] = p.telemetry.Counter("tagevict.purger.calls", "Purges sent to a target, by outcome.",
			target, attribute.String("status", string(status)))
	}
	if p.options.QueueSize == NoQueue {
		return
	}
	r.drops = p.telemetry.Counter("tagevict.queue.dropped", "Queued tags that were given up.", target)
	p.stopGauges = append(p.stopGauges, p.telemetry.Gauge("tagevict.queue.depth", "Tags that wait for a retry.", func() int64 {
		p.mu.Lock()
		defer p.mu.Unlock()
		return int64(r.depth())
	}, target))
}

// Options returns what the Purger was made with, for a caller that keeps each
// stage's progress itself, as the outbox's relay does. The stages must not be
// changed.
func (p *Purger) Options() Options { return p.options }

// Purge is [Purger.PurgeWithResult] for callers that need only the total. The
// error is nil only if every target is done, or is in Options.Background.
func (p *Purger) Purge(ctx context.Context, tags ...string) (int, error) {
	result, err := p.PurgeWithResult(ctx, tags...)
	return result.Removed, err
}

// PurgeWithResult sends the tags to every target and says what each did. The
// error is Result.Err.
//
// A target that fails does not stop the others. If it is queued, the later
// stages are purged now and once more after it has succeeded, because they may
// have refilled from it meanwhile.
//
// The purge is carried out even if ctx has ended. The call then returns early, with
// the targets that are not done yet as Queued, and Close waits for them.
func (p *Purger) PurgeWithResult(ctx context.Context, tags ...string) (Result, error) {
	result := p.purge(ctx, 0, tags)
	return result, result.Err
}

// SoftPurge is [Purger.Purge], but soft for the targets that are SoftPurgers. The
// window starts now: a later stage or a retry gets what is left of it, or a hard
// purge if nothing is. In a queue, the stricter of two purges of a tag wins.
func (p *Purger) SoftPurge(ctx context.Context, window time.Duration, tags ...string) (int, error) {
	result := p.purge(ctx, window, tags)
	return result.Removed, result.Err
}

func (p *Purger) purge(ctx context.Context, window time.Duration, tags []string) Result {
	softUntil, err := windowEnd(window)
	if err = cmp.Or(err, limits.Tags(tags...)); err != nil {
		return failure(fmt.Errorf("purge: %w", err))
	}
	var requests []request
	reason := telemetry.Reason(ctx)
	for _, tag := range limits.Distinct(tags) {
		requests = append(requests, request{requestKey{tag: tag}, softUntil, reason})
	}
	return p.send(ctx, purgeSpan, requests)
}

// Publish is [Purger.Purge] of the events' tags, except that targets that are
// Publishers get the events themselves. It gives a publish the retry queue.
func (p *Purger) Publish(ctx context.Context, events ...Event) error {
	var requests []request
	for _, event := range events {
		if err := event.check(); err != nil {
			return fmt.Errorf("purge: %w", err)
		}
		key, reason := eventKey{event.Type, event.ID, event.Reason}, cmp.Or(telemetry.Reason(ctx), event.origin())
		for _, tag := range limits.Distinct(event.PurgeTags()) {
			requests = append(requests, request{requestKey{tag, key}, event.SoftUntil, reason})
		}
	}
	return p.send(ctx, purgeSpan, requests).Err
}

// Clear is [Purger.Purge] of everything, for every target that is a [Clearer]. It
// logs the others, publishers apart, and fails if there is no Clearer at all. It
// runs the Background stages too.
func (p *Purger) Clear(ctx context.Context) (int, error) {
	if !canClear(p) {
		return 0, fmt.Errorf("purge: clear: %w: no target can be cleared", errors.ErrUnsupported)
	}
	result := p.send(WithWait(ctx), clearSpan, []request{{requestKey: clearKey}})
	return result.Removed, result.Err
}

// Close refuses new calls, and waits for those in progress and for the queues until
// nothing is left or ctx ends. If ctx has no deadline, it waits for Options.Timeout
// at most. It returns what is left, with an error that matches
// tagevict.ErrIncomplete. A second Close does nothing.
func (p *Purger) Close(ctx context.Context) ([]Undone, error) {
	p.mu.Lock()
	again := p.closing
	p.closing = true
	p.mu.Unlock()
	if again {
		return nil, nil
	}
	if _, ok := ctx.Deadline(); !ok {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, p.options.Timeout)
		defer cancel()
	}
	for _, r := range p.routes {
		signal(r.hurry)
	}
	for ctx.Err() == nil && p.busy() {
		select {
		case <-p.progress:
		case <-ctx.Done():
		}
	}
	p.stop()
	p.workers.Wait()
	for _, stop := range p.stopGauges {
		stop()
	}
	left := p.giveUp(ctx.Err())
	if left == nil {
		return nil, nil
	}
	return left, fmt.Errorf("purge: close: %w: purges are left for %d targets, of which the first is %q", tagevict.ErrIncomplete, len(left), left[0].Target)
}

func (p *Purger) busy() bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return len(p.calls) > 0 || slices.ContainsFunc(p.routes, func(r *route) bool { return r.depth() > 0 })
}
