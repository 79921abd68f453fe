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
	maxBody                  int64
	database                 *databaseFlag
	cdn                      cdnFlags

	cdnRoutes purge.Stage
	token     string
	rules     webhook.Rules
	types     []string
	targets   []serveTarget
}

func serveCommand(a *app) *cobra.Command {
	f := &serveFlags{}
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

Targets are purged in stages:
  tagsets, lazy, versions   the tag sets, the lazy store, version counters
  manifest[:BUILD]          the manifest of that build, or of "default"
  --cdn                     CDNs, once the memory tiers have followed
  stream                    pass commits and webhooks on to every service, as events

Give each namespace a --group of its own: members of one group share the events.
If events were lost, every target but the stream is cleared.`,
		Example: `  tagctl -n shop serve --database postgres://app@db/shop
  TAGCTL_TOKEN=secret tagctl -n shop serve --listen 127.0.0.1:8080 --rules rules.json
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
	flags.StringVar(&f.rulesFile, "rules", "", "map the webhook's tables to tags with the JSON in `FILE`")
	flags.Int64Var(&f.maxBody, "max-body-bytes", 1<<20, "refuse a webhook's body of more than `N` bytes")
	flags.StringArrayVar(&f.targetNames, "target", []string{"tagsets", "lazy"}, "purge this `TARGET`; may be repeated")
	flags.StringArrayVar(&f.subscribe, "subscribe", nil, "consume pub/sub events of this `TYPE`, or of all with '*'; may be repeated")
	flags.BoolVar(&f.stream, "stream", false, "consume the event stream, as a member of --group")
	flags.StringVar(&f.group, "group", "", "the consumer group's `NAME`")
	f.streamName, f.database = streamNameFlag(cmd), newDatabaseFlag(cmd)
	f.cdn.register(cmd)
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
	if f.cdnRoutes, err = f.cdn.stage(a); err != nil {
		return err
	}
	// A token that came from a file often ends in a newline.
	f.token = strings.TrimSpace(a.getenv(serveTokenVariable))
	hasRules, passesOn := cmd.Flags().Changed("rules"), f.targets[len(f.targets)-1].kind == "stream"
	switch {
	case f.stream != (f.group != ""):
		return commandLineError{errors.New("--stream and --group NAME go together")}
	case cmd.Flags().Changed("stream-name") && !f.stream && !passesOn:
		return commandLineError{errors.New("--stream-name needs --stream or --target stream")}
	case f.maxBody <= 0:
		return usagef("--max-body-bytes must be positive, got %d", f.maxBody)
	case f.token == "" && !f.database.given(a) && (hasRules || passesOn || !f.consumes()):
		return usagef("the webhook does not start without a token: set %s, or give --database to relay an outbox", serveTokenVariable)
	case f.consumes() && f.targets[0].kind == "stream":
		return usagef("a consumer needs a --target other than stream, since it never passes events on")
	case hasRules:
		f.rules, err = a.readRules(cmd.Context(), f.rulesFile)
	}
	return err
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
	Database  string `json:"database,omitempty"`
}

func (a *app) serve(ctx context.Context, f *serveFlags) (err error) {
	// Binding comes first, so that a port in use is found before a group is joined.
	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", f.listen)
	if err != nil {
		return err
	}
	defer listener.Close()
	var db *database
	if f.database.given(a) {
		if db, err = f.database.open(ctx, a); err != nil {
			return err
		}
		if _, err := db.status(ctx, a); err != nil {
			return err
		}
	}
	s, err := a.newSidecar(ctx, f)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, s.close(ctx)) }()
	if err := s.start(ctx, db); err != nil {
		return err
	}

	if f.targets[0].kind != "stream" {
		a.warnOfUnknownNamespace(ctx)
	}
	a.announce(f, listener.Addr(), db)
	return s.serveHTTP(ctx, listener)
}

// announce says that the sidecar is ready, and which of its parts are off.
func (a *app) announce(f *serveFlags, addr net.Addr, db *database) {
	switch {
	case f.token == "" && db == nil:
		a.warnf("the webhook is off, because %s is not set", serveTokenVariable)
	case f.token == "" && f.rules != nil:
		a.warnf("--rules is for the webhook, which is off; the outbox follows the rules from tagctl pg install")
	}
	ready := serveJSON{Listen: addr.String(), Namespace: a.namespace, Server: a.server, Webhook: f.token != ""}
	if db != nil {
		ready.Database = db.name
	}
	if a.json {
		_ = a.printJSON(ready)
		return
	}
	if a.printf("Serving %s at http://%s\n", a.where(), addr); db != nil {
		a.printf("Relaying the outbox in %s\n", a.name(db.name))
	}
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
