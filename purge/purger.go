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

// Purger sends each purge to many targets, stage by stage, and retries what
// failed. It is safe for concurrent use, and is itself a [SoftPurger], a
// [Clearer] and a [Publisher].
type Purger struct {
	options    Options
	stages     [][]*lane
	lanes      []*lane
	background []*lane // the last of lanes
	telemetry  telemetry.Source

	stop       context.CancelFunc
	workers    sync.WaitGroup
	stopGauges []func()
	progress   chan struct{} // signalled when a call ends or a queue shrinks

	mu       sync.Mutex // guards the lanes' queues too
	calls    int        // in progress
	reserved int        // tags that those calls will add to the background queues
	closing  bool       // no new calls
	closed   bool       // nothing more is queued
}

// New returns a Purger, which the caller must Close before it closes the targets.
func New(options Options) (*Purger, error) {
	if err := options.setDefaults(); err != nil {
		return nil, fmt.Errorf("purge: %w", err)
	}
	stages, lanes, err := options.lanes()
	if err != nil {
		return nil, fmt.Errorf("purge: %w", err)
	}
	ctx, stop := context.WithCancel(context.Background())
	p := &Purger{
		options: options, stages: stages, lanes: lanes, stop: stop, progress: make(chan struct{}, 1),
		telemetry: telemetry.New(options.MeterProvider, options.TracerProvider),
	}
	for _, l := range lanes {
		if l.background {
			p.background = append(p.background, l)
		}
		p.instrument(l)
		if options.QueueSize != NoQueue {
			p.workers.Go(func() { p.retry(ctx, l) })
		}
	}
	return p, nil
}

func (p *Purger) instrument(l *lane) {
	target := attribute.String("target", l.Name)
	l.outcomes = map[Status]*telemetry.Counter{}
	for _, status := range statuses {
		l.outcomes[status] = p.telemetry.Counter("tagevict.purger.calls", "Purges sent to a target, by outcome.",
			target, attribute.String("status", string(status)))
	}
	if p.options.QueueSize == NoQueue {
		return
	}
	l.drops = p.telemetry.Counter("tagevict.queue.dropped", "Queued tags that were given up.", target)
	p.stopGauges = append(p.stopGauges, p.telemetry.Gauge("tagevict.queue.depth", "Tags that wait for a retry.", func() int64 {
		p.mu.Lock()
		defer p.mu.Unlock()
		return int64(l.depth())
	}, target))
}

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
	return p.send(ctx, requests)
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
	return p.send(ctx, requests).Err
}

// Clear clears, stage by stage, every target that is a [Clearer]. It logs the
// others, publishers apart, and fails if there is no Clearer at all. It runs
// the Background stages too, and a clear that fails is not queued.
func (p *Purger) Clear(ctx context.Context) (int, error) {
	if !canClear(p) {
		return 0, fmt.Errorf("purge: clear: %w: no target can be cleared", errors.ErrUnsupported)
	}
	result := p.run(ctx, "tagevict.purger.clear", func(ctx context.Context, l *lane) TargetResult {
		if !canClear(l.Target) {
			if !l.publishes {
				p.options.Logger.WarnContext(ctx, "tagevict: target cannot be cleared and may be stale", "target", l.Name)
			}
			return TargetResult{Status: Done}
		}
		removed, err := l.clear(ctx, p.options.Timeout)
		if err != nil {
			return TargetResult{Status: Failed, Removed: removed, Err: err}
		}
		return TargetResult{Status: Done, Removed: removed}
	})
	return result.Removed, result.Err
}

func (p *Purger) send(ctx context.Context, requests []request) Result {
	if len(requests) == 0 {
		return Result{Status: Done}
	}
	scheduling := p.reserve(ctx, len(requests))
	if scheduling {
		defer p.release(len(requests))
	}
	// One call queues the requests for all background lanes.
	schedule := sync.OnceValue(func() bool { return p.schedule(ctx, requests) })
	return p.run(ctx, "tagevict.purger.purge", func(ctx context.Context, l *lane) (result TargetResult) {
		switch {
		case !scheduling || !l.background:
			result = p.sendTo(ctx, l, requests, !scheduling || !l.lastInForeground)
		case schedule():
			result = TargetResult{Status: Scheduled}
		default:
			result = TargetResult{Status: Failed, Err: tagevict.ErrClosed}
		}
		l.outcomes[result.Status].Add(ctx, 1)
		return result
	})
}

// sendTo makes the caller's own attempt at one target, and queues it if it fails.
func (p *Purger) sendTo(ctx context.Context, l *lane, requests []request, settle bool) TargetResult {
	var refused error
	removed, err := l.send(ctx, p.options.Timeout, requests, func(_ request, err error) { refused = err })
	if settle {
		err = l.settle(ctx, err)
	}
	result := TargetResult{Status: Failed, Removed: removed, Err: err}
	switch {
	case err == nil:
		if l.failing.Load() {
			signal(l.hurry)
		}
		if result.Err = refused; refused == nil {
			result.Status = Done
		}
	case !permanent(err) && p.queueFailed(ctx, l, requests, err) && refused == nil:
		result.Status = Queued
	}
	return result
}

// run calls each for every lane, stage by stage.
func (p *Purger) run(ctx context.Context, name string, each func(context.Context, *lane) TargetResult) Result {
	if !p.enter() {
		return failure(fmt.Errorf("purge: %w", tagevict.ErrClosed))
	}
	defer p.leave()
	ctx, span := p.telemetry.Start(ctx, name)
	results := make([]TargetResult, len(p.lanes))
	rest := results
	for _, stage := range p.stages {
		var wg sync.WaitGroup
		for i, l := range stage {
			call := func() {
				rest[i] = each(ctx, l)
				rest[i].Name, rest[i].Stage = l.Name, l.stage
			}
			if i < len(stage)-1 {
				wg.Go(call)
			} else {
				call()
			}
		}
		wg.Wait()
		rest = rest[len(stage):]
	}
	result := summarize(results)
	span.Count("tagevict.removed", result.Removed)
	span.End(result.Err)
	return result
}

func (p *Purger) enter() bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	if !p.closing {
		p.calls++
	}
	return !p.closing
}

func (p *Purger) leave() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.calls--
	if p.closing {
		signal(p.progress)
	}
}

// Close refuses new calls and retries what is queued until nothing is left or
// ctx ends. If ctx has no deadline, it waits for Options.Timeout at most. It
// returns what is left, with an error that matches tagevict.ErrIncomplete. A
// second Close does nothing.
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
	for _, l := range p.lanes {
		signal(l.hurry)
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
	return p.giveUp(ctx.Err())
}

func (p *Purger) busy() bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.calls > 0 || slices.ContainsFunc(p.lanes, func(l *lane) bool { return l.depth() > 0 })
}

// giveUp ends the queues, and returns what is left in them.
func (p *Purger) giveUp(cause error) ([]Undone, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.closed = true
	var left []Undone
	var names []string
	for _, l := range p.lanes {
		if l.depth() > 0 {
			undone := l.undone()
			if undone.Err == nil {
				undone.Err = cause
			}
			left, names = append(left, undone), append(names, l.Name)
		}
	}
	if left == nil {
		return nil, nil
	}
	return left, fmt.Errorf("purge: close: %w: purges are left for %q", tagevict.ErrIncomplete, names)
}
