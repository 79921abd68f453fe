package main

import (
	"iter"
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
func (a *app) progress(label string, total int64, options ...progressbar.Option) *progress {
	return a.startBar(label, total, append(options, progressbar.OptionShowCount()))
}

// spinner shows only the time taken, for work that reports nothing.
func (a *app) spinner(label string) *progress { return a.startBar(label, 0, nil) }

func (a *app) startBar(label string, total int64, options []progressbar.Option) *progress {
	p := &progress{stop: func() {}}
	if !a.stderrTTY || a.getenv("TERM") == "dumb" {
		return p
	}
	quit := make(chan struct{})
	var drawing sync.WaitGroup
	drawing.Go(func() { a.draw(p, label, total, options, quit) })
	p.stop = sync.OnceFunc(func() { close(quit); drawing.Wait() })
	return p
}

// inputProgress follows a file by its bytes and a pipe by the number given to
// report, which must be called by whoever reads in.
func (a *app) inputProgress(label string, in *input) (bar *progress, report func(done int)) {
	if in.size > 0 {
		bar = a.progress(label, in.size, progressbar.OptionShowBytes(true), progressbar.OptionUseIECUnits(true))
		return bar, func(int) { bar.set(in.raw.offset) }
	}
	bar = a.progress(label, 0)
	if in.raw.source == a.stdin && a.stdinTTY {
		bar.stop() // it would overwrite what the user types
	}
	return bar, bar.set
}

// counting adds each of the items to bar as it passes.
func counting[T any](items iter.Seq2[T, error], bar *progress) iter.Seq2[T, error] {
	return func(yield func(T, error) bool) {
		items(func(item T, err error) bool {
			bar.add(1)
			return yield(item, err)
		})
	}
}

func (a *app) draw(p *progress, label string, total int64, options []progressbar.Option, quit <-chan struct{}) {
	if total <= 0 {
		total = -1
	}
	bar := progressbar.NewOptions64(total, append(options,
		progressbar.OptionSetWriter(a.stderr), progressbar.OptionSetDescription(label),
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
