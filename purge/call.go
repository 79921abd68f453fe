package purge

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/backoff"
)

type waitKey struct{}

// WithWait returns a context under which a [Purger] runs its Background stages
// too before it returns, so that a nil error means that every target is done.
// Use it where success lets a durable record of the purge be deleted, as in the
// consumer of a message queue. Streams, the webhook and the outbox do.
func WithWait(ctx context.Context) context.Context { return context.WithValue(ctx, waitKey{}, true) }

func mustWait(ctx context.Context) bool { return ctx.Value(waitKey{}) != nil }

// call is one purge or clear on its way through the stages. It has a goroutine of
// its own, since the data has changed whether or not the caller waits.
type call struct {
	requests   []request
	background []*route       // those that it leaves to their queues
	results    []TargetResult // by route; the Status is empty until it is known
	answered   chan struct{}  // closed when all are known
	cancel     context.CancelFunc
	abandoned  bool // the caller has left, and will not hear of a failure
}

// send starts a call, and waits for its results until ctx ends.
func (p *Purger) send(ctx context.Context, spanName string, requests []request) Result {
	if len(requests) == 0 {
		return Result{Status: Done}
	}
	ctx, span := p.telemetry.Start(ctx, spanName)
	detached, cancel := context.WithCancel(context.WithoutCancel(ctx))
	c := &call{requests: requests, results: make([]TargetResult, len(p.routes)), answered: make(chan struct{}), cancel: cancel}
	if !p.begin(ctx, c) {
		cancel()
		span.End(tagevict.ErrClosed)
		return failure(fmt.Errorf("purge: %w", tagevict.ErrClosed))
	}
	go p.carryOut(detached, c)
	select {
	case <-c.answered:
	case <-ctx.Done():
	}
	result := summarize(p.resultsSoFar(c, ctx.Err()))
	span.Count("tagevict.removed", result.Removed)
	span.End(result.Err)
	return result
}

// begin registers a call, unless the Purger is closing, and keeps room for it in
// the background queues. A call whose tags would overflow the queue of a healthy
// target runs those stages itself, which also slows down callers that outpace it.
func (p *Purger) begin(ctx context.Context, c *call) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.closing {
		return false
	}
	p.calls[c] = true
	background := p.stages[p.foreground-1][0].later
	overflows := func(r *route) bool {
		return r.queue.Len()+p.reserved+len(c.requests) > p.options.QueueSize && r.health.get() == nil
	}
	if len(background) > 0 && !mustWait(ctx) && !slices.ContainsFunc(background, overflows) {
		c.background = background
		p.reserved += len(c.requests)
		for _, r := range background {
			c.results[r.index].Status = Scheduled
		}
	}
	return true
}

func (p *Purger) end(c *call) {
	c.cancel()
	p.mu.Lock()
	defer p.mu.Unlock()
	delete(p.calls, c)
	if c.background != nil {
		p.reserved -= len(c.requests)
	}
	signal(p.progress)
}

// resultsSoFar gives the routes that are not done the caller's reason to leave.
func (p *Purger) resultsSoFar(c *call, cause error) []TargetResult {
	unfinished := TargetResult{Status: Queued, Err: cause}
	if p.options.QueueSize == NoQueue {
		unfinished.Status = Failed // nothing retries it if the attempt fails
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	results := slices.Clone(c.results)
	for i, r := range p.routes {
		if results[i].Status == "" {
			results[i], c.abandoned = unfinished, true
		}
		results[i].Name, results[i].Stage = r.Name, r.stage
	}
	return results
}

// carryOut takes a call through the stages.
func (p *Purger) carryOut(ctx context.Context, c *call) {
	if c.background == nil {
		for _, stage := range p.stages {
			p.runStage(ctx, c, stage, true)
		}
		p.end(c)
		close(c.answered)
		return
	}

	defer p.end(c)
	last := p.foreground - 1
	for i, stage := range p.stages[:p.foreground] {
		p.runStage(ctx, c, stage, i < last)
	}
	for _, r := range c.background {
		r.outcomes[Scheduled].Add(ctx, 1)
	}
	close(c.answered)

	var settle time.Duration
	for _, r := range p.stages[last] {
		settle = max(settle, r.Settle)
	}
	if backoff.Sleep(ctx, settle) {
		// No stage waits for a foreground target that is down: each is purged now,
		// and again after it.
		down := slices.ContainsFunc(c.results, func(t TargetResult) bool { return t.Status == Queued })
		p.enqueue(ctx, c.background, c.requests, func(r *route) bool { return down || r.stage == c.background[0].stage })
	}
}

// runStage sends the call to the routes of one stage, all at once.
func (p *Purger) runStage(ctx context.Context, c *call, stage []*route, settle bool) {
	run := func(r *route) {
		result := p.sendTo(ctx, r, c.requests, settle)
		r.outcomes[result.Status].Add(ctx, 1)
		p.mu.Lock()
		c.results[r.index] = result
		unheard := c.abandoned && result.Status == Failed
		p.mu.Unlock()
		if unheard && ctx.Err() == nil {
			p.options.Logger.ErrorContext(ctx, "tagevict: purge failed after its caller had left", "target", r.Name, "error", result.Err)
		}
	}
	var others sync.WaitGroup
	for _, r := range stage[1:] {
		others.Go(func() { run(r) })
	}
	run(stage[0])
	others.Wait()
}

// sendTo makes a call's own attempt at one target, and queues it if that fails.
func (p *Purger) sendTo(ctx context.Context, r *route, requests []request, settle bool) TargetResult {
	if ctx.Err() != nil { // Close has given up, and the target may be closed by now
		return TargetResult{Status: Failed, Err: tagevict.ErrClosed}
	}
	if requests[0].isClear() && !r.canClear {
		if !r.publishes {
			p.options.Logger.WarnContext(ctx, "tagevict: target cannot be cleared and may be stale", "target", r.Name)
		}
		return TargetResult{Status: Done}
	}
	var refused error
	removed, err := r.send(ctx, requests, func(_ request, err error) { refused = err })
	if settle {
		err = r.settle(ctx, err)
	}
	result := TargetResult{Status: Failed, Removed: removed, Err: err}
	switch {
	case err == nil:
		if r.health.get() != nil {
			signal(r.hurry)
		}
		if result.Err = refused; refused == nil {
			result.Status = Done
		}
	case !permanent(err) && p.enqueue(ctx, append([]*route{r}, r.later...), requests, func(other *route) bool { return other == r }):
		if r.health.set(ctx, err); refused == nil {
			result.Status = Queued
		}
	}
	return result
}
