package purge

import (
	"cmp"
	"context"
	"errors"
	"math"
	"time"

	"github.com/tagevict/tagevict/internal/backoff"
	"github.com/tagevict/tagevict/internal/limits"
	"github.com/tagevict/tagevict/purge/internal/retry"
)

// retryBatch bounds the tags of one retry.
const retryBatch = 1000

var errOverflow = errors.New("the retry queue is full")

// queued is a request that waits for one route.
//
// A cache may refill from an earlier stage until that stage is purged. So what is
// queued for one route is queued for all later ones too, and each queue is complete
// by itself, whatever becomes of the others when they overflow. The Purger numbers
// the requests, and a route is done with a number only if it has sent the request
// after every earlier stage was done with it.
type queued struct {
	request

	// first and last are the numbers of the oldest request that the route is not
	// done with, and of the newest. Those with one key share an item.
	first, last uint64

	// urgent says that the route has not had the request at all, so that it is
	// worth sending without waiting for earlier stages.
	urgent bool
}

// merge makes the item stand for another too. It keeps the first reason.
func (q *queued) merge(other *queued) {
	q.first, q.last = min(q.first, other.first), max(q.last, other.last)
	q.urgent = q.urgent || other.urgent
	q.softUntil = stricter(q.softUntil, other.softUntil)
	q.reason = cmp.Or(q.reason, other.reason)
}

// enqueue adds requests to the routes' queues, unless the Purger has none or has closed.
func (p *Purger) enqueue(ctx context.Context, routes []*route, requests []request, urgent func(*route) bool) bool {
	p.mu.Lock()
	if p.closed || p.options.QueueSize == NoQueue {
		p.mu.Unlock()
		return false
	}
	dropped := map[*route][]string{}
	for _, request := range requests {
		p.lastNumber++
		for _, r := range routes {
			r.add(&queued{request, p.lastNumber, p.lastNumber, urgent(r)})
			if r.queue.Len() > p.options.QueueSize {
				dropped[r] = append(dropped[r], r.makeRoom()...)
			}
		}
	}
	p.mu.Unlock()

	for _, r := range routes {
		signal(r.wake)
		p.reportDropped(ctx, r, dropped[r], errOverflow)
	}
	return true
}

func (r *route) add(item *queued) {
	if item.tag == allTags && !r.canClear {
		return
	}
	if !r.publishes {
		item.event = eventKey{}
	}
	if older, ok := r.queue.Get(item.requestKey); ok {
		older.merge(item)
	} else {
		r.queue.Add(item.requestKey, item)
	}
}

// makeRoom replaces the whole queue by one clear or, if the target cannot be
// cleared, drops the oldest tag.
func (r *route) makeRoom() (dropped []string) {
	all := &queued{request: request{requestKey: requestKey{tag: allTags}, reason: errOverflow.Error()}, first: math.MaxUint64}
	for item := range r.queue.All() {
		r.queue.Remove(item.requestKey)
		if !r.canClear {
			return []string{item.tag}
		}
		all.merge(item)
	}
	r.add(all)
	return nil
}

func (p *Purger) reportDropped(ctx context.Context, r *route, tags []string, cause error) {
	if len(tags) == 0 {
		return
	}
	r.drops.Add(ctx, len(tags))
	p.options.Logger.ErrorContext(ctx, "tagevict: queued purge was dropped",
		"target", r.Name, "tags", len(tags), "first", limits.Quote(tags[0]), "error", cause)
	if p.options.OnDrop != nil {
		p.options.OnDrop(r.undone(tags, cause))
	}
}

// workOff sends what is queued for one route until ctx ends.
func (p *Purger) workOff(ctx context.Context, r *route) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-r.wake:
		}
		// It pauses before the first attempt too, so that a burst of wake-ups
		// costs one scan of the queues.
		for failed := true; ; {
			if failed && !p.pause(ctx, r) {
				return
			}
			batch := p.nextBatch(r)
			if len(batch) == 0 {
				break
			}
			failed = !p.sendQueued(ctx, r, batch)
		}
	}
}

// pause waits before an attempt, and less if the route is hurried. It reports false
// if ctx ends.
func (p *Purger) pause(ctx context.Context, r *route) bool {
	p.mu.Lock()
	pause := r.queue.Pause()
	p.mu.Unlock()
	least := min(pause, retry.Policy.First)
	backoff.Sleep(ctx, least)
	select {
	case <-time.After(pause - least):
	case <-r.hurry:
	case <-ctx.Done():
	}
	return ctx.Err() == nil
}

// attempt is a queued item as it was when it was sent.
type attempt struct {
	request
	item *queued
	last uint64

	// doneBelow is the item's first if the attempt succeeds: the oldest number that
	// an earlier stage was not done with, or else the one after last.
	doneBelow uint64
}

// nextBatch returns the items that are worth an attempt now.
func (p *Purger) nextBatch(r *route) (batch []attempt) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if r.queue.Len() == 0 {
		return nil
	}
	// The oldest number that an earlier stage has queued, for each tag and for any.
	oldest, oldestOfAll := map[string]uint64{}, uint64(math.MaxUint64)
	for _, earlier := range r.earlier {
		for item := range earlier.queue.All() {
			oldest[item.tag] = min(item.first, cmp.Or(oldest[item.tag], item.first))
			oldestOfAll = min(item.first, oldestOfAll)
		}
	}
	doneBelow := func(item *queued) uint64 {
		next := item.last + 1
		if item.tag == allTags {
			return min(next, oldestOfAll)
		}
		return min(next, cmp.Or(oldest[item.tag], next), cmp.Or(oldest[allTags], next))
	}
	for _, item := range r.queue.Batch(retryBatch, func(item *queued) bool { return item.urgent || item.first < doneBelow(item) }) {
		batch = append(batch, attempt{item.request, item, item.last, doneBelow(item)})
	}
	return batch
}

// sendQueued makes one attempt, and reports false if it is to be repeated.
func (p *Purger) sendQueued(ctx context.Context, r *route, batch []attempt) bool {
	requests := make([]request, len(batch))
	for i, a := range batch {
		requests[i] = a.request
	}
	var cause error
	refused := map[requestKey]bool{}
	_, err := r.send(ctx, requests, func(bad request, err error) { refused[bad.requestKey], cause = true, err })
	err = r.settle(ctx, err)
	giveUp := permanent(err)
	if giveUp {
		cause = err
	}
	again := err != nil && !giveUp

	var dropped []string
	p.mu.Lock()
	for _, a := range batch {
		switch item, _ := r.queue.Get(a.requestKey); {
		case item != a.item: // the queue has overflowed meanwhile
		case giveUp || refused[a.requestKey]:
			r.queue.Remove(a.requestKey)
			dropped = append(dropped, a.tag)
		case again:
			item.urgent = true
		case item.last < a.doneBelow:
			r.queue.Remove(a.requestKey)
		default: // it was queued again meanwhile, or has yet to follow an earlier stage
			item.first, item.urgent = max(item.first, a.doneBelow), item.urgent && item.last != a.last
		}
	}
	if again {
		r.queue.Failed()
	} else {
		r.queue.Succeeded()
	}
	p.mu.Unlock()

	p.reportDropped(ctx, r, dropped, cause)
	if !giveUp {
		r.health.set(ctx, err)
	}
	for _, later := range r.later {
		signal(later.wake)
	}
	signal(p.progress)
	return !again
}

// undone reports tags, which may include allTags, as given up.
func (r *route) undone(tags []string, cause error) Undone {
	tags = limits.Distinct(tags)
	all := tags[0] == allTags
	if all {
		tags = tags[1:]
	}
	return Undone{Target: r.Name, Tags: tags, All: all, Err: cause}
}

// signal wakes the receiver of a channel of capacity one, now or at its next wait.
func signal(c chan struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}
