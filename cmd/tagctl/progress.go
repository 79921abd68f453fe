package main

import (
	"sync"
	"sync/atomic"
	"time"

	"github.com/schollz/progressbar/v3"
)

const (
	progressDelay = 300 * time.Millisecond // work that ends sooner shows no bar
	progressTick  = 100 * time.Millisecond
)

// progress is a bar on stderr, drawn only on a terminal. It is safe for
// concurrent use.
type progress struct {
	done atomic.Int64
	// stop erases the bar. Call it before printing anything; it may be called again.
	stop func()
}

func (p *progress) add(n int) { p.done.Add(int64(n)) }
func (p *progress) set(n int) { p.done.Store(int64(n)) }

// progress starts a bar that fills at total, or only counts if total is 0.
func (a *app) progress(label string, total int64) *progress {
	p := &progress{stop: func() {}}
	if !a.stderrTTY || a.getenv("TERM") == "dumb" {
		return p
	}
	quit := make(chan struct{})
	var drawing sync.WaitGroup
	drawing.Go(func() {
		select {
		case <-quit:
		case <-time.After(progressDelay):
			a.draw(p, label, total, quit)
		}
	})
	p.stop = sync.OnceFunc(func() { close(quit); drawing.Wait() })
	return p
}

func (a *app) draw(p *progress, label string, total int64, quit <-chan struct{}) {
	if total <= 0 {
		total = -1
	}
	bar := progressbar.NewOptions64(total,
		progressbar.OptionSetWriter(a.stderr), progressbar.OptionSetDescription(label),
		progressbar.OptionShowCount(), progressbar.OptionSetWidth(20),
		progressbar.OptionSetSpinnerChangeInterval(0), progressbar.OptionSpinnerType(9))
	ticker := time.NewTicker(progressTick)
	defer ticker.Stop()
	for {
		done := p.done.Load()
		if total > 0 {
			done = min(done, total-1) // the total is an estimate, and a full bar stops drawing
		}
		_ = bar.Set64(done)
		select {
		case <-quit:
			_ = bar.Clear()
			return
		case <-ticker.C:
		}
	}
}
