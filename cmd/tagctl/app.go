package main

import (
	"cmp"
	"context"
	"io"
	"log/slog"
	"os"
	"time"

	"github.com/redis/rueidis"
	"golang.org/x/term"

	"github.com/tagevict/tagevict/cmd/tagctl/internal/connect"
	"github.com/tagevict/tagevict/internal/limits"
)

// app is what all commands share: the streams, the common flags and the
// connection.
type app struct {
	stdin  io.Reader
	stdout *errorWriter // unbuffered; a failed write fails the command
	stderr io.Writer
	getenv func(string) string

	// Which streams are terminals.
	stdinTTY, stdoutTTY, stderrTTY bool

	// The common flags. By the time a command runs they are checked, and
	// filled in from the environment.
	namespace string
	json      bool
	timeout   time.Duration
	options   connect.Options

	server  string // names the server, without credentials; set by connect
	client  rueidis.Client
	closers []func()
}

func newApp(stdin io.Reader, stdout, stderr io.Writer, getenv func(string) string) *app {
	a := &app{stdin: stdin, stdout: &errorWriter{w: stdout}, stderr: stderr, getenv: getenv}
	if file, ok := stdin.(*os.File); ok {
		a.stdinTTY = term.IsTerminal(int(file.Fd()))
	}
	a.stdoutTTY, a.stderrTTY = isTerminal(stdout), isTerminal(stderr)
	return a
}

func isTerminal(w io.Writer) bool {
	file, ok := w.(*os.File)
	return ok && term.IsTerminal(int(file.Fd()))
}

// run runs one command line and returns the exit status.
func (a *app) run(ctx context.Context, args []string) int {
	root := rootCommand(a)
	root.SetArgs(args)
	cmd, err := root.ExecuteContextC(ctx)
	status := a.report(cmd, cmp.Or(err, a.stdout.failure()))
	for i := len(a.closers) - 1; i >= 0; i-- {
		a.closers[i]()
	}
	return status
}

// onExit runs f when the command has ended, last in first out.
func (a *app) onExit(f func()) { a.closers = append(a.closers, f) }

// resolve fills the common flags in from the environment and checks them.
func (a *app) resolve(given func(flag string) bool) (err error) {
	if !given("url") {
		a.options.URL = cmp.Or(a.getenv("TAGCTL_URL"), a.getenv("REDIS_URL"), connect.DefaultURL)
	}
	if !given("namespace") {
		a.namespace = a.getenv("TAGCTL_NAMESPACE")
	} else if a.namespace == "" && given("yes") {
		// It may be an unset shell variable, and no one is asked.
		return usagef("--yes does not go with an empty --namespace")
	}
	if a.timeout <= 0 {
		return usagef("--timeout must be positive, got %v", a.timeout)
	}
	a.options.Timeout = a.timeout
	a.namespace, err = limits.Namespace(a.namespace)
	return err
}

// connect returns the one client, which is closed when the command has ended.
// Check a command's input first, so that a mistake is reported without a server.
func (a *app) connect(ctx context.Context) (rueidis.Client, error) {
	if a.client != nil {
		return a.client, nil
	}
	target, err := connect.Parse(a.options)
	if err != nil {
		return nil, withStatus(statusUsage, err)
	}
	for _, warning := range target.Warnings() {
		a.warnf("%s", warning)
	}
	client, err := target.Dial(ctx)
	if err != nil {
		return nil, err
	}
	a.client, a.server = client, target.String()
	a.onExit(client.Close)
	return client, nil
}

// where names the namespace and the server, once connected.
func (a *app) where() string { return "namespace " + a.namespace + " on " + a.server }

// logger returns a logger for libraries that writes warnings and worse to stderr.
func (a *app) logger() *slog.Logger {
	return slog.New(slog.NewTextHandler(a.stderr, &slog.HandlerOptions{Level: slog.LevelWarn}))
}
