package main

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/rogpeppe/go-internal/testscript"

	"github.com/tagevict/tagevict/internal/testing/testserver"
)

// TestMain puts this binary on the PATH as tagctl.
func TestMain(m *testing.M) { testscript.Main(suite{m}, map[string]func(){"tagctl": main}) }

// suite stops the shared servers after the last test.
type suite struct{ *testing.M }

func (s suite) Run() int {
	defer func() {
		for _, kind := range serverKinds {
			for _, cleanup := range slices.Backward(kind.cleanups) {
				cleanup()
			}
		}
	}()
	return s.M.Run()
}

// serverKind is one of the kinds of server that every command must work on.
type serverKind struct {
	name  string
	start func(t testing.TB, args ...string) *testserver.Server

	mu       sync.Mutex
	server   *testserver.Server
	cleanups []func()
}

var (
	miniKind    = &serverKind{name: "miniredis", start: func(t testing.TB, _ ...string) *testserver.Server { return testserver.Miniredis(t) }}
	redisKind   = &serverKind{name: "redis", start: testserver.Redis}
	clusterKind = &serverKind{name: "cluster", start: testserver.Cluster}
	serverKinds = []*serverKind{miniKind, redisKind, clusterKind}
)

// shared returns the server of this kind that all tests share. Keep to a
// namespace from testserver.Namespace, and leave its configuration alone.
func (k *serverKind) shared(t testing.TB) *testserver.Server {
	t.Helper()
	k.mu.Lock()
	defer k.mu.Unlock()
	if k.server == nil {
		k.server = k.start(outliving{t, k})
	}
	return k.server
}

// outliving hands a test's cleanups to the suite.
type outliving struct {
	testing.TB
	kind *serverKind
}

func (o outliving) Cleanup(f func()) { o.kind.cleanups = append(o.kind.cleanups, f) }

// childEnvironment is the environment of every tagctl that a test starts. It
// always names a server, so that no test can reach the default address.
func childEnvironment(url, namespace string) []string {
	return []string{
		"TAGCTL_URL=" + url, "TAGCTL_NAMESPACE=" + namespace,
		"GORACE=atexit_sleep_ms=0", "GOCOVERDIR=" + os.Getenv("GOCOVERDIR"),
	}
}

// cli runs tagctl as a real process, on one server and namespace.
type cli struct {
	t              testing.TB
	url, namespace string
}

// newCLI returns a cli with a fresh namespace on the server at url.
func newCLI(t testing.TB, url string) *cli {
	t.Helper()
	if url == "" {
		t.Fatal("a test must name its server")
	}
	return &cli{t, url, testserver.Namespace()}
}

// command returns a tagctl that has not been started. It is killed when the
// test ends.
func (c *cli) command(args ...string) *exec.Cmd {
	ctx, cancel := context.WithTimeout(context.Background(), 3*time.Minute)
	c.t.Cleanup(cancel)
	cmd := exec.CommandContext(ctx, "tagctl", args...)
	cmd.Env = childEnvironment(c.url, c.namespace)
	testserver.DieWithParent(cmd)
	return cmd
}

// outcome is what a finished tagctl left.
type outcome struct {
	stdout, stderr string
	status         int
}

// try runs tagctl to its end, whatever its exit status.
func (c *cli) try(stdin string, args ...string) outcome {
	c.t.Helper()
	var stdout, stderr bytes.Buffer
	cmd := c.command(args...)
	cmd.Stdin, cmd.Stdout, cmd.Stderr = strings.NewReader(stdin), &stdout, &stderr
	var exit *exec.ExitError
	if err := cmd.Run(); err != nil && !errors.As(err, &exit) {
		c.t.Fatal(err)
	}
	return outcome{stdout.String(), stderr.String(), cmd.ProcessState.ExitCode()}
}

// run returns the output of a tagctl that must succeed.
func (c *cli) run(args ...string) string {
	c.t.Helper()
	return c.pipe("", args...)
}

// pipe is run with something on stdin.
func (c *cli) pipe(stdin string, args ...string) string {
	c.t.Helper()
	got := c.try(stdin, args...)
	if got.status != statusDone {
		c.t.Fatalf("tagctl %.200q: status %d: %s", args, got.status, got.stderr)
	}
	return got.stdout
}

// purge returns the number of entries that a purge deleted.
func (c *cli) purge(args ...string) int {
	c.t.Helper()
	var result purgeResult
	if err := json.Unmarshal([]byte(c.run(append([]string{"purge", "--json"}, args...)...)), &result); err != nil {
		c.t.Fatal(err)
	}
	return result.Deleted
}

// fails checks that tagctl exits with status and says one line that has all of
// the phrases, and returns that line.
func (c *cli) fails(status int, args []string, phrases ...string) string {
	c.t.Helper()
	got := c.try("", args...)
	lacking := slices.ContainsFunc(phrases, func(phrase string) bool { return !strings.Contains(got.stderr, phrase) })
	if got.status != status || got.stdout != "" || strings.Count(got.stderr, "\n") != 1 || lacking {
		c.t.Errorf("tagctl %q: got %+v; want status %d and one line with %q", args, got, status, phrases)
	}
	return got.stderr
}

// entryLines returns a file for load: the keys "0" to "n-1", each with the value
// and with the tags "all" and its own key.
func entryLines(n int, value string) string {
	var file strings.Builder
	for i := range n {
		fmt.Fprintf(&file, `{"key":"%d","value":%q,"tags":["all","%[1]d"],"ttl":"1h"}`+"\n", i, value)
	}
	return file.String()
}
