package cdn

import (
	"context"
	"fmt"
	"net/http"
	"strconv"
	"sync"
	"time"

	"golang.org/x/time/rate"

	"github.com/tagevict/tagevict/internal/backoff"
)

const (
	// defaultPause follows a 429 that names no time.
	defaultPause = time.Second

	// A call fails at once rather than sit out a pause of more than maxWait. No
	// pause lasts over maxPause, so that one odd answer does not stop all purges.
	maxWait  = time.Minute
	maxPause = time.Hour
)

// pace is a service's rate limit, as a token bucket.
type pace struct {
	unit      string // what the service counts
	perSecond float64
	burst     int
}

const (
	callUnit = "calls"
	tagUnit  = "tags"
)

func callsPerSecond(n float64) pace { return pace{unit: callUnit, perSecond: n, burst: 25} }

// cost returns the tokens that one call takes.
func (p pace) cost(tags []string) int {
	if p.unit == tagUnit {
		return len(tags)
	}
	return 1
}

// pacer keeps a Target's calls within its pace, and holds all of them back while
// the service has asked for a pause.
type pacer struct {
	pace
	limiter *rate.Limiter

	mu     sync.Mutex
	resume time.Time
}

func newPacer(p pace) *pacer {
	return &pacer{pace: p, limiter: rate.NewLimiter(rate.Limit(p.perSecond), p.burst)}
}

// checkDeadline fails if the pace does not allow a call for each batch before ctx ends.
// Making some of them would be a waste, since a retry starts from the first.
func (p *pacer) checkDeadline(ctx context.Context, batches [][]string) error {
	cost := 0
	for _, batch := range batches {
		cost += p.cost(batch)
	}
	deadline, ok := ctx.Deadline()
	seconds := (float64(cost) - p.limiter.Tokens()) / p.perSecond
	if ok && len(batches) > 1 && seconds > 0 && seconds > time.Until(deadline).Seconds() {
		return fmt.Errorf("%d %s at %.3g a second would take %.0f s, which is past the deadline", cost, p.unit, p.perSecond, seconds)
	}
	return nil
}

// wait returns when the tags may be sent. It fails at once if that is too far off.
func (p *pacer) wait(ctx context.Context, tags []string) error {
	for {
		pause := p.pause()
		if deadline, ok := ctx.Deadline(); pause > maxWait || ok && pause > max(time.Until(deadline), 0) {
			return fmt.Errorf("it has asked for a pause, of which %v are left", pause.Round(time.Second))
		}
		if !backoff.Sleep(ctx, pause) {
			return ctx.Err()
		}
		if err := p.limiter.WaitN(ctx, p.cost(tags)); err != nil {
			return fmt.Errorf("keep to %.3g %s a second: %w", p.perSecond, p.unit, err)
		}
		if p.pause() <= 0 { // another call may have been told to pause meanwhile
			return nil
		}
	}
}

// pause returns what is left of the pause that the service has asked for.
func (p *pacer) pause() time.Duration {
	p.mu.Lock()
	defer p.mu.Unlock()
	return time.Until(p.resume)
}

// notePause notes the pause that an answer asks for, and reports whether it asks for one.
func (p *pacer) notePause(res *http.Response) bool {
	pause, named := retryAfter(res.Header.Get("Retry-After"))
	switch {
	case res.StatusCode == http.StatusTooManyRequests && !named:
		pause = defaultPause
	case res.StatusCode == http.StatusTooManyRequests, res.StatusCode == http.StatusServiceUnavailable && named:
	default:
		return false // Varnish puts Retry-After on a 403 too
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if resume := time.Now().Add(min(pause, maxPause)); resume.After(p.resume) {
		p.resume = resume
	}
	return true
}

// retryAfter reads seconds or a date.
func retryAfter(text string) (time.Duration, bool) {
	if seconds, err := strconv.ParseUint(text, 10, 32); err == nil {
		return time.Duration(seconds) * time.Second, true
	}
	date, err := http.ParseTime(text)
	return time.Until(date), err == nil
}
