package main

import (
	"cmp"
	"encoding/json"
	"fmt"
	"io"
	"strings"
	"sync"

	"github.com/tagevict/tagevict/internal/limits"
	"github.com/tagevict/tagevict/internal/text/display"
)

// output is stdout or stderr. It remembers a failed write, so that output that was
// lost to a full disk is never a success.
type output struct {
	w      io.Writer
	before func() // erases any progress bar
	mu     sync.Mutex
	err    error
}

func (o *output) Write(p []byte) (n int, err error) {
	o.before()
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.err == nil {
		n, o.err = o.w.Write(p)
	}
	return n, o.err
}

func (o *output) failure() error {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.err
}

// printf writes a result. Pass users' text through name first.
func (a *app) printf(format string, args ...any) { fmt.Fprintf(a.stdout, format, args...) }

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
	t := newTable(a.stdout)
	describe(t)
	return cmp.Or(t.Flush(), a.stdout.failure())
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

// namesShown is how many names a line for people lists.
const namesShown = 5

// listNames shows names for people, and says how many more make up total.
func listNames(names []string, total int) string { return joinNames(names, total, display.Name, " ") }

// listSome is listNames for the first few.
func listSome(names []string, total int) string {
	return listNames(names[:min(len(names), namesShown)], total)
}

// quoteSome names the first few names in a message.
func quoteSome(names []string) string {
	return joinNames(names[:min(len(names), namesShown)], len(names), limits.Quote, ", ")
}

func joinNames(names []string, total int, show func(string) string, separator string) string {
	words := make([]string, len(names))
	for i, name := range names {
		words[i] = show(name)
	}
	if total > len(names) {
		words = append(words, fmt.Sprintf("and %d more", total-len(names)))
	}
	return cmp.Or(strings.Join(words, separator), "(none)")
}
