package main

import (
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/tagevict/tagevict/cmd/tagctl/internal/watch"
	"github.com/tagevict/tagevict/internal/limits"
	"github.com/tagevict/tagevict/internal/redis/runner"
	"github.com/tagevict/tagevict/internal/text/display"
)

func watchCommand(a *app) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "watch [TYPE...]",
		Short: "Show events and purges as they happen",
		Long: `Show each event on pub/sub and in the stream, and each purge and clear of the
namespace's tag sets and lazy store, until Ctrl-C. TYPEs narrow the events to
those entity types. Every shard announces a purge, so the same purge within a
second is shown once.

It writes nothing to the server and takes nothing from any consumer. With --json
it prints one object a line.`,
		Example: `  tagctl -n shop watch
  tagctl watch product --json | jq -r '.tags[]'`,
		Args:              cobra.ArbitraryArgs,
		ValidArgsFunction: cobra.NoFileCompletions,
	}
	name := streamNameFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		types, err := eventTypes(args)
		if err != nil {
			return err
		}
		client, err := a.connect(cmd.Context())
		if err != nil {
			return err
		}
		return watch.Run(cmd.Context(), runner.New(client, a.timeout), watch.Options{
			Namespace: a.namespace, Stream: name.String(), Types: types,
			Ready: func() { a.warnf("watching events, and purges of %s; Ctrl-C stops", a.where()) },
			Warn:  func(err error) { a.warnf("%v", err) },
			Show:  a.showSighting,
		})
	}
	return cmd
}

// watchJSON is one line of watch --json.
type watchJSON struct {
	Time      time.Time `json:"time"`
	Kind      string    `json:"kind"`
	Transport string    `json:"transport,omitempty"`
	Namespace string    `json:"namespace,omitempty"`
	Type      string    `json:"type,omitempty"`
	ID        string    `json:"id,omitempty"`
	Reason    string    `json:"reason,omitempty"`
	Tags      []string  `json:"tags"`
	Text      string    `json:"text,omitempty"`
	Error     string    `json:"error,omitempty"`
}

func (a *app) showSighting(s watch.Sighting) error {
	if a.json {
		line := watchJSON{
			Time: s.Time.UTC(), Kind: string(s.Kind), Transport: s.Transport, Namespace: s.Namespace,
			Type: s.Event.Type, ID: s.Event.ID, Reason: s.Event.Reason, Tags: jsonNames(s.Tags),
		}
		if s.Err != nil {
			line.Text, line.Error = jsonName(s.Text), s.Err.Error()
		}
		return a.printJSON(line)
	}
	// Names come from other services, so they are escaped even off a terminal:
	// a line is always one sighting.
	var words []string
	for _, tag := range s.Tags {
		words = append(words, display.Name(tag))
	}
	switch {
	case s.Err != nil:
		words = []string{limits.Quote(s.Text) + ":", display.Line(s.Err.Error())}
	case len(s.Event.Tags) > 0:
		words = append([]string{display.Name(s.Event.Type), display.Name(s.Event.ID), "->"}, words...)
	}
	if s.Event.Reason != "" {
		words = append(words, "("+display.Line(s.Event.Reason)+")")
	}
	// The source is either a transport or a namespace.
	line := strings.Join(append([]string{s.Transport + s.Namespace}, words...), " ")
	a.printf("%s  %-9s  %s\n", s.Time.Format("15:04:05.000"), s.Kind, line)
	return a.stdout.failure()
}
