package purge

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/backoff"
	"github.com/tagevict/tagevict/internal/limits"
)

// retryBatch bounds the tags of one retry.
const retryBatch = 1000

var errOverflow = errors.New("the retry queue is full")

// queueFailed queues requests for a target that failed, and for every later
// stage: a cache there may refill from this one until the retry succeeds. So each
// queue is complete by itself, and overflows by its own rule.
func (p *Purger) queueFailed(ctx context.Context, failed *lane, requests []request, cause error) bool {
	lanes := append([]*lane{failed}, failed.later...)
	if p.options.QueueSize == NoQueue || !p.enqueue(ctx, lanes, requests, time.Time{}, func(l *lane) bool { return l == failed }) {
		return false
	}
	p.mu.Lock()
	failed.lastErr = cause
	p.mu.Unlock()
	if !failed.failing.Swap(true) {
		p.options.Logger.WarnContext(ctx, "tagevict: purge failed and is queued", "target", failed.Name, "error", cause)
	}
	return true
}

// enqueue adds requests to the lanes' queues, unless the Purger has closed.
func (p *Purger) enqueue(ctx context.Context, lanes []*lane, requests []request, due time.Time, ready func(*lane) bool) bool {
	p.mu.Lock()
	if p.closed {
		p.mu.Unlock()
		return false
	}
	dropped := make([][]string, len(lanes))
	for i, l := range lanes {
		for _, r := range requests {
			if !l.publishes {
				r.event = eventKey{}
			}
			if tag := l.add(r, due, ready(l)); tag != "" {
				dropped[i] = append(dropped[i], tag)
			}
		}
	}
	p.mu.Unlock()

	for i, l := range lanes {
		signal(l.wake)
		if dropped[i] != nil {
			p.dropped(ctx, l, Undone{Tags: dropped[i], Err: errOverflow})
		}
	}
	return true
}

func (p *Purger) dropped(ctx context.Context, l *lane, undone Undone) {
	undone.Target = l.Name
	l.drops.Add(ctx, max(len(undone.Tags), 1))
	example := ""
	if len(undone.Tags) > 0 {
		example = limits.Quote(undone.Tags[0])
	}
	p.options.Logger.ErrorContext(ctx, "tagevict: queued purge was dropped",
		"target", l.Name, "tags", len(undone.Tags), "first", example, "error", undone.Err)
	if p.options.OnDrop != nil {
		p.options.OnDrop(undone)
	}
}

// retry works off one lane's queue until ctx ends.
func (p *Purger) retry(ctx context.Context, l *lane) {
	var nextDue <-chan time.Time
	for {
		select {
		case <-ctx.Done():
			return
		case <-l.wake:
		case <-nextDue:
		}
		// It pauses before the first attempt too, so that a burst of wake-ups
		// costs one scan of the queue.
		for failed, wait := failures(0), true; ; {
			if wait && !l.pause(ctx, failed.pause()) {
				return
			}
			batch, next := p.dueItems(l)
			if len(batch) == 0 {
				if nextDue = nil; !next.IsZero() {
					nextDue = time.After(time.Until(next))
				}
				break
			}
			if wait = !p.attempt(ctx, l, randomPart(batch, failed)); wait {
				failed++
			} else {
				failed = 0
			}
		}
	}
}

// pause waits for d, or less if the lane is hurried. It reports false if ctx ends.
func (l *lane) pause(ctx context.Context, d time.Duration) bool {
	least := min(d, retryPolicy.First)
	if !backoff.Sleep(ctx, least) {
		return false
	}
	timer := time.NewTimer(d - least)
	defer timer.Stop()
	select {
	case <-timer.C:
	case <-l.hurry:
	case <-ctx.Done():
	}
	return ctx.Err() == nil
}

// dueItem is an item as it was when an attempt began.
type dueItem struct {
	item     *item
	request  request
	renewals int
	all      bool // it is the queue's Clear
	final    bool // its lastDue has come and no earlier stage has it queued, so success removes it
}

// dueItems returns the items that are worth an attempt now, and the time at which
// the next of the others is due, if any.
func (p *Purger) dueItems(l *lane) (batch []dueItem, next time.Time) {
	p.mu.Lock()
	defer p.mu.Unlock()
	now := time.Now()
	consider := func(it *item, blocks func(*lane) bool) {
		switch blocked := slices.ContainsFunc(l.earlier, blocks); {
		case blocked && !it.ready:
		case !it.firstDue.After(now):
			batch = append(batch, dueItem{it, it.request, it.renewals, it == l.all, !blocked && !it.lastDue.After(now)})
		case next.IsZero() || it.firstDue.Before(next):
			next = it.firstDue
		}
	}
	if l.all != nil {
		consider(l.all, func(e *lane) bool { return e.depth() > 0 })
	}
	for element := l.order.Front(); element != nil && len(batch) < retryBatch; element = element.Next() {
		it := element.Value.(*item)
		consider(it, func(e *lane) bool { return e.has(it.tag) })
	}
	return batch, next
}

// attempt sends items to the target, and reports false if it is to be retried.
func (p *Purger) attempt(ctx context.Context, l *lane, batch []dueItem) bool {
	var err, cause error
	rejected := map[requestKey]bool{}
	if batch[0].all {
		_, err = l.clear(tagevict.WithReason(ctx, batch[0].request.reason), p.options.Timeout)
	} else {
		requests := make([]request, len(batch))
		for i, d := range batch {
			requests[i] = d.request
		}
		_, err = l.send(ctx, p.options.Timeout, requests, func(r request, err error) { rejected[r.requestKey], cause = true, err })
		err = l.settle(ctx, err)
	}
	giveUp := permanent(err)
	if giveUp {
		cause = err
	}

	lost := Undone{Err: cause}
	again := map[string]bool{} // purged, and still queued
	p.mu.Lock()
	for _, d := range batch {
		switch it := d.item; {
		case giveUp && d.all:
			lost.All = l.remove(it)
		case giveUp || rejected[it.requestKey]:
			if l.remove(it) {
				lost.Tags = append(lost.Tags, it.tag)
			}
		case err != nil:
			it.ready = true
		case d.final && it.renewals == d.renewals:
			l.remove(it)
		default: // it must be sent again: it was renewed, or has yet to follow an earlier stage
			it.ready = it.ready && it.renewals != d.renewals
			it.firstDue, again[it.tag] = it.lastDue, true
		}
	}
	if l.background && len(again) > 0 {
		l.passOn(again)
	}
	if ctx.Err() == nil {
		l.lastErr = err
	}
	p.mu.Unlock()

	if lost.All || lost.Tags != nil {
		p.dropped(ctx, l, lost)
	}
	for _, later := range l.later {
		signal(later.wake)
	}
	signal(p.progress)
	if was := l.failing.Swap(err != nil); err != nil && !was && !giveUp && ctx.Err() == nil {
		p.options.Logger.WarnContext(ctx, "tagevict: queued purge failed", "target", l.Name, "error", err)
	}
	return err == nil || giveUp
}
