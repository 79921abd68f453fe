package purge

import (
	"context"
	"slices"
	"time"
)

type waitKey struct{}

// WithWait returns a context under which a [Purger] runs its Background stages
// too before it returns, so that a nil error means that every target is done.
// Use it where success lets a durable record of the purge be deleted, as in the
// consumer of a message queue. Streams, the webhook and the outbox do.
func WithWait(ctx context.Context) context.Context {
	if mustWait(ctx) {
		return ctx
	}
	return context.WithValue(ctx, waitKey{}, true)
}

func mustWait(ctx context.Context) bool { return ctx.Value(waitKey{}) != nil }

// reserve reports whether a call may leave its n tags to the background lanes,
// and if so keeps room for them until release. A call whose tags would overflow
// the queue of a healthy target runs those stages itself, which also slows down
// callers that outpace the target.
func (p *Purger) reserve(ctx context.Context, n int) bool {
	if len(p.background) == 0 || mustWait(ctx) {
		return false
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if slices.ContainsFunc(p.background, func(l *lane) bool { return l.depth()+p.reserved+n > l.size && !l.failing.Load() }) {
		return false
	}
	p.reserved += n
	return true
}

func (p *Purger) release(n int) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.reserved -= n
}

// schedule queues requests for the background lanes, to be sent once the last
// foreground stage has settled. It reports false if the Purger has closed.
func (p *Purger) schedule(ctx context.Context, requests []request) bool {
	var settle time.Duration
	for _, l := range p.lanes {
		if l.lastInForeground {
			settle = max(settle, l.Settle)
		}
	}
	first := p.background[0].stage
	return p.enqueue(ctx, p.background, requests, time.Now().Add(settle), func(l *lane) bool { return l.stage == first })
}

// passOn lets the next stage purge tags that l has just purged but still has
// queued. A tag that is purged all the time never leaves l's queue, so the next
// stage would otherwise wait for good. The caller holds the Purger's mutex.
func (l *lane) passOn(tags map[string]bool) {
	for _, next := range l.later {
		if next.stage != l.later[0].stage {
			break
		}
		for key, it := range next.items {
			it.ready = it.ready || tags[key.tag]
		}
		if next.all != nil {
			next.all.ready = true
		}
	}
}
