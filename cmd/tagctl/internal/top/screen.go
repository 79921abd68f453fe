package top

import (
	"context"
	"fmt"
	"io"
	"os"
	"os/signal"
	"strings"
	"syscall"
	"time"

	"golang.org/x/term"

	"github.com/tagevict/tagevict/internal/backoff"
	"github.com/tagevict/tagevict/internal/text/display"
)

const (
	readEvery = time.Second

	// The size is polled, as not every system has a signal for a resize.
	drawEvery = 100 * time.Millisecond

	// These switch to the alternate screen, without a cursor or wrapping, and back.
	enterScreen = "\x1b[?1049h\x1b[?25l\x1b[?7l"
	leaveScreen = "\x1b[?7h\x1b[?25h\x1b[?1049l"

	quitKeys = "qQ\x03\x04\x1c" // with Ctrl-C, Ctrl-D and Ctrl-\, which raw mode passes on
)

// Screen shows views on a terminal, as they change.
type Screen struct {
	In, Out *os.File
	Title   string
	Read    func(context.Context) (*View, error)
}

// reading is the result of Screen.Read.
type reading struct {
	view *View
	err  error
}

// Run shows view and then newer ones, until ctx ends or the user quits. It leaves the
// terminal as it found it. While Read fails, the last view stays, above the error.
func (s Screen) Run(ctx context.Context, view *View) error {
	ctx, quit := signal.NotifyContext(ctx, syscall.SIGHUP, syscall.SIGQUIT)
	defer quit()
	help := "Ctrl-C quits"
	if state, err := term.MakeRaw(int(s.In.Fd())); err == nil { // it need not be a terminal
		defer func() { _ = term.Restore(int(s.In.Fd()), state) }()
		help = "q quits"
		go s.awaitQuitKey(quit)
	}
	help = fmt.Sprintf("Rates and load time are of the last %v; %s.", view.pace.rates, help)
	fmt.Fprint(s.Out, enterScreen)
	defer fmt.Fprint(s.Out, leaveScreen)

	readings := make(chan reading)
	go s.keepReading(ctx, readings)
	status, shown := help, ""
	for ticks := time.Tick(drawEvery); ; {
		if frame := s.frame(view, status); frame != shown {
			if _, err := io.WriteString(s.Out, frame); err != nil {
				return err
			}
			shown = frame
		}
		select {
		case <-ctx.Done():
			return nil
		case <-ticks:
		case r := <-readings:
			if r.err != nil {
				status = "Not up to date: " + display.Line(r.err.Error())
			} else {
				view, status = r.view, help
			}
		}
	}
}

// awaitQuitKey cannot be interrupted, so it may last until the process ends.
func (s Screen) awaitQuitKey(quit func()) {
	defer quit()
	for key := make([]byte, 1); ; {
		if _, err := s.In.Read(key); err != nil || strings.Contains(quitKeys, string(key)) {
			return
		}
	}
}

// keepReading rests the longer, the more a view costs the server.
func (s Screen) keepReading(ctx context.Context, readings chan<- reading) {
	for rest := readEvery; backoff.Sleep(ctx, rest); {
		start := time.Now()
		view, err := s.Read(ctx)
		if rest = readEvery; err == nil {
			rest = min(max(rest, 10*time.Since(start)), 10*readEvery)
		}
		select {
		case readings <- reading{view, err}:
		case <-ctx.Done():
		}
	}
}

// frame returns what draws the whole screen at its present size.
func (s Screen) frame(view *View, status string) string {
	width, height, _ := term.GetSize(int(s.Out.Fd()))
	if width < 1 || height < 1 { // as on a serial line
		width, height = 80, 24
	}
	lines := make([]string, height)
	copy(lines, view.Lines(s.Title, width, height-1))
	lines[height-1] = status
	var frame strings.Builder
	for i, line := range lines {
		fmt.Fprintf(&frame, "\x1b[%dH\x1b[K%s", i+1, clip(line, width))
	}
	return frame.String()
}
