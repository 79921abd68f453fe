package main

import (
	"context"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/tagevict/tagevict/internal/limits"
	"github.com/tagevict/tagevict/internal/redis/keyname"
	"github.com/tagevict/tagevict/purge"
)

// publishResult is the JSON of publish.
type publishResult struct {
	Server    string   `json:"server"`
	Transport string   `json:"transport"`
	Type      string   `json:"type"`
	ID        string   `json:"id"`
	Reason    string   `json:"reason,omitempty"`
	Tags      []string `json:"tags"`
	SoftUntil *int64   `json:"soft_until_at_ms,omitempty"`
}

func publishCommand(a *app) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "publish TYPE ID",
		Short: "Tell every service that an entity has changed",
		Long: `Publish an event, at which subscribers purge the tag TYPE:ID, or the tags given
with --tag. Events belong to no namespace, and this command purges nothing itself.

Over pub/sub it reaches those who are connected. With --stream it is kept until
every consumer group has had the chance to read it.`,
		Example: `  tagctl publish product 42 --reason price-updated
  tagctl publish product 42 --tag product:42 --tag category:7 --stream`,
	}
	var event purge.Event
	var soft time.Duration
	cmd.Flags().StringVar(&event.Reason, "reason", "", "say why, as `TEXT` for people")
	cmd.Flags().StringArrayVarP(&event.Tags, "tag", "t", nil, "purge this `TAG` instead of TYPE:ID; repeatable")
	parsedFlag(cmd.Flags(), &soft, "soft", "let subscribers serve the old values for up to `DURATION` from now", parseWindow)
	durable := cmd.Flags().Bool("stream", false, "add the event to the stream instead of using pub/sub")
	stream := streamNameFlag(cmd)
	return runs(cmd, func(ctx context.Context, args []string) (err error) {
		if cmd.Flags().Changed("stream-name") && !*durable {
			return usagef("--stream-name needs --stream")
		}
		if event.Type, event.ID = args[0], args[1]; soft > 0 {
			event.SoftUntil = time.Now().Add(soft)
		}
		if _, err := event.MarshalJSON(); err != nil {
			return err
		}
		if err := a.open(ctx, readWrite); err != nil {
			return err
		}
		var publisher purge.Publisher
		transport, where := "pubsub", "channel "+a.name(keyname.EventChannel(event.Type))
		if *durable {
			transport, where = "stream", "stream "+*stream
			publisher, err = purge.NewStream(a.ns.Runner.Client(), purge.StreamOptions{Name: *stream, Timeout: a.timeout})
		} else {
			publisher, err = purge.NewPubSub(a.ns.Runner.Client(), purge.PubSubOptions{Timeout: a.timeout})
		}
		if err == nil {
			err = publisher.Publish(ctx, event)
		}
		if err != nil {
			return err
		}
		return a.print(publishResult{a.server, transport, event.Type, event.ID, event.Reason, jsonNames(event.PurgeTags()), unixMillis(event.SoftUntil)},
			"Published %s %s to %s on %s.", a.name(event.Type), a.name(event.ID), where, a.server)
	})
}

// eventTypes checks entity types. "*" among them means all, which is none.
func eventTypes(types []string) ([]string, error) {
	for _, entityType := range types {
		if _, err := (purge.Event{Type: entityType, ID: "-"}).MarshalJSON(); err != nil {
			return nil, err
		}
	}
	if slices.Contains(types, "*") {
		return nil, nil
	}
	return limits.Distinct(types), nil
}
