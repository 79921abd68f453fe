package main

import (
	"context"
	"errors"
	"fmt"
	"net"
	"slices"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/tagevict/tagevict/cmd/tagctl/internal/operator"
	"github.com/tagevict/tagevict/internal/limits"
	"github.com/tagevict/tagevict/purge"
	"github.com/tagevict/tagevict/purge/webhook"
)

const (
	serveTokenVariable = "TAGCTL_TOKEN"
	serveHookPath      = "/api/hooks/cache"
)

// serveConfig is what serve's flags say.
type serveConfig struct {
	listen   string
	database *databaseFlag

	// The webhook, which is off without a token.
	token   string
	rules   webhook.Rules
	maxBody int

	// The consumers.
	subscribe  []string
	stream     bool
	streamName *string
	group      string

	// The targets.
	stores             operator.Kinds
	versions, passesOn bool
	builds             []string
	cdns               purge.Stage
}

func serveCommand(a *app) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "serve",
		Short: "Purge the namespace on commits, webhooks and events, as a sidecar",
		Long: `Run a sidecar that purges its targets in the namespace until SIGTERM or Ctrl-C.

  POST ` + serveHookPath + `   takes {"tags":[...]} or a row change, with the bearer
                          token that is in $TAGCTL_TOKEN
  GET /healthz            200, or 503 while Redis, the relay, a trigger
                          or a consumer is failing
  GET /metrics            for Prometheus

With --database it relays that database's outbox; see "tagctl pg". Without a
token the webhook stays off, and then a database or a consumer is required.
Until the namespace exists, the sidecar is unhealthy and keeps its purges.

Targets are purged in stages:
  tagsets, lazy    the tag sets and the lazy store
  versions         version counters
  manifest[:BUILD] the manifest of that build, or of "default"
  --cdn            CDNs
  stream           pass commits and webhooks on to every service, as events

Give each namespace a --group of its own: members of one group share the events.
If events were lost, every target that can be is cleared.`,
		Example: `  tagctl -n shop serve --database postgres://app@db/shop
  TAGCTL_TOKEN=secret tagctl -n shop serve --listen 127.0.0.1:8080 --rules rules.json
  tagctl -n search serve --stream --group search --target tagsets --target versions
  tagctl -n shop serve --subscribe product --subscribe category`,
	}
	c, flags := &serveConfig{listen: "127.0.0.1:8080", maxBody: 1 << 20}, cmd.Flags()
	parsedFlag(flags, &c.listen, "listen", "serve HTTP at `ADDR`; a bare port is on loopback (default \""+c.listen+"\")", parseListen)
	parsedFlag(flags, &c.maxBody, "max-body-bytes", "refuse a webhook's body of more than `N` bytes (default 1048576)", wholeNumber(1))
	flags.StringArrayVar(&c.subscribe, "subscribe", nil, "consume pub/sub events of this `TYPE`, or of all with '*'; repeatable")
	flags.BoolVar(&c.stream, "stream", false, "consume the event stream, as a member of --group")
	flags.StringVar(&c.group, "group", "", "the consumer group's `NAME`")
	rulesFile := flags.String("rules", "", "map the webhook's tables to tags with the JSON in `FILE`")
	targets := flags.StringArray("target", []string{"tagsets", "lazy"}, "purge this `TARGET`: tagsets, lazy, versions, manifest[:BUILD] or stream; repeatable")
	cdns := cdnFlag(cmd)
	c.streamName, c.database = streamNameFlag(cmd), newDatabaseFlag(cmd)
	a.waitReplicasFlag(cmd)
	kinds := []string{"tagsets", "lazy", "versions", "manifest", "stream"}
	_ = cmd.RegisterFlagCompletionFunc("target", cobra.FixedCompletions(kinds, cobra.ShellCompDirectiveNoFileComp))
	return runs(cmd, func(ctx context.Context, _ []string) (err error) {
		if c.cdns, err = a.cdnStage(*cdns); err != nil {
			return err
		}
		if err := c.setTargets(*targets); err != nil {
			return err
		}
		if err := c.check(a, flags.Changed); err != nil {
			return err
		}
		if flags.Changed("rules") {
			if c.rules, err = a.readRules(ctx, *rulesFile); err != nil {
				return err
			}
		}
		return (&sidecar{app: a, serveConfig: c}).run(ctx)
	})
}

func (c *serveConfig) setTargets(names []string) error {
	for _, name := range names {
		build, named := strings.CutPrefix(name, "manifest:")
		switch {
		case name == "tagsets":
			c.stores |= operator.TagSets
		case name == "lazy":
			c.stores |= operator.Lazy
		case name == "versions":
			c.versions = true
		case name == "stream":
			c.passesOn = true
		case name == "manifest":
			c.builds = append(c.builds, defaultBuild)
		case named && build != "":
			c.builds = append(c.builds, build)
		default:
			return usagef("--target must be tagsets, lazy, versions, manifest, manifest:BUILD or stream, got %s", limits.Quote(name))
		}
	}
	slices.Sort(c.builds)
	c.builds = slices.Compact(c.builds)
	return nil
}

func (c *serveConfig) consumes() bool        { return c.stream || len(c.subscribe) > 0 }
func (c *serveConfig) purgesNamespace() bool { return c.stores != 0 || c.versions || len(c.builds) > 0 }

func (c *serveConfig) check(a *app, given func(flag string) bool) error {
	// A token that came from a file often ends in a newline.
	c.token = strings.TrimSpace(a.getenv(serveTokenVariable))
	switch _, err := eventTypes(c.subscribe); {
	case err != nil:
		return fmt.Errorf("--subscribe: %w", err)
	case c.stream != (c.group != ""):
		return usagef("--stream and --group NAME go together")
	case given("stream-name") && !c.stream && !c.passesOn:
		return usagef("--stream-name needs --stream or --target stream")
	case c.token == "" && !c.database.given(a) && (given("rules") || c.passesOn || !c.consumes()):
		return usagef("the webhook does not start without a token: set %s, or give --database to relay an outbox", serveTokenVariable)
	case c.consumes() && !c.purgesNamespace():
		return usagef("a consumer needs a --target other than stream, since it never passes events on")
	}
	return nil
}

// parseListen reads the value of --listen, where a bare port is on loopback.
func parseListen(addr string) (string, error) {
	if _, err := strconv.Atoi(addr); err == nil {
		addr = net.JoinHostPort("127.0.0.1", addr)
	}
	_, port, _ := net.SplitHostPort(addr)
	if _, err := strconv.ParseUint(port, 10, 16); err != nil {
		return "", errors.New("it must be HOST:PORT or a port")
	}
	return addr, nil
}
