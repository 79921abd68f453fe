package main

import (
	"context"
	"encoding/json"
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
)

// serveGrace is how long running requests may take after a signal. With the
// queue's drain it stays within the 30 s that orchestrators allow.
const serveGrace = 15 * time.Second

// startMonitoring adds /metrics and /healthz. It comes before anything that has metrics.
func (s *sidecar) startMonitoring() error {
	registry := prometheus.NewRegistry()
	registry.MustRegister(collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	exporter, err := otelprometheus.New(otelprometheus.WithRegisterer(registry), otelprometheus.WithoutScopeInfo(), otelprometheus.WithoutTargetInfo())
	if err != nil {
		return err
	}
	s.meters = sdkmetric.NewMeterProvider(sdkmetric.WithReader(exporter))
	s.mux.Handle("GET /metrics", promhttp.HandlerFor(registry, promhttp.HandlerOpts{}))
	s.mux.HandleFunc("GET /healthz", s.health)
	return nil
}

// health names what fails but not why: it needs no token, and errors quote tags.
func (s *sidecar) health(w http.ResponseWriter, r *http.Request) {
	health := struct {
		Failing []string    `json:"failing"`
		Outbox  *outboxJSON `json:"outbox,omitempty"`
	}{Failing: []string{}}
	check := func(part string, failing bool) {
		if failing {
			health.Failing = append(health.Failing, part)
		}
	}
	_, err := s.ns.Probe(r.Context())
	check("redis", err != nil)
	check("namespace", !s.found.Load())
	for _, transport := range []string{"pubsub", "stream"} {
		consumer := s.consumers[transport]
		check(transport, consumer != nil && consumer.Err() != nil)
	}
	if s.db != nil {
		status, err := s.db.status(r.Context(), s.app)
		if err == nil {
			health.Outbox = newOutboxJSON(status)
		}
		relay := s.relay.Load()
		check("outbox", err != nil || relay == nil || relay.Err() != nil)
		check("triggers", hasBrokenTable(status))
	}
	w.Header().Set("Content-Type", "application/json")
	if len(health.Failing) > 0 {
		w.WriteHeader(http.StatusServiceUnavailable)
	}
	_ = json.NewEncoder(w).Encode(health)
}

// serveHTTP serves until ctx ends, and then lets running requests finish.
func (s *sidecar) serveHTTP(ctx context.Context, listener net.Listener) error {
	server := &http.Server{
		Handler:           &s.mux,
		ReadHeaderTimeout: 5 * time.Second,
		ReadTimeout:       15 * time.Second,
		WriteTimeout:      time.Minute, // longer than reading and the longest purge
		IdleTimeout:       2 * time.Minute,
		MaxHeaderBytes:    64 << 10,
		ErrorLog:          slog.NewLogLogger(s.logger().Handler(), slog.LevelWarn),
	}
	defer server.Close()
	if _, err := untilDone(ctx, func() (struct{}, error) { return struct{}{}, server.Serve(listener) }); ctx.Err() == nil {
		return err
	}
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), serveGrace)
	defer cancel()
	if server.Shutdown(ctx) != nil {
		return fmt.Errorf("requests were still running %v after the signal", serveGrace)
	}
	return nil
}
