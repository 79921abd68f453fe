package purge

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/tagevict/tagevict/internal/backoff"
	"github.com/tagevict/tagevict/internal/limits"
)

// retryBatch bounds the tags of one retry.
const retryBatch = 1000

var errOverflow = errors.New("the retry queue is full")

// enqueue queues requests for a target that failed, and for every later stage: a
// cache there may refill from this one until the retry succeeds. So each target
// holds all that it is owed, and overflows by its own rule.
func (p *Purger) enqueue(ctx context.Context, failed *lane, requests []request, cause error) bool {
	if p.options.QueueSize == NoQueue {
		return false
	}
	p.mu.Lock()
	if p.closed {
		p.mu.Unlock()
		return false
	}
	failed.last = cause
	lanes := append([]*lane{failed}, failed.later...)
	dropped := make([][]string, len(lanes))
	for i, l := range lanes {
		for _, d := range requests {
			if !l.publishes {
				d.origin = origin{}
			}
			if tag := l.add(d, l == failed); tag != "" {
				dropped[i] = append(dropped[i], tag)
			}
		}
	}
	p.mu.Unlock()

	if !failed.failing.Swap(true) {
		p.options.Logger.WarnContext(ctx, "tagevict: purge failed and is queued", "target", failed.Name, "error", cause)
	}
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
	for {
		select {
		case <-ctx.Done():
			return
		case <-l.wake:
		}
		// The first pause also keeps a burst of wake-ups from scanning the
		// queue once each.
		for failed, wait := failures(0), true; ; {
			if wait && !l.pause(ctx, failed.pause()) {
				return
			}
			claims := sample(p.claim(l), failed)
			if len(claims) == 0 {
				break
			}
			if wait = !p.attempt(ctx, l, claims); wait {
				failed++
			} else {
				failed = 0
			}
		}
	}
}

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

// claim is an item as it was when an attempt began.
type claim struct {
	item     *item
	renewals int
	all      bool
	last     bool // no earlier stage was still owed it, so success ends it
}

// claim returns the items that are worth an attempt now.
func (p *Purger) claim(l *lane) []claim {
	p.mu.Lock()
	defer p.mu.Unlock()
	var claims []claim
	consider := func(it *item, holdsUp func(*lane) bool) {
		if last := !slices.ContainsFunc(l.earlier, holdsUp); last || it.failed {
			claims = append(claims, claim{it, it.renewals, it == l.all, last})
		}
	}
	if l.all != nil {
		consider(l.all, func(e *lane) bool { return e.depth() > 0 })
	}
	for element := l.order.Front(); element != nil && len(claims) < retryBatch; element = element.Next() {
		it := element.Value.(*item)
		consider(it, func(e *lane) bool { return e.holds(it.request.tag) })
	}
	return claims
}

// attempt sends claims to the target, and reports whether they are settled.
func (p *Purger) attempt(ctx context.Context, l *lane, claims []claim) bool {
	var err, refusal error
	rejected := map[request]bool{}
	if claims[0].all {
		_, err = l.clear(ctx, p.options.Timeout)
	} else {
		requests := make([]request, len(claims))
		for i, c := range claims {
			requests[i] = c.item.request
		}
		_, err = l.send(ctx, p.options.Timeout, requests, func(d request, err error) { rejected[d], refusal = true, err })
	}
	giveUp := permanent(err)
	if giveUp {
		refusal = err
	}

	lost := Undone{Err: refusal}
	p.mu.Lock()
	for _, c := range claims {
		switch it := c.item; {
		case giveUp && c.all:
			lost.All = l.remove(it)
		case giveUp || rejected[it.request]:
			if l.remove(it) {
				lost.Tags = append(lost.Tags, it.request.tag)
			}
		case err != nil:
			it.failed = true
		case it.renewals != c.renewals:
		case c.last:
			l.remove(it)
		default:
			it.failed = false
		}
	}
	if ctx.Err() == nil {
		l.last = err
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
