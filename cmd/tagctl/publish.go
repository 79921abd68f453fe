package main

import (
	"errors"
	"time"

	"github.com/spf13/cobra"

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
	var event purge.Event
	var durable bool
	var soft windowFlag
	cmd := &cobra.Command{
		Use:   "publish TYPE ID",
		Short: "Tell every service that an entity has changed",
		Long: `Publish an event, at which subscribers purge the tag TYPE:ID, or the tags given
with --tag. Events belong to no namespace, and this command purges nothing itself.

Over pub/sub it reaches those who are connected. With --stream it is kept until
every consumer group has had the chance to read it.`,
		Example: `  tagctl publish product 42 --reason price-updated
  tagctl publish product 42 --tag product:42 --tag category:7 --stream`,
		Args:              cobra.ExactArgs(2),
		ValidArgsFunction: cobra.NoFileCompletions,
	}
	cmd.Flags().StringVar(&event.Reason, "reason", "", "say why, as `TEXT` for people")
	cmd.Flags().StringArrayVarP(&event.Tags, "tag", "t", nil, "purge this `TAG` instead of TYPE:ID; may be repeated")
	cmd.Flags().Var(&soft, "soft", "let subscribers serve the old values for up to `DURATION` from now")
	cmd.Flags().BoolVar(&durable, "stream", false, "add the event to the stream instead of using pub/sub")
	name := streamNameFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if cmd.Flags().Changed("stream-name") && !durable {
			return commandLineError{errors.New("--stream-name needs --stream")}
		}
		if soft > 0 {
			event.SoftUntil = time.Now().Add(time.Duration(soft))
		}
		event.Type, event.ID = args[0], args[1]
		if _, err := event.MarshalJSON(); err != nil {
			return err
		}
		client, err := a.connect(cmd.Context())
		if err != nil {
			return err
		}
		var publisher purge.Publisher
		transport, where := "pubsub", "channel "+a.name(keyname.EventChannel(event.Type))
		if durable {
			transport, where = "stream", "stream "+name.String()
			publisher, err = purge.NewStream(client, purge.StreamOptions{Name: name.String(), Timeout: a.timeout})
		} else {
			publisher, err = purge.NewPubSub(client, purge.PubSubOptions{Timeout: a.timeout})
		}
		if err == nil {
			err = publisher.Publish(cmd.Context(), event)
		}
		if err != nil {
			return err
		}
		if a.json {
			return a.printJSON(publishResult{a.server, transport, event.Type, event.ID, event.Reason, jsonNames(event.PurgeTags()), unixMillis(event.SoftUntil)})
		}
		a.printf("Published %s %s to %s on %s.\n", a.name(event.Type), a.name(event.ID), where, a.server)
		return nil
	}
	return cmd
}
