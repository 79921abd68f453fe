package main

import (
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/tagevict/tagevict/internal/testing/testserver"
)

// onTerminal runs tagctl in this process, which takes its streams for a terminal.
func (c *cli) onTerminal(typed string, args ...string) outcome {
	var stdout, stderr strings.Builder
	env := map[string]string{"TAGCTL_URL": c.url, "TAGCTL_NAMESPACE": c.namespace, "TERM": "dumb"}
	a := newApp(strings.NewReader(typed), &stdout, &stderr, func(name string) string { return env[name] })
	a.stdinTTY, a.stdoutTTY, a.stderrTTY = true, true, true
	status := a.run(c.t.Context(), args)
	return outcome{stdout.String(), stderr.String(), status}
}

func TestOnlyAYesConfirmsAPurge(t *testing.T) {
	t.Parallel()
	c := newCLI(t, redisKind.shared(t).Addr)
	c.pipe(entryLines(30, "v"), "load", "-")
	for _, typed := range []string{"\n", "n\n", "yep\n", "y", ""} {
		if got := c.onTerminal(typed, "purge", "--all"); got.status != statusFailed || !strings.Contains(got.stderr, "(30 entries to remove)? [y/N]") {
			t.Errorf("after %q: %+v", typed, got)
		}
	}
	got := c.onTerminal("Y\r\n", "purge", "--match", "[0-9]*")
	if !strings.Contains(got.stderr, "and 10 more") || !strings.Contains(got.stdout, "30 entries removed") {
		t.Errorf("%+v", got)
	}
}

func TestStoredTextCannotCommandATerminal(t *testing.T) {
	t.Parallel()
	c := newCLI(t, redisKind.shared(t).Addr)
	const text = "a\x1b[2J\u009b"
	for _, args := range [][]string{
		{"set", text, text, "--tag", text}, {"get", text}, {"get", text, "--json"}, {"get", text + "?"}, {"keys", text}, {"tags"},
		{"inspect", text}, {"stats"}, {"purge", "--dry-run", text}, {"purge", "--match", "*"}, {"purge", text}, {"load", text},
	} {
		got := c.onTerminal("", args...)
		if shown := got.stdout + got.stderr; strings.ContainsAny(shown, "\x1b\u009b") || !strings.Contains(shown, `[2J\u009b`) {
			t.Errorf("%q showed %q", args, shown)
		}
	}
}

func TestLongWorkDrawsABarAndErasesIt(t *testing.T) {
	t.Parallel()
	screen := &screen{}
	a := newApp(nil, screen, screen, func(string) string { return "" })
	a.stderrTTY = true
	bar := a.progress("purging", 200)
	bar.set(50)
	testserver.Eventually(t, "the bar shows", func() bool { return strings.Contains(screen.line(), "25%") })
	if a.printf("ok"); strings.TrimSpace(screen.line()) != "ok" {
		t.Errorf("%q is left", screen.line())
	}
}

func TestTheFirstRateCountsTheTimeBeforeTheBarShows(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		screen := &screen{}
		a := newApp(nil, screen, screen, func(string) string { return "" })
		a.stderrTTY = true
		bar := a.progress("loading", 1<<20, inBytes...)
		defer a.eraseBar()
		bar.add(3 << 10)
		time.Sleep(progressDelay + time.Nanosecond)
		if !strings.Contains(screen.line(), " 10 KiB/s") {
			t.Errorf("%q", screen.line())
		}
	})
}

func TestWorkWithoutACountShowsItsTime(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		screen := &screen{}
		a := newApp(nil, screen, screen, func(string) string { return "" })
		a.stderrTTY = true
		a.progress("importing", 0)
		defer a.eraseBar()
		time.Sleep(2*time.Second + time.Nanosecond)
		if !strings.Contains(screen.line(), "importing") || !strings.Contains(screen.line(), "[2s]") {
			t.Errorf("%q", screen.line())
		}
	})
}

func TestALibraryWarningIsOneLineOfTagctls(t *testing.T) {
	var stderr strings.Builder
	logger := newApp(nil, nil, &stderr, nil).logger().With("namespace", "shop")
	logger.Info("tagevict: all is well")
	logger.Warn("tagevict: the server went back", "error", "a\nb redis://app:s3cret@cache")
	if want := `tagctl: the server went back; namespace=shop; error=a\nb redis://app:***@cache` + "\n"; stderr.String() != want {
		t.Errorf("got %q", &stderr)
	}
}

// screen is one line of a terminal.
type screen struct {
	mu     sync.Mutex
	cells  [200]rune
	column int
}

func (s *screen) Write(p []byte) (int, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, r := range string(p) {
		if r == '\r' {
			s.column = 0
		} else {
			s.cells[s.column] = r
			s.column++
		}
	}
	return len(p), nil
}

func (s *screen) line() string {
	s.mu.Lock()
	defer s.mu.Unlock()
	return strings.TrimRight(string(s.cells[:]), "\x00")
}
