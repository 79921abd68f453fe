package main

import (
	"cmp"
	"context"
	"errors"
	"io"
	"os"
	"os/user"
	"slices"
	"sync/atomic"
	"time"

	"github.com/redis/rueidis"
	"github.com/spf13/cobra"
	"go.opentelemetry.io/otel/metric"
	"golang.org/x/term"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/cmd/tagctl/internal/connect"
	"github.com/tagevict/tagevict/cmd/tagctl/internal/operator"
	"github.com/tagevict/tagevict/internal/limits"
	"github.com/tagevict/tagevict/internal/redis/purgehistory"
	"github.com/tagevict/tagevict/internal/store"
)

// app is what all commands share: the streams, the flags that several take, and the
// namespace.
type app struct {
	stdin          io.Reader
	stdout, stderr *output
	getenv         func(string) string

	// Which streams are terminals.
	stdinTTY, stdoutTTY, stderrTTY bool

	// The common flags. By the time a command runs they are checked, and
	// filled in from the environment.
	namespace string
	json      bool
	timeout   time.Duration
	options   connect.Options

	// The flags that flags.go gives to some commands.
	null, lazy, yes, allowMissing bool
	replicas                      int
	reason                        string

	meters  metric.MeterProvider // nil except in serve
	server  string               // names the server, without credentials; set by open
	ns      *operator.Namespace  // set by open
	bar     atomic.Pointer[progress]
	closers []func()
}

func newApp(stdin io.Reader, stdout, stderr io.Writer, getenv func(string) string) *app {
	a := &app{stdin: stdin, getenv: getenv, timeout: store.DefaultTimeout}
	a.stdout, a.stderr = &output{w: stdout, before: a.eraseBar}, &output{w: stderr, before: a.eraseBar}
	a.stdinTTY, a.stdoutTTY, a.stderrTTY = isTerminal(stdin), isTerminal(stdout), isTerminal(stderr)
	return a
}

func isTerminal[Stream any](stream Stream) bool {
	file, ok := any(stream).(*os.File)
	return ok && term.IsTerminal(int(file.Fd()))
}

// run runs one command line and returns the exit status.
func (a *app) run(ctx context.Context, args []string) int {
	root := rootCommand(a)
	root.SetArgs(args)
	err := root.ExecuteContext(ctx)
	a.eraseBar()
	status := a.report(args, cmp.Or(err, a.stdout.failure()))
	for _, closer := range slices.Backward(a.closers) {
		closer()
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
	if a.json && a.null {
		return usagef("-0 and --json exclude each other")
	}
	a.options.Timeout = a.timeout
	a.namespace, err = limits.Namespace(a.namespace)
	return err
}

// access says whether a command may change anything.
type access bool

const readOnly, readWrite access = true, false

// open connects and sets a.ns, which is closed when the command has ended. Check a
// command's input first, so that a mistake is reported without a server.
func (a *app) open(ctx context.Context, mode access) error {
	target, err := connect.Parse(a.options)
	if err != nil {
		return withStatus(statusUsage, err)
	}
	for _, warning := range target.Warnings() {
		a.warnf("%s", warning)
	}
	client, err := untilDone(ctx, func() (rueidis.Client, error) { return target.Dial(ctx) })
	if err != nil {
		return err
	}
	a.server = target.String()
	a.ns = operator.New(client, a.server, store.Options{
		Namespace: a.namespace, Timeout: a.timeout, ReadOnly: mode == readOnly, WaitReplicas: a.replicas,
		Actor: a.actor(), Logger: a.logger(), MeterProvider: a.meters,
	})
	a.onExit(client.Close)
	a.onExit(a.ns.Close)
	return nil
}

// opens is runs for a command that has no input to check but its arguments and flags.
func (a *app) opens(cmd *cobra.Command, mode access, work func(ctx context.Context, args []string) error) *cobra.Command {
	return runs(cmd, func(ctx context.Context, args []string) error {
		if err := a.open(ctx, mode); err != nil {
			return err
		}
		return work(tagevict.WithReason(ctx, a.reason), args)
	})
}

// actor says in the history who ran the command.
func (a *app) actor() string {
	name := a.getenv("USER")
	if account, err := user.Current(); err == nil {
		name = account.Username
	}
	return cmp.Or(a.getenv("TAGCTL_ACTOR"), purgehistory.Actor(cmp.Or(name, "tagctl")))
}

// kinds returns the stores that a command is about: the usual ones, unless --lazy is given.
func (a *app) kinds(usual operator.Kinds) operator.Kinds {
	if a.lazy {
		return operator.Lazy
	}
	return usual
}

// unlessMistyped only warns of something missing, if the name may well be right.
func (a *app) unlessMistyped(err error) error {
	if missing, ok := errors.AsType[*operator.MissingError](err); ok && !missing.Mistyped {
		a.warn(err)
		return nil
	}
	return err
}

// where names the namespace and the server, once they are open.
func (a *app) where() string { return a.ns.String() }

// place is the part of a JSON result that says what a command acted on.
type place struct {
	Server    string `json:"server"`
	Namespace string `json:"namespace,omitempty"`
}

func (a *app) place() place { return place{a.server, a.namespace} }
