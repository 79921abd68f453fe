package main

import (
	"context"
	"errors"
	"fmt"
	"net"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/tagevict/tagevict/internal/limits"
	"github.com/tagevict/tagevict/purge"
	"github.com/tagevict/tagevict/purge/webhook"
)

const serveTokenVariable = "TAGCTL_TOKEN"

// serveFlags are serve's flags, and what check makes of them.
type serveFlags struct {
	listen, rulesFile, group string
	subscribe, targetNames   []string
	stream                   bool
	streamName               *streamName

	token   string
	rules   webhook.Rules
	types   []string
	targets []serveTarget
}

func serveCommand(a *app) *cobra.Command {
	f := &serveFlags{}
	cmd := &cobra.Command{
		Use:   "serve",
		Short: "Purge the namespace on webhooks and events, as a sidecar",
		Long: `Run a sidecar that purges its targets in the namespace until SIGTERM or Ctrl-C.

  POST ` + serveHookPath + `   takes {"tags":[...]} or a row change, with the bearer
                          token that is in $TAGCTL_TOKEN
  GET /healthz            200, or 503 while Redis or a consumer is failing
  GET /metrics            for Prometheus

Without a token the webhook stays off, and then a consumer is required.

Targets are purged in three stages:
  tagsets, lazy, versions   the tag sets, the lazy store, version counters
  manifest[:BUILD]          the manifest of that build, or of "default"
  stream                    pass webhooks on to every service, as events

Give each namespace a --group of its own: members of one group share the events.
If events were lost, every target but the stream is cleared.`,
		Example: `  TAGCTL_TOKEN=secret tagctl -n shop serve --listen 127.0.0.1:8080 --rules rules.json
  tagctl -n search serve --stream --group search --target tagsets --target versions
  tagctl -n shop serve --subscribe product --subscribe category`,
		Args:              cobra.ExactArgs(0),
		ValidArgsFunction: cobra.NoFileCompletions,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if err := f.check(cmd, a); err != nil {
				return err
			}
			return a.serve(cmd.Context(), f)
		},
	}
	flags := cmd.Flags()
	flags.StringVar(&f.listen, "listen", "127.0.0.1:8080", "serve HTTP at `ADDR`; a bare port is on loopback")
	flags.StringVar(&f.rulesFile, "rules", "", "map tables to tags with the JSON in `FILE`")
	flags.StringArrayVar(&f.targetNames, "target", []string{"tagsets", "lazy"}, "purge this `TARGET`; may be repeated")
	flags.StringArrayVar(&f.subscribe, "subscribe", nil, "consume pub/sub events of this `TYPE`, or of all with '*'; may be repeated")
	flags.BoolVar(&f.stream, "stream", false, "consume the event stream, as a member of --group")
	flags.StringVar(&f.group, "group", "", "the consumer group's `NAME`")
	f.streamName = streamNameFlag(cmd)
	_ = cmd.RegisterFlagCompletionFunc("target", cobra.FixedCompletions(serveKinds, cobra.ShellCompDirectiveNoFileComp))
	return cmd
}

func (f *serveFlags) consumes() bool { return f.stream || len(f.subscribe) > 0 }

func (f *serveFlags) check(cmd *cobra.Command, a *app) (err error) {
	if f.listen, err = serveAddress(f.listen); err != nil {
		return err
	}
	if f.targets, err = serveTargets(f.targetNames); err != nil {
		return err
	}
	if f.types, err = eventTypes(f.subscribe); err != nil {
		return fmt.Errorf("--subscribe: %w", err)
	}
	// A token that came from a file often ends in a newline.
	f.token = strings.TrimSpace(a.getenv(serveTokenVariable))
	hasRules, passesOn := cmd.Flags().Changed("rules"), f.targets[len(f.targets)-1].kind == "stream"
	switch {
	case f.stream != (f.group != ""):
		return commandLineError{errors.New("--stream and --group NAME go together")}
	case cmd.Flags().Changed("stream-name") && !f.stream && !passesOn:
		return commandLineError{errors.New("--stream-name needs --stream or --target stream")}
	case f.token == "" && (hasRules || passesOn || !f.consumes()):
		return usagef("the webhook does not start without a token: set %s", serveTokenVariable)
	case f.consumes() && f.targets[0].kind == "stream":
		return usagef("a consumer needs a --target other than stream, since it never passes events on")
	case hasRules:
		in, err := a.openBytes(cmd.Context(), f.rulesFile)
		if err != nil {
			return err
		}
		if f.rules, err = webhook.ReadRules(in); err != nil {
			return fmt.Errorf("%s: %w", in.name, err)
		}
	}
	return nil
}

// onLoopback completes a value of --listen that is only a port.
func onLoopback(addr string) string {
	if _, err := strconv.Atoi(addr); err == nil {
		return net.JoinHostPort("127.0.0.1", addr)
	}
	return addr
}

func serveAddress(addr string) (string, error) {
	addr = onLoopback(addr)
	_, port, err := net.SplitHostPort(addr)
	if err == nil {
		_, err = strconv.ParseUint(port, 10, 16)
	}
	if err != nil {
		return "", usagef("--listen must be HOST:PORT or a port, got %s", limits.Quote(addr))
	}
	return addr, nil
}

// serveJSON announces a sidecar that is ready.
type serveJSON struct {
	Listen    string `json:"listen"`
	Namespace string `json:"namespace"`
	Server    string `json:"server"`
	Webhook   bool   `json:"webhook"`
}

func (a *app) serve(ctx context.Context, f *serveFlags) (err error) {
	// Binding comes first, so that a port in use is found before a group is joined.
	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", f.listen)
	if err != nil {
		return err
	}
	defer listener.Close()
	s, err := a.newSidecar(ctx, f)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, s.close(ctx)) }()
	if err := s.start(ctx); err != nil {
		return err
	}

	if f.targets[0].kind != "stream" {
		a.warnOfUnknownNamespace(ctx)
	}
	if f.token == "" {
		a.warnf("the webhook is off, because %s is not set", serveTokenVariable)
	}
	if a.json {
		_ = a.printJSON(serveJSON{listener.Addr().String(), a.namespace, a.server, f.token != ""})
	} else {
		a.printf("Serving %s at http://%s\n", a.where(), listener.Addr())
	}
	return s.serveHTTP(ctx, listener)
}

// warnOfUnknownNamespace only warns, since a sidecar may start before its service.
func (a *app) warnOfUnknownNamespace(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, a.timeout)
	defer cancel()
	var unknown *statusError
	if errors.As(a.unknownNamespace(ctx), &unknown) && unknown.status == statusNotFound {
		a.warnf("%v", unknown)
	}
}

// reportUndone names the purges that a stopping sidecar could not make.
func (a *app) reportUndone(left []purge.Undone) {
	for _, undone := range left {
		if undone.All {
			a.warnf("%s still needs to be cleared: %v", undone.Target, undone.Err)
		}
		for _, tag := range undone.Tags {
			a.warnf("%s still needs a purge of %s", undone.Target, strconv.Quote(tag))
		}
	}
}
