package purge

import (
	"context"
	"sync"
	"testing"
	"time"
)

// lagging is a cache that goes on serving for a second after a purge, and a CDN
// that refills from it as soon as it is purged itself.
type lagging struct {
	pages, cdn *spy

	mu      sync.Mutex
	freshAt time.Time // zero until the cache is purged
	fresh   bool      // what the CDN holds
}

func (l *lagging) purgePages(context.Context, []string) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.freshAt.IsZero() {
		l.freshAt = time.Now().Add(time.Second)
	}
	return nil
}

func (l *lagging) purgeCDN(context.Context, []string) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.fresh = !l.freshAt.IsZero() && !time.Now().Before(l.freshAt)
	return nil
}

func TestLaterStagesWaitUntilAPurgeHasSettled(t *testing.T) {
	queued := func(tags ...string) func(*testing.T, *Purger, *lagging) {
		return func(t *testing.T, p *Purger, l *lagging) {
			l.pages.fail(errDown)
			mustQueue(t, p, tags...)
			l.pages.on(l.purgePages)
		}
	}
	for name, purge := range map[string]func(*testing.T, *Purger, *lagging){
		"a purge": func(t *testing.T, p *Purger, _ *lagging) {
			start := time.Now()
			_, err := p.Purge(t.Context(), "x")
			check(t, err)
			equal(t, "time taken", time.Since(start), time.Second)
		},
		"a clear": func(t *testing.T, p *Purger, _ *lagging) {
			_, err := p.Clear(t.Context())
			check(t, err)
		},
		"a retry":     queued("x"),
		"an overflow": queued("x", "y"),
		"a caller who cannot wait": func(t *testing.T, p *Purger, _ *lagging) {
			ctx, cancel := context.WithTimeout(t.Context(), time.Millisecond)
			defer cancel()
			_, err := p.Purge(ctx, "x")
			matches(t, err, ErrQueued, context.DeadlineExceeded)
		},
	} {
		t.Run(name, func(t *testing.T) {
			bubble(t, func(t *testing.T) {
				l := new(lagging)
				l.pages, l.cdn = new(spy).on(l.purgePages), new(spy).on(l.purgeCDN)
				// The wait is no part of the timeout.
				p := newPurger(t, Options{QueueSize: 1, Timeout: time.Second / 2, Stages: []Stage{
					{{Target: l.pages, Settle: time.Second}}, {{Target: l.cdn}},
				}})
				purge(t, p, l)
				ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
				defer cancel()
				_, err := p.Close(ctx)
				check(t, err)
				equal(t, "the CDN is fresh", l.fresh, true)
			})
		})
	}
}
