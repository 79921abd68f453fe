package main

import (
	"context"
	"errors"
	"fmt"
	"regexp"
	"strconv"
	"strings"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/cmd/tagctl/internal/operator"
	"github.com/tagevict/tagevict/internal/limits"
)

// The exit statuses.
const (
	statusDone     = 0
	statusFailed   = 1 // failed or incomplete
	statusUsage    = 2 // wrong usage or input
	statusNotFound = 3
)

// statusError is an error with an exit status of its own. Of other errors,
// those that match tagevict.ErrInvalid are statusUsage and the rest statusFailed.
type statusError struct {
	status int
	error
}

func (e *statusError) Unwrap() error { return e.error }

func withStatus(status int, err error) error {
	if err == nil {
		return nil
	}
	return &statusError{status, err}
}

func usagef(format string, args ...any) error {
	return withStatus(statusUsage, fmt.Errorf(format, args...))
}

func notFoundf(format string, args ...any) error {
	return withStatus(statusNotFound, fmt.Errorf(format, args...))
}

// errReported ends a command that has said all there is to say. Give it a
// status with withStatus; alone it is statusFailed.
var errReported = errors.New("already reported")

var (
	mayHavePassword = regexp.MustCompile(`(?is):.*@|(pass\w*|pwd?|auth)\s*=`)
	flagBeforeValue = regexp.MustCompile(`^(--[\w-]+=|-\w=?)`)
)

// withoutPasswords hides the arguments that may have a password, wherever text repeats them: an
// address that is given in the wrong place is a usage error, and those quote their cause.
func withoutPasswords(text string, args []string) string {
	for _, arg := range args {
		if arg = flagBeforeValue.ReplaceAllString(arg, ""); mayHavePassword.MatchString(arg) {
			text = strings.NewReplacer(limits.Quote(arg), `"***"`, strconv.Quote(arg), `"***"`, arg, "***").Replace(text)
		}
	}
	return text
}

// report prints err as one line and returns the exit status.
func (a *app) report(args []string, err error) int {
	if err == nil {
		return statusDone
	}
	status, text := statusFailed, err.Error()
	var own *statusError
	switch {
	case errors.Is(err, context.Canceled):
		text = strings.ReplaceAll(text, context.Canceled.Error(), "interrupted")
		if a.stderrTTY {
			fmt.Fprint(a.stderr, "\r") // over the terminal's own "^C"
		}
	case errors.As(err, &own):
		status = own.status
	case errors.As(err, new(*operator.MissingError)):
		status = statusNotFound
	case errors.Is(err, tagevict.ErrInvalid):
		status = statusUsage
	}
	if status == statusUsage {
		text = withoutPasswords(text, args)
	} else if status == statusFailed && a.server != "" && !strings.Contains(text, a.server) {
		text = a.server + ": " + text
	}
	if !errors.Is(err, errReported) {
		a.warnf("%s", strings.ReplaceAll(text, "\n", "; "))
	}
	return status
}
