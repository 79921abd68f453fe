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

// progress is a bar on stderr, drawn only on a terminal. Any output erases it, and so
// does the next bar. It is safe for concurrent use.
type progress struct {
	done atomic.Int64
	stop func()
}

func (p *progress) add(n int) { p.done.Add(int64(n)) }
func (p *progress) set(n int) { p.done.Store(int64(n)) }

// counting returns match, with each call added to the bar.
func (p *progress) counting(match func(string) bool) func(string) bool {
	return func(name string) bool {
		p.add(1)
		return match(name)
	}
}

// progress starts a bar that fills at total, or only counts if total is 0.
func (a *app) progress(label string, total int64, options ...progressbar.Option) *progress {
	return a.startBar(label, total, append(options, progressbar.OptionShowCount()))
}

// spinner shows only the time taken, for work that reports nothing.
func (a *app) spinner(label string) { a.startBar(label, 0, nil) }

func (a *app) startBar(label string, total int64, options []progressbar.Option) *progress {
	a.eraseBar()
	p := &progress{}
	if a.stderrTTY && a.getenv("TERM") != "dumb" {
		quit := make(chan struct{})
		var drawing sync.WaitGroup
		drawing.Go(func() { a.draw(p, label, total, options, quit) })
		p.stop = sync.OnceFunc(func() { close(quit); drawing.Wait() })
		a.bar.Store(p)
	}
	return p
}

func (a *app) eraseBar() {
	if p := a.bar.Load(); p != nil {
		p.stop()
	}
}

// inputProgress follows a file by its bytes and a pipe by the number given to
// report, which must be called by whoever reads in.
func (a *app) inputProgress(label string, in *input) (report func(done int)) {
	switch {
	case in.size > 0:
		bar := a.progress(label, in.size, progressbar.OptionShowBytes(true), progressbar.OptionUseIECUnits(true))
		return func(int) { bar.set(in.raw.offset) }
	case in.raw.source == a.stdin && a.stdinTTY:
		return func(int) {} // a bar would overwrite what the user types
	}
	return a.progress(label, 0).set
}

func (a *app) draw(p *progress, label string, total int64, options []progressbar.Option, quit <-chan struct{}) {
	if total <= 0 {
		total = -1
	}
	bar := progressbar.NewOptions64(total, append(options,
		progressbar.OptionSetWriter(a.stderr.w), progressbar.OptionSetDescription(label),
		progressbar.OptionSetWidth(20),
		progressbar.OptionSetSpinnerChangeInterval(0), progressbar.OptionSpinnerType(9))...)
	bar.StartWithoutRender() // the rate must count the delay
	select {
	case <-quit:
		return
	case <-time.After(progressDelay):
	}
	ticker := time.NewTicker(progressTick)
	defer ticker.Stop()
	for {
		done := p.done.Load()
		if total > 0 {
			done = min(done, total-1) // the total is an estimate, and a full bar stops drawing
		}
		if done > 0 {
			_ = bar.Set64(done)
		} else {
			bar.Describe(label) // draws even a bar that shows no count
		}
		select {
		case <-quit:
			_ = bar.Clear()
			return
		case <-ticker.C:
		}
	}
}
