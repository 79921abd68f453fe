package purge

import (
	"cmp"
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
	background bool           // it leaves those stages to their queues
	results    []TargetResult // by route; the Status is empty until it is known
	answered   chan struct{}  // closed when all are known
	cancel     context.CancelFunc
	caller     context.Context // once it has ended, the caller may not hear of a failure
}

// send starts a call, and waits for its results until ctx ends.
func (p *Purger) send(ctx context.Context, spanName string, requests []request) Result {
	if len(requests) == 0 {
		return Result{Status: Done}
	}
	ctx, span := p.telemetry.Start(ctx, spanName)
	detached, cancel := context.WithCancel(context.WithoutCancel(ctx))
	c := &call{requests: requests, results: make([]TargetResult, len(p.routes)), answered: make(chan struct{}), cancel: cancel, caller: ctx}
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
	background := slices.Concat(p.stages[p.foreground:]...)
	overflows := func(r *route) bool {
		return r.depth()+p.reserved+len(c.requests) > p.options.QueueSize && r.health.get() == nil
	}
	if len(background) > 0 && !mustWait(ctx) && !slices.ContainsFunc(background, overflows) {
		c.background = true
		p.reserved += len(c.requests)
		for _, r := range background {
			c.results[r.index].Status = Scheduled
			r.outcomes[Scheduled].Add(ctx, 1)
		}
	}
	return true
}

func (p *Purger) end(c *call) {
	c.cancel()
	p.mu.Lock()
	defer p.mu.Unlock()
	delete(p.calls, c)
	if c.background {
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
			results[i] = unfinished
		}
		results[i].Name, results[i].Stage = r.Name, r.stage
	}
	return results
}

// carryOut takes a call through the stages. The caller does not wait for the last
// one before the background to settle.
func (p *Purger) carryOut(ctx context.Context, c *call) {
	defer p.end(c)
	stages := p.stages
	if c.background {
		stages = stages[:p.foreground]
	}
	var settle time.Duration
	for i, stage := range stages {
		var others sync.WaitGroup
		for j, r := range stage {
			own := r.Settle
			if c.background && i == len(stages)-1 {
				own, settle = 0, max(settle, own)
			}
			if j < len(stage)-1 {
				others.Go(func() { p.sendTo(ctx, c, r, own) })
			} else {
				p.sendTo(ctx, c, r, own)
			}
		}
		others.Wait()
	}
	close(c.answered)
	if c.background && backoff.Sleep(ctx, settle) {
		p.enqueue(ctx, c.requests, p.stages[p.foreground]...)
	}
}

// sendTo makes a call's own attempt at one target, and queues it if that fails.
func (p *Purger) sendTo(ctx context.Context, c *call, r *route, settle time.Duration) {
	if c.requests[0].isClear() && !r.canClear && r.publisher == nil {
		p.options.Logger.WarnContext(ctx, "tagevict: target cannot be cleared and may be stale", "target", r.Name)
	}
	var refused error
	removed, err := 0, tagevict.ErrClosed
	if ctx.Err() == nil { // or Close has given up, and the target may be closed by now
		removed, err = r.send(ctx, c.requests, settle, func(_ request, err error) { refused = err })
	}
	status := Failed
	if err == nil {
		status = Done
		if r.health.get() != nil {
			signal(r.hurry)
		}
	} else if !permanent(err) && p.enqueue(ctx, c.requests, r) {
		status = Queued
		r.health.set(ctx, err)
	}
	if refused != nil {
		status, err = Failed, cmp.Or(err, refused)
	}
	r.outcomes[status].Add(ctx, 1)

	p.mu.Lock()
	c.results[r.index] = TargetResult{Status: status, Removed: removed, Err: err}
	p.mu.Unlock()
	if status == Failed && c.caller.Err() != nil && ctx.Err() == nil {
		p.options.Logger.ErrorContext(ctx, "tagevict: purge failed after its caller had left", "target", r.Name, "error", err)
	}
}
