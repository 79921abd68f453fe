package main

import (
	"context"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/tagevict/tagevict/cmd/tagctl/internal/watch"
	"github.com/tagevict/tagevict/internal/limits"
	"github.com/tagevict/tagevict/internal/redis/purgehistory"
	"github.com/tagevict/tagevict/internal/text/display"
)

func watchCommand(a *app) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "watch [TYPE...]",
		Short: "Show events and purges as they happen",
		Long: `Show each event on pub/sub and in the stream, and each purge, delete, clear
and bump in the namespace as history would, until Ctrl-C. TYPEs narrow the events
to those entity types. A purge by a process that keeps no history is shown a
second late, with only its tags.

It writes nothing to the server and takes nothing from any consumer. With --json
it prints one object a line.`,
		Example: `  tagctl -n shop watch
  tagctl watch product --json | jq -r '.tags[]'`,
	}
	stream := streamNameFlag(cmd)
	return runs(cmd, func(ctx context.Context, args []string) error {
		types, err := eventTypes(args)
		if err == nil {
			err = a.open(ctx, readOnly)
		}
		if err != nil {
			return err
		}
		return watch.Run(ctx, a.ns.Runner, watch.Options{
			Namespace: a.namespace, Stream: *stream, Types: types, Warn: a.warn, Show: a.showItem,
			Ready: func() { a.warnf("watching events, and purges of %s; Ctrl-C stops", a.where()) },
		})
	})
}

// watchJSON is one line of watch --json.
type watchJSON struct {
	Time        time.Time `json:"time"`
	*recordJSON           // for a record of the history; the fields below take the place of its own
	Kind        string    `json:"kind"`
	Transport   string    `json:"transport,omitempty"`
	Namespace   string    `json:"namespace,omitempty"`
	Type        string    `json:"type,omitempty"`
	ID          string    `json:"id,omitempty"`
	Reason      string    `json:"reason,omitempty"`
	SoftUntil   *int64    `json:"soft_until_at_ms,omitempty"`
	Tags        []string  `json:"tags"`
	Text        string    `json:"text,omitempty"`
	Error       string    `json:"error,omitempty"`
}

func (a *app) showItem(item watch.Item) error {
	if a.json {
		line := watchJSON{
			Time: item.Time.UTC(), Kind: string(item.Kind), Transport: item.Transport, Namespace: item.Namespace,
			Type: item.Event.Type, ID: item.Event.ID, Reason: item.Event.Reason, Tags: jsonNames(item.Tags),
			SoftUntil: unixMillis(item.Event.SoftUntil),
		}
		if item.Record != nil {
			line.recordJSON, line.Reason = new(jsonRecord(*item.Record)), item.Record.Reason
		}
		if item.Err != nil {
			line.Text, line.Error = jsonName(item.Text), item.Err.Error()
		}
		return a.printJSON(line)
	}
	// Names come from other services, so they are escaped even off a terminal:
	// a line is always one item.
	var words []string
	for _, tag := range item.Tags {
		words = append(words, display.Name(tag))
	}
	switch {
	case item.Record != nil:
		words = []string{describeRecord(*item.Record)}
	case item.Err != nil:
		words = []string{limits.Quote(item.Text) + ":", display.Line(item.Err.Error())}
	case len(item.Event.Tags) > 0:
		words = append([]string{display.Name(item.Event.Type), display.Name(item.Event.ID), "->"}, words...)
	}
	if !item.Event.SoftUntil.IsZero() {
		words = append(words, "softly until", item.Event.SoftUntil.Local().Format(time.TimeOnly))
	}
	if item.Event.Reason != "" {
		words = append(words, "("+display.Line(item.Event.Reason)+")")
	}
	// The source is either a transport or a namespace.
	line := strings.Join(append([]string{item.Transport + item.Namespace}, words...), " ")
	a.printf("%s  %-9s  %s\n", item.Time.Format("15:04:05.000"), item.Kind, line)
	return a.stdout.failure()
}

// describeRecord returns a text such as "product:42, 3 entries, by ann@desk (sale)".
func describeRecord(r purgehistory.Record) string {
	parts := []string{"everything"}
	if len(r.Names) > 0 {
		parts[0] = listNames(r.Names, len(r.Names)+r.Omitted)
	}
	if !r.Uncounted {
		parts = append(parts, count(r.Deleted, "entry", "entries"))
	}
	if r.Window > 0 {
		parts = append(parts, "within "+r.Window.String())
	}
	if r.Incomplete {
		parts = append(parts, "unfinished")
	}
	return strings.Join(append(parts, authorOf(r)), ", ")
}
