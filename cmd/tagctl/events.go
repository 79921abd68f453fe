package main

import (
	"github.com/spf13/cobra"

	"github.com/tagevict/tagevict/internal/limits"
	"github.com/tagevict/tagevict/purge"
)

func eventCommands(a *app) []*cobra.Command {
	return []*cobra.Command{publishCommand(a), watchCommand(a), serveCommand(a)}
}

// streamName is the value of --stream-name.
type streamName string

func streamNameFlag(cmd *cobra.Command) *streamName {
	name := streamName(limits.DefaultNamespace)
	cmd.Flags().Var(&name, "stream-name", "the event stream's `NAME`")
	return &name
}

func (n *streamName) String() string { return string(*n) }
func (n *streamName) Type() string   { return "string" }

func (n *streamName) Set(name string) error {
	// An empty name is an unset shell variable, not a wish for the default.
	if _, err := limits.Namespace(name); err != nil || name == "" {
		return usagef("it must be 1 to %d characters of A-Za-z0-9_.-", limits.MaxNamespace)
	}
	*n = streamName(name)
	return nil
}

// eventTypes checks entity types. "*" among them means all, which is none.
func eventTypes(types []string) ([]string, error) {
	all := false
	for _, entityType := range types {
		if _, err := (purge.Event{Type: entityType, ID: "-"}).MarshalJSON(); err != nil {
			return nil, err
		}
		all = all || entityType == "*"
	}
	if all {
		return nil, nil
	}
	return limits.Distinct(types), nil
}
