package main

import (
	"bufio"
	"encoding/json"
	"fmt"
	"io"
	"iter"
	"slices"
	"strings"
	"sync"

	"github.com/spf13/cobra"

	"github.com/tagevict/tagevict/internal/text/display"
)

// errorWriter remembers a failed write, so that output that was lost to a full
// disk is never a success.
type errorWriter struct {
	mu  sync.Mutex
	w   io.Writer
	err error
}

func (e *errorWriter) Write(p []byte) (n int, err error) {
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.err == nil {
		n, e.err = e.w.Write(p)
	}
	return n, e.err
}

func (e *errorWriter) failure() error {
	e.mu.Lock()
	defer e.mu.Unlock()
	return e.err
}

// printf writes a result. Pass users' text through name first.
func (a *app) printf(format string, args ...any) { fmt.Fprintf(a.stdout, format, args...) }

// warnf writes one line to stderr, with control characters escaped.
func (a *app) warnf(format string, args ...any) {
	fmt.Fprintln(a.stderr, "tagctl:", display.Line(fmt.Sprintf(format, args...)))
}

// name returns a key or tag for stdout: escaped on a terminal, exact elsewhere.
func (a *app) name(name string) string {
	if a.stdoutTTY {
		return display.Name(name)
	}
	return name
}

// jsonName returns a key or tag in the form that survives JSON.
func jsonName(name string) string { return display.JSONName(name) }

// jsonNames is jsonName for a list. Its result is never nil, which would be null.
func jsonNames(names []string) []string {
	out := make([]string, len(names))
	for i, name := range names {
		out[i] = jsonName(name)
	}
	return out
}

// print writes a command's result: as JSON under --json, and else as a line for people.
func (a *app) print(result any, format string, args ...any) error {
	if a.json {
		return a.printJSON(result)
	}
	a.printf(format+"\n", args...)
	return a.stdout.failure()
}

// printTable is print for a result that people get as the rows that describe adds.
func (a *app) printTable(result any, describe func(*table)) error {
	if a.json {
		return a.printJSON(result)
	}
	t := a.table()
	describe(t)
	return t.flush()
}

// printJSON writes v on one line. Pass names through jsonName first.
func (a *app) printJSON(v any) error {
	text, err := marshal(v)
	if err == nil {
		_, err = io.WriteString(a.stdout, text+"\n")
	}
	return err
}

func marshal(v any) (string, error) {
	var out strings.Builder
	encoder := json.NewEncoder(&out)
	encoder.SetEscapeHTML(false)
	err := encoder.Encode(v)
	return display.SafeJSON(strings.TrimSuffix(out.String(), "\n")), err
}

// count returns "1 entry" or "2 entries".
func count[N int | int64](n N, one, many string) string {
	if n == 1 {
		return "1 " + one
	}
	return fmt.Sprintf("%d %s", n, many)
}

const nullUsage = "print only the names, each ended by NUL, for xargs -0"

// nullFlag gives a command that prints a list of names its -0 flag.
func nullFlag(cmd *cobra.Command) *bool {
	return cmd.Flags().BoolP("null", "0", false, nullUsage)
}

// list streams names: one a line, ended by NUL, or as a JSON array. It writes the
// array's brackets and commas itself, because the library's encoder cannot be made
// to flush the elements of an array that is left open.
type list struct {
	app   *app
	out   *bufio.Writer
	null  bool
	count int
}

// list starts a list, which must be ended by close.
func (a *app) list(null bool) *list { return &list{app: a, out: bufio.NewWriter(a.stdout), null: null} }

func (l *list) add(name string) error {
	switch {
	case l.app.json:
		return l.addJSON(jsonName(name))
	case l.null:
		return l.write(name + "\x00")
	}
	return l.write(l.app.name(name) + "\n")
}

// addJSON adds an element of any shape under --json.
func (l *list) addJSON(v any) error {
	text, err := marshal(v)
	if err != nil {
		return err
	}
	if l.count == 0 {
		return l.write("[" + text)
	}
	return l.write("," + text)
}

func (l *list) write(text string) error {
	l.count++
	_, err := l.out.WriteString(text)
	return err
}

// close ends the list and returns cause, if there is one. It then leaves a JSON
// array open, so that no parser takes a part for the whole.
func (l *list) close(cause error) error {
	if cause != nil {
		_ = l.out.Flush()
		return cause
	}
	if l.app.json && l.count == 0 {
		_, _ = l.out.WriteString("[]\n")
	} else if l.app.json {
		_, _ = l.out.WriteString("]\n")
	}
	return l.out.Flush()
}

// sortedRun is the length up to which a listing is sorted.
const sortedRun = 10_000

// inRuns passes a listing to emit in sorted runs without repeats, which gives
// people an order and still takes bounded memory.
func inRuns[T any](items iter.Seq2[T, error], compare func(a, b T) int, emit func(T) error) error {
	var run []T
	flush := func() error {
		slices.SortFunc(run, compare)
		for _, item := range slices.CompactFunc(run, func(a, b T) bool { return compare(a, b) == 0 }) {
			if err := emit(item); err != nil {
				return err
			}
		}
		run = run[:0]
		return nil
	}
	for item, err := range items {
		if err == nil && len(run) == sortedRun {
			err = flush()
		}
		if err != nil {
			return err
		}
		run = append(run, item)
	}
	return flush()
}
