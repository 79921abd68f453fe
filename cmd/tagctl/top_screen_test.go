//go:build unix

package main

import (
	"bufio"
	"context"
	"io"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/creack/pty"
	"golang.org/x/term"

	"github.com/tagevict/tagevict/internal/testing/testserver"
	"github.com/tagevict/tagevict/internal/text/display"
)

// terminal is a pseudo-terminal on which tagctl top runs.
type terminal struct {
	t             *testing.T
	cmd           *exec.Cmd
	keyboard, tty *os.File
	modes         term.State // before top

	mu     sync.Mutex
	output strings.Builder
}

func startTop(t *testing.T, c *cli) *terminal {
	keyboard, tty, err := pty.Open()
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _, _ = keyboard.Close(), tty.Close() })
	s := &terminal{t: t, cmd: c.command("top"), keyboard: keyboard, tty: tty}
	s.modes = s.presentModes()
	s.resize(80, 24)
	s.cmd.Stdin, s.cmd.Stdout, s.cmd.Stderr = tty, tty, tty
	mustStart(t, s.cmd)
	go func() { _, _ = io.Copy(s, keyboard) }()
	return s
}

func (s *terminal) Write(p []byte) (int, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.output.Write(p)
}

func (s *terminal) written() string {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.output.String()
}

func (s *terminal) presentModes() term.State {
	state, err := term.GetState(int(s.tty.Fd()))
	if err != nil {
		s.t.Fatal(err)
	}
	return *state
}

func (s *terminal) resize(width, height uint16) {
	if err := pty.Setsize(s.tty, &pty.Winsize{Cols: width, Rows: height}); err != nil {
		s.t.Fatal(err)
	}
}

var lineStart = regexp.MustCompile("\x1b\\[\\d+H\x1b\\[K")

// shows waits until the latest frame fills a screen of that size and matches pattern.
func (s *terminal) shows(width, height int, pattern string) {
	s.t.Helper()
	testserver.Eventually(s.t, "the screen matches "+pattern, func() bool {
		all := s.written()
		lines := lineStart.Split(all[max(strings.LastIndex(all, "\x1b[1H"), 0):], -1)[1:]
		spills := func(line string) bool { return display.Width(line) > width || display.Line(line) != line }
		return len(lines) == height && !slices.ContainsFunc(lines, spills) && regexp.MustCompile(pattern).MatchString(strings.Join(lines, "\n"))
	})
}

// endsCleanly waits for top, which must leave the terminal as it was.
func (s *terminal) endsCleanly() {
	s.t.Helper()
	if err := s.cmd.Wait(); err != nil || s.presentModes() != s.modes {
		s.t.Errorf("top ended with %v, and the modes went from %v to %v", err, s.modes, s.presentModes())
	}
	testserver.Eventually(s.t, "the first screen is back", func() bool { return strings.HasSuffix(s.written(), "\x1b[?7h\x1b[?25h\x1b[?1049l") })
}

// busyShop runs docs/shop with a customer and a changing price, until the test ends.
func busyShop(t *testing.T, redis string) {
	program := filepath.Join(t.TempDir(), "shop")
	if output, err := exec.CommandContext(t.Context(), "go", "build", "-o", program, "../../docs/shop").CombinedOutput(); err != nil {
		t.Fatalf("%v: %s", err, output)
	}
	shop := exec.CommandContext(t.Context(), program, "-listen", "127.0.0.1:0", "-redis", "redis://"+redis)
	testserver.DieWithParent(shop)
	stdout, _ := shop.StdoutPipe()
	mustStart(t, shop)
	greeting, _ := bufio.NewReader(stdout).ReadString('\n')
	site := regexp.MustCompile(`http://\S+`).FindString(greeting)

	var customer sync.WaitGroup
	t.Cleanup(func() { customer.Wait(); _ = shop.Wait() })
	send := func(ctx context.Context, method, path string) {
		request, _ := http.NewRequestWithContext(ctx, method, site+path, nil)
		if response, err := http.DefaultClient.Do(request); err == nil {
			_, _ = io.Copy(io.Discard, response.Body)
			_ = response.Body.Close()
		}
	}
	customer.Go(func() {
		for i := 0; t.Context().Err() == nil; i++ {
			if send(t.Context(), http.MethodGet, "/"); i%20 == 0 {
				send(t.Context(), http.MethodPost, "/products/1/price?cents=100")
			}
			time.Sleep(5 * time.Millisecond)
		}
	})
}

func TestTopFollowsTheShopAResizeAndAnOutage(t *testing.T) {
	t.Parallel()
	server := testserver.Redis(t)
	busyShop(t, server.Addr)
	proxy := testserver.NewProxy(t, server.Addr)
	c := &cli{t, proxy.Addr, "shop"}
	s := startTop(t, c)
	s.shows(80, 24, `(?s)\npages +[1-9][\d.]* +[1-9][\d.]*% .*[▁-█].* ms\n.*products .*\nproduct:1 +\d+ +[1-9]\d* +shop@.*q quits`)

	c.run("purge", "\x1b[2J"+strings.Repeat("長", 60))
	s.shows(80, 24, `\n"\\x1b\[2J長+… +1 +0 `)
	s.resize(50, 9)
	s.shows(50, 9, `(?s)CACHE.*TAG.*Rates`)
	s.resize(200, 40)
	s.shows(200, 40, `長{60}"`)

	proxy.Refuse()
	proxy.Kill()
	s.shows(200, 40, `(?s)pages.*Not up to date`)
	proxy.Heal()
	s.shows(200, 40, `q quits`)
	_, _ = s.keyboard.WriteString("q")
	s.endsCleanly()
}

func TestTopRestoresTheTerminalHoweverItIsStopped(t *testing.T) {
	t.Parallel()
	c := newCLI(t, redisKind.shared(t).Addr)
	c.run("set", "k", "v")
	for _, signal := range []os.Signal{nil, syscall.SIGINT, syscall.SIGTERM, syscall.SIGHUP, syscall.SIGQUIT} {
		s := startTop(t, c)
		if s.shows(80, 24, "No cache has reported"); signal == nil {
			_, _ = s.keyboard.WriteString("\x03")
		} else {
			_ = s.cmd.Process.Signal(signal)
		}
		s.endsCleanly()
	}
}
