package manual

import (
	"context"
	"errors"
	"io"
	"log/slog"
	"net"
	"net/http"
	"net/http/httptest"
	"regexp"
	"testing"

	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promhttp"
	otelprometheus "go.opentelemetry.io/otel/exporters/prometheus"
	"go.opentelemetry.io/otel/metric"
	sdkmetric "go.opentelemetry.io/otel/sdk/metric"
	"go.yaml.in/yaml/v3"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/testing/testserver"
	"github.com/tagevict/tagevict/purge"
	"github.com/tagevict/tagevict/purge/outbox"
	"github.com/tagevict/tagevict/tagset"
)

// eagerProvider gives each counter a series as soon as it is made, so that the
// test need not stage every rare event.
type (
	eagerProvider struct{ metric.MeterProvider }
	eagerMeter    struct{ metric.Meter }
)

func (p eagerProvider) Meter(name string, options ...metric.MeterOption) metric.Meter {
	return eagerMeter{p.MeterProvider.Meter(name, options...)}
}

func (m eagerMeter) Int64Counter(name string, options ...metric.Int64CounterOption) (metric.Int64Counter, error) {
	counter, err := m.Meter.Int64Counter(name, options...)
	counter.Add(context.Background(), 0)
	return counter, err
}

type failingTarget struct{}

func (failingTarget) Purge(context.Context, ...string) (int, error) { return 0, errors.New("down") }

// exportEverything runs the parts that the alerts are about, and returns what
// Prometheus would scrape.
func exportEverything(t *testing.T) (scrape func() string) {
	check := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	keep := func(c io.Closer, err error) {
		t.Helper()
		check(err)
		t.Cleanup(func() { _ = c.Close() })
	}
	registry := prometheus.NewRegistry()
	exporter, err := otelprometheus.New(otelprometheus.WithRegisterer(registry))
	check(err)
	ctx, quiet := t.Context(), slog.New(slog.DiscardHandler)
	meters, client := eagerProvider{sdkmetric.NewMeterProvider(sdkmetric.WithReader(exporter))}, testserver.Miniredis(t).Client(t)

	store, err := tagset.New(ctx, client, tagset.Options{MeterProvider: meters, Logger: quiet})
	keep(store, err)
	cache, err := tagevict.New[int](store, tagevict.Options{AuditRate: 1, MeterProvider: meters, Logger: quiet})
	keep(cache, err)
	check(cache.Set(ctx, "stale", 1, 0))
	_, err = cache.GetOrLoad(ctx, "stale", func(context.Context, *tagevict.Fill) (int, error) { return 2, nil })
	check(err)

	for _, queueSize := range []int{0, purge.NoQueue} {
		purger, err := purge.New(purge.Options{
			Stages: []purge.Stage{{{Name: "down", Target: failingTarget{}}}}, QueueSize: queueSize, MeterProvider: meters, Logger: quiet,
		})
		check(err)
		t.Cleanup(func() { _, _ = purger.Close(ctx) }) // ctx has ended, so it does not wait for its queue
		_, _ = purger.Purge(ctx, "t")
	}
	_, err = purge.NewPubSub(client, purge.PubSubOptions{MeterProvider: meters})
	check(err)

	config, err := pgxpool.ParseConfig("host=127.0.0.1")
	check(err)
	config.ConnConfig.DialFunc = func(context.Context, string, string) (net.Conn, error) { return nil, errors.New("down") }
	pool, err := pgxpool.NewWithConfig(ctx, config)
	check(err)
	t.Cleanup(pool.Close)
	keep(outbox.NewRelay(pool, outbox.Options{Target: store, MeterProvider: meters, Logger: quiet}))

	return func() string {
		page := httptest.NewRecorder()
		promhttp.HandlerFor(registry, promhttp.HandlerOpts{}).ServeHTTP(page, httptest.NewRequestWithContext(ctx, http.MethodGet, "/", nil))
		return page.Body.String()
	}
}

func TestAlertsUseOnlyMetricsThatAreExported(t *testing.T) {
	t.Parallel()
	var file struct {
		Groups []struct {
			Rules []struct{ Alert, Expr string }
		}
	}
	if err := yaml.Unmarshal([]byte(Read(t, "docs/alerts.yml")), &file); err != nil || len(file.Groups) == 0 {
		t.Fatalf("%d groups, %v", len(file.Groups), err)
	}
	scrape := exportEverything(t)
	for _, group := range file.Groups {
		for _, rule := range group.Rules {
			selectors := regexp.MustCompile(`(tagevict\w+)(?:\{(.*?)\})?`).FindAllStringSubmatch(rule.Expr, -1)
			if len(selectors) == 0 {
				t.Errorf("%s uses no metric", rule.Alert)
			}
			for _, selector := range selectors {
				series := regexp.MustCompile(`(?m)^` + selector[1] + `\{.*` + regexp.QuoteMeta(selector[2]))
				testserver.Eventually(t, selector[0]+" of "+rule.Alert+" is exported", func() bool { return series.MatchString(scrape()) })
			}
		}
	}
}
