package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"
	otelprometheus "go.opentelemetry.io/otel/exporters/prometheus"
	sdkmetric "go.opentelemetry.io/otel/sdk/metric"

	"github.com/tagevict/tagevict/purge"
	"github.com/tagevict/tagevict/purge/outbox"
	"github.com/tagevict/tagevict/purge/webhook"
)

const (
	serveHookPath = "/api/hooks/cache"

	// serveGrace is how long running requests may take after a signal. With the
	// queue's drain it stays within the 30 s that orchestrators allow.
	serveGrace = 15 * time.Second
)

// sidecar is the running parts of serve.
type sidecar struct {
	app    *app
	flags  *serveFlags
	logger *slog.Logger
	meters *sdkmetric.MeterProvider
	mux    *http.ServeMux
	stream *purge.Stream

	purgers   []*purge.Purger
	consumers map[string]*purge.Subscription // by transport
	relay     *outbox.Relay
}

func (a *app) newSidecar(ctx context.Context, f *serveFlags) (*sidecar, error) {
	client, err := a.connect(ctx)
	if err != nil {
		return nil, err
	}
	registry := prometheus.NewRegistry()
	registry.MustRegister(collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	exporter, err := otelprometheus.New(otelprometheus.WithRegisterer(registry), otelprometheus.WithoutScopeInfo(), otelprometheus.WithoutTargetInfo())
	if err != nil {
		return nil, err
	}
	s := &sidecar{
		app: a, flags: f, logger: a.logger(), meters: sdkmetric.NewMeterProvider(sdkmetric.WithReader(exporter)),
		mux: http.NewServeMux(), consumers: map[string]*purge.Subscription{},
	}
	s.mux.Handle("GET /metrics", promhttp.HandlerFor(registry, promhttp.HandlerOpts{}))
	s.mux.HandleFunc("GET /healthz", s.health)
	s.stream, err = purge.NewStream(client, purge.StreamOptions{Name: f.streamName.String(), Timeout: a.timeout, Logger: s.logger, MeterProvider: s.meters})
	return s, err
}

// start runs a relay too, unless db is nil.
func (s *sidecar) start(ctx context.Context, db *database) error {
	stages, err := s.openStages(ctx)
	if err == nil && s.flags.token != "" {
		err = s.startWebhook(stages)
	}
	if err == nil && s.flags.consumes() {
		// Passing events on would send them round for ever.
		err = s.startConsumers(ctx, stages[:streamStage])
	}
	if err == nil && db != nil {
		err = s.startRelay(db, stages)
	}
	return err
}

func (s *sidecar) newPurger(stages []purge.Stage, queueSize int) (*purge.Purger, error) {
	purger, err := purge.New(purge.Options{Stages: stages, QueueSize: queueSize, Logger: s.logger, MeterProvider: s.meters})
	if err == nil {
		s.purgers = append(s.purgers, purger)
	}
	return purger, err
}

// startWebhook uses the retry queue because triggers do not repeat a request.
func (s *sidecar) startWebhook(stages []purge.Stage) error {
	purger, err := s.newPurger(stages, 0)
	if err != nil {
		return err
	}
	hook, err := webhook.New(webhook.Options{
		Token: s.flags.token, Target: purger, Rules: s.flags.rules, MaxBodyBytes: s.flags.maxBody, Logger: s.logger, MeterProvider: s.meters,
	})
	if err == nil {
		s.mux.Handle(serveHookPath, hook)
	}
	return err
}

// startRelay uses no retry queue, since the outbox is one.
func (s *sidecar) startRelay(db *database, stages []purge.Stage) error {
	purger, err := s.newPurger(stages, purge.NoQueue)
	if err == nil {
		s.relay, err = outbox.NewRelay(db.Pool, outbox.Options{Target: purger, Logger: s.logger, MeterProvider: s.meters})
	}
	return err
}

// startConsumers uses no retry queue, since a subscription retries by itself.
func (s *sidecar) startConsumers(ctx context.Context, stages []purge.Stage) error {
	purger, err := s.newPurger(stages, purge.NoQueue)
	if err != nil {
		return err
	}
	onGap := func(ctx context.Context, gap purge.Gap) error {
		if gap.CaughtUp {
			return nil
		}
		_, err := purger.Clear(ctx)
		if errors.Is(err, errors.ErrUnsupported) {
			s.logger.ErrorContext(ctx, "events were lost and no target can be cleared, so they may be stale")
			return nil
		}
		return err
	}
	subscribe := func(transport string, source purge.Source, types []string) error {
		subscription, err := source.Subscribe(ctx, purge.SubscribeOptions{Target: purger, OnGap: onGap, Types: types, Group: s.flags.group})
		if err == nil {
			s.consumers[transport] = subscription
		}
		return err
	}
	if len(s.flags.subscribe) > 0 {
		pubsub, err := purge.NewPubSub(s.app.client, purge.PubSubOptions{Timeout: s.app.timeout, Logger: s.logger, MeterProvider: s.meters})
		if err == nil {
			err = subscribe("pubsub", pubsub, s.flags.types)
		}
		if err != nil {
			return err
		}
	}
	if s.flags.stream {
		return subscribe("stream", s.stream, nil)
	}
	return nil
}

// serveHTTP serves until ctx ends, and then lets running requests finish.
func (s *sidecar) serveHTTP(ctx context.Context, listener net.Listener) error {
	server := &http.Server{
		Handler:           s.mux,
		ReadHeaderTimeout: 5 * time.Second,
		ReadTimeout:       15 * time.Second,
		WriteTimeout:      time.Minute, // longer than reading and the longest purge
		IdleTimeout:       2 * time.Minute,
		MaxHeaderBytes:    64 << 10,
		ErrorLog:          slog.NewLogLogger(s.logger.Handler(), slog.LevelWarn),
	}
	var failure error
	stopped := make(chan struct{})
	go func() {
		defer close(stopped)
		failure = server.Serve(listener)
	}()
	select {
	case <-stopped:
		return failure
	case <-ctx.Done():
	}
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), serveGrace)
	defer cancel()
	err := server.Shutdown(ctx)
	<-stopped
	if err != nil {
		_ = server.Close()
		return fmt.Errorf("requests were still running %v after the signal", serveGrace)
	}
	return nil
}

// close gives the retry queue one more --timeout, and names what it leaves.
func (s *sidecar) close(ctx context.Context) (err error) {
	if s.relay != nil {
		_ = s.relay.Close()
	}
	for _, consumer := range s.consumers {
		_ = consumer.Close()
	}
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), s.app.timeout)
	defer cancel()
	for _, purger := range s.purgers {
		left, closeErr := purger.Close(ctx)
		s.app.reportUndone(left)
		err = errors.Join(err, closeErr)
	}
	_ = s.meters.Shutdown(ctx)
	return err
}
