package purge

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"github.com/tagevict/tagevict/internal/backoff"
	"github.com/tagevict/tagevict/internal/limits"
	"github.com/tagevict/tagevict/purge/internal/retry"
)

// A cache may refill from an earlier stage until that stage is purged. So when a route
// is done with a request from its queue, it queues the request for the next stage.

// retryBatch bounds the tags of one retry.
const retryBatch = 1000

var errOverflow = errors.New("the retry queue is full")

// enqueue adds requests to the routes' queues, unless the Purger has none or has closed.
func (p *Purger) enqueue(ctx context.Context, requests []request, routes ...*route) bool {
	for _, r := range routes {
		p.mu.Lock()
		if p.closed || p.options.QueueSize == NoQueue {
			p.mu.Unlock()
			return false
		}
		dropped := r.add(requests, p.options.QueueSize)
		p.mu.Unlock()

		signal(r.wake)
		for _, other := range p.routes {
			if !other.canClear && (other == r || other.stage > r.stage) {
				p.reportDropped(ctx, other, dropped, errOverflow)
			}
		}
	}
	return true
}

// add queues requests. Past size it returns the oldest, and queues a clear in their
// place. The others stay for the sake of later stages that cannot be cleared.
func (r *route) add(requests []request, size int) (dropped []request) {
	for _, req := range requests {
		if older, ok := r.queue.Get(req.requestKey); ok {
			req.softUntil, req.reason = stricter(older.softUntil, req.softUntil), cmp.Or(older.reason, req.reason)
		}
		r.queue.Put(req.requestKey, req)
	}
	if r.clearIsQueued() {
		size++
	}
	if excess := r.queue.Len() - size; excess > 0 {
		dropped = r.queue.Take(excess)
		r.queue.Put(clearKey, request{requestKey: clearKey, reason: errOverflow.Error()})
	}
	return dropped
}

func (r *route) clearIsQueued() bool {
	_, ok := r.queue.Get(clearKey)
	return ok
}

func (p *Purger) reportDropped(ctx context.Context, r *route, requests []request, cause error) {
	undone, ok := r.undone(requests, cause)
	if !ok {
		return
	}
	r.drops.Add(ctx, len(requests))
	p.options.Logger.ErrorContext(ctx, "tagevict: queued purge was dropped",
		"target", r.Name, "tags", len(requests), "first", limits.Quote(requests[0].tag), "error", cause)
	if p.options.OnDrop != nil {
		p.options.OnDrop(undone)
	}
}

// undone describes requests that are given up, and reports whether any concerned the route.
func (r *route) undone(requests []request, cause error) (Undone, bool) {
	u := Undone{Target: r.Name, Err: cause}
	for _, req := range requests {
		if req.isClear() {
			u.All = r.canClear
		} else {
			u.Tags = append(u.Tags, req.tag)
		}
	}
	u.Tags = limits.Distinct(u.Tags)
	return u, u.All || len(u.Tags) > 0
}

// workOff sends what is queued for one route until ctx ends.
func (p *Purger) workOff(ctx context.Context, r *route) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-r.wake:
		}
		// Even a hurried route pauses a little, so that a burst of purges shares a call.
		pause := r.queue.Pause()
		backoff.Sleep(ctx, min(pause, retry.Policy.First))
		select {
		case <-time.After(pause - retry.Policy.First):
		case <-r.hurry:
		case <-ctx.Done():
		}
		for ctx.Err() == nil && p.sendQueued(ctx, r) {
		}
	}
}

// sendQueued makes one attempt. It reports false if that failed, or nothing was queued.
func (p *Purger) sendQueued(ctx context.Context, r *route) bool {
	p.mu.Lock()
	var batch []request
	if r.canClear && r.clearIsQueued() {
		batch = r.queue.Take(r.queue.Len()) // one clear does for all
	} else {
		batch = r.queue.TakeBatch(retryBatch)
	}
	r.sending = len(batch)
	p.mu.Unlock()
	if len(batch) == 0 {
		return false
	}
	defer func() {
		p.mu.Lock()
		defer p.mu.Unlock()
		r.sending = 0
		signal(p.progress)
	}()

	_, err := r.send(ctx, batch, r.Settle, func(bad request, err error) { p.reportDropped(ctx, r, []request{bad}, err) })
	if permanent(err) {
		p.reportDropped(ctx, r, batch, err)
	} else if r.health.set(ctx, err); err != nil {
		r.queue.Failures++
		p.enqueue(ctx, batch, r)
		return false
	}
	r.queue.Failures = 0
	p.enqueue(ctx, batch, r.next...)
	return true
}

// depth counts the requests that wait or are being sent. The caller holds the Purger's mutex.
func (r *route) depth() int { return r.queue.Len() + r.sending }

// giveUp ends the calls and the queues, and returns what they have left undone.
func (p *Purger) giveUp(cause error) (left []Undone) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.closed = true
	var earlier []request // what earlier stages would have passed on
	for _, stage := range p.stages {
		inherited := earlier
		for _, r := range stage {
			requests := r.queue.Take(r.queue.Len())
			for c := range p.calls {
				c.cancel()
				if status := c.results[r.index].Status; status == "" || status == Scheduled {
					requests = append(requests, c.requests...)
				}
			}
			if undone, ok := r.undone(slices.Concat(inherited, requests), cmp.Or(r.health.get(), cause)); ok {
				left = append(left, undone)
			}
			earlier = append(earlier, requests...)
		}
	}
	return left
}

// signal wakes the receiver of a channel of capacity one, now or at its next wait.
func signal(c chan struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}
