package main

import (
	"context"
	"errors"
	"net"
	"net/http"
	"strconv"
	"sync"
	"sync/atomic"

	"github.com/tagevict/tagevict/purge"
	"github.com/tagevict/tagevict/purge/outbox"
	"github.com/tagevict/tagevict/purge/webhook"
)

// sidecar is the running parts of serve.
type sidecar struct {
	*app
	*serveConfig
	mux    http.ServeMux
	db     *database // nil without --database
	events *purge.Stream
	stages []purge.Stage

	found     atomic.Bool // the namespace exists, or none is needed
	purgers   []*purge.Purger
	consumers map[string]*purge.Subscription // by transport
	relay     atomic.Pointer[outbox.Relay]   // nil until the namespace is found
}

// serveJSON announces a sidecar that is ready.
type serveJSON struct {
	Listen    string `json:"listen"`
	Namespace string `json:"namespace"`
	Server    string `json:"server"`
	Webhook   bool   `json:"webhook"`
	Database  string `json:"database,omitempty"`
}

func (s *sidecar) run(ctx context.Context) (err error) {
	// Binding comes first, so that a port in use is found before a group is joined.
	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", s.listen)
	if err != nil {
		return err
	}
	defer listener.Close()
	defer func() { err = errors.Join(err, s.stop(ctx)) }()
	if err := s.start(ctx); err != nil {
		return err
	}
	// A sidecar may start before its service, so it waits for a namespace that is missing.
	var waiting sync.WaitGroup
	defer waiting.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	if err := s.findNamespace(ctx); err != nil {
		s.warnf("%v; purges are kept until it can be purged", err)
		waiting.Go(func() {
			if s.awaitNamespace(ctx) {
				s.warnf("found %s", s.where())
				s.warn(s.startRelay())
			}
		})
	} else if err := s.startRelay(); err != nil {
		return err
	}
	s.announce(listener.Addr())
	return s.serveHTTP(ctx, listener)
}

// start starts all but the relay, which waits for the namespace: a relay claims the
// outbox for its target, and a mistyped one would lock the right one out.
func (s *sidecar) start(ctx context.Context) (err error) {
	if s.database.given(s.app) {
		if s.db, err = s.database.open(ctx, s.app); err == nil {
			_, err = s.db.status(ctx, s.app)
		}
	}
	if err == nil {
		err = s.startMonitoring()
	}
	if err == nil {
		err = s.open(ctx, readWrite)
	}
	if err == nil {
		s.stages, err = s.openStages(ctx)
	}
	if err == nil && s.token != "" {
		err = s.startWebhook()
	}
	if err == nil && s.consumes() {
		err = s.startConsumers(ctx)
	}
	return err
}

func (s *sidecar) newPurger(stages []purge.Stage, queueSize int) (*purge.Purger, error) {
	purger, err := purge.New(purge.Options{Stages: stages, QueueSize: queueSize, Logger: s.logger(), MeterProvider: s.meters})
	if err == nil {
		s.purgers = append(s.purgers, purger)
	}
	return purger, err
}

// startWebhook uses the retry queue because triggers do not repeat a request.
func (s *sidecar) startWebhook() error {
	purger, err := s.newPurger(s.stages, 0)
	if err != nil {
		return err
	}
	hook, err := webhook.New(webhook.Options{
		Token: s.token, Target: purger, Rules: s.rules, MaxBodyBytes: int64(s.maxBody), Logger: s.logger(), MeterProvider: s.meters,
	})
	if err == nil {
		s.mux.Handle(serveHookPath, hook)
	}
	return err
}

// startRelay uses no retry queue, since the outbox is one.
func (s *sidecar) startRelay() error {
	if s.db == nil {
		return nil
	}
	purger, err := s.newPurger(s.stages, purge.NoQueue)
	if err != nil {
		return err
	}
	relay, err := outbox.NewRelay(s.db.Pool, outbox.Options{Target: purger, Name: "namespace " + s.ns.Options.Namespace, Logger: s.logger(), MeterProvider: s.meters})
	s.relay.Store(relay)
	return err
}

// startConsumers uses no retry queue, since a subscription retries by itself. It leaves
// out the last stage, the stream, where events would go round for ever.
func (s *sidecar) startConsumers(ctx context.Context) error {
	purger, err := s.newPurger(s.stages[:len(s.stages)-1], purge.NoQueue)
	if err != nil {
		return err
	}
	options := purge.SubscribeOptions{Target: purger, Group: s.group, OnGap: func(ctx context.Context, gap purge.Gap) (err error) {
		if !gap.CaughtUp && !gap.NewGroup { // its caches are on the stream's server
			_, err = purger.Clear(ctx)
		}
		return err
	}}
	s.consumers = map[string]*purge.Subscription{}
	if s.stream {
		if s.consumers["stream"], err = s.events.Subscribe(ctx, options); err != nil {
			return err
		}
	}
	if len(s.subscribe) == 0 {
		return nil
	}
	pubsub, err := purge.NewPubSub(s.ns.Runner.Client(), purge.PubSubOptions{Timeout: s.timeout, Logger: s.logger(), MeterProvider: s.meters})
	if err == nil {
		options.Types, _ = eventTypes(s.subscribe) // checked already
		s.consumers["pubsub"], err = pubsub.Subscribe(ctx, options)
	}
	return err
}

// announce says that the sidecar listens, and which of its parts are off.
func (s *sidecar) announce(addr net.Addr) {
	switch {
	case s.token == "" && s.db == nil:
		s.warnf("the webhook is off, because %s is not set", serveTokenVariable)
	case s.token == "" && s.rules != nil:
		s.warnf("--rules is for the webhook, which is off; the outbox follows the rules from tagctl pg install")
	}
	ready, relaying := serveJSON{Listen: addr.String(), Namespace: s.namespace, Server: s.server, Webhook: s.token != ""}, ""
	if s.db != nil {
		ready.Database, relaying = s.db.name, "\nRelaying the outbox in "+s.name(s.db.name)
	}
	_ = s.print(ready, "Serving %s at http://%s%s", s.where(), addr, relaying) // stdout keeps the error
}

// stop gives the retry queue one more --timeout, and names what it leaves undone.
func (s *sidecar) stop(ctx context.Context) (err error) {
	if relay := s.relay.Load(); relay != nil {
		_ = relay.Close()
	}
	for _, consumer := range s.consumers {
		if consumer != nil {
			_ = consumer.Close()
		}
	}
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), s.timeout)
	defer cancel()
	for _, purger := range s.purgers {
		left, closeErr := purger.Close(ctx)
		for _, undone := range left {
			if undone.All {
				s.warnf("%s still needs to be cleared: %v", undone.Target, undone.Err)
			}
			for _, tag := range undone.Tags {
				s.warnf("%s still needs a purge of %s", undone.Target, strconv.Quote(tag))
			}
		}
		err = errors.Join(err, closeErr)
	}
	return err
}
