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

// Write adds the length of data to the bar.
func (p *progress) Write(data []byte) (int, error) {
	p.add(len(data))
	return len(data), nil
}

// inBytes makes a bar count in KiB, MiB and so on.
var inBytes = []progressbar.Option{progressbar.OptionShowBytes(true), progressbar.OptionUseIECUnits(true)}

// progress starts a bar that fills at total. If that is 0, it shows the time and any count.
func (a *app) progress(label string, total int64, options ...progressbar.Option) *progress {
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

func (a *app) draw(p *progress, label string, total int64, options []progressbar.Option, quit <-chan struct{}) {
	if total <= 0 {
		total = -1
	}
	bar := progressbar.NewOptions64(total, append(options,
		progressbar.OptionSetWriter(a.stderr.w), progressbar.OptionSetDescription(label),
		progressbar.OptionSetWidth(20), progressbar.OptionShowCount(),
		progressbar.OptionSetSpinnerChangeInterval(0), progressbar.OptionSpinnerType(9))...)
	bar.StartWithoutRender() // the rate must count the delay
	select {
	case <-quit:
		return
	case <-time.After(progressDelay):
	}
	for ticks := time.Tick(progressTick); ; {
		done := p.done.Load()
		if total > 0 {
			done = min(done, total-1) // the total is an estimate, and a full bar stops drawing
		}
		_ = bar.Set64(done)
		select {
		case <-quit:
			_ = bar.Clear()
			return
		case <-ticks:
		}
	}
}
