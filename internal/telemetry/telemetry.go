// Package telemetry wraps the OpenTelemetry API so that it costs one nil check
// when the user has given no provider. Keys and tags never become attributes.
package telemetry

import (
	"context"
	"time"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/codes"
	"go.opentelemetry.io/otel/metric"
	"go.opentelemetry.io/otel/trace"
)

const scope = "github.com/tagevict/tagevict"

// Source makes instruments and spans that share some attributes. Its zero value
// makes ones that do nothing.
type Source struct {
	meter  metric.Meter
	tracer trace.Tracer
	attrs  []attribute.KeyValue
}

// New returns a Source. Either provider may be nil.
func New(meters metric.MeterProvider, tracers trace.TracerProvider, attrs ...attribute.KeyValue) Source {
	s := Source{attrs: attrs[:len(attrs):len(attrs)]}
	if meters != nil {
		s.meter = meters.Meter(scope)
	}
	if tracers != nil {
		s.tracer = tracers.Tracer(scope)
	}
	return s
}

func (s Source) with(attrs []attribute.KeyValue) metric.MeasurementOption {
	return metric.WithAttributeSet(attribute.NewSet(append(s.attrs, attrs...)...))
}

// Counter is a counter with fixed attributes. A nil one does nothing.
type Counter struct {
	counter metric.Int64Counter
	options []metric.AddOption
}

// Counter returns the named counter, or nil if there is none to be had.
func (s Source) Counter(name, description string, attrs ...attribute.KeyValue) *Counter {
	if s.meter == nil {
		return nil
	}
	counter, err := s.meter.Int64Counter(name, metric.WithDescription(description))
	if err != nil {
		return nil
	}
	return &Counter{counter, []metric.AddOption{s.with(attrs)}}
}

// Add counts n more.
func (c *Counter) Add(ctx context.Context, n int) {
	if c != nil && n != 0 {
		c.counter.Add(ctx, int64(n), c.options...)
	}
}

// Timer is a histogram of durations with fixed attributes. A nil one does nothing.
type Timer struct {
	histogram metric.Float64Histogram
	options   []metric.RecordOption
}

// Timer returns the named histogram, in seconds, or nil if there is none to be
// had.
func (s Source) Timer(name, description string, attrs ...attribute.KeyValue) *Timer {
	if s.meter == nil {
		return nil
	}
	histogram, err := s.meter.Float64Histogram(name, metric.WithDescription(description), metric.WithUnit("s"),
		metric.WithExplicitBucketBoundaries(0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30))
	if err != nil {
		return nil
	}
	return &Timer{histogram, []metric.RecordOption{s.with(attrs)}}
}

// Since records the time that has passed since start.
func (t *Timer) Since(ctx context.Context, start time.Time) {
	if t != nil {
		t.histogram.Record(ctx, time.Since(start).Seconds(), t.options...)
	}
}

// Gauge reports what read returns at each collection, until stop is called.
func (s Source) Gauge(name, description string, read func() int64, attrs ...attribute.KeyValue) (stop func()) {
	if s.meter == nil {
		return func() {}
	}
	gauge, err := s.meter.Int64ObservableGauge(name, metric.WithDescription(description))
	if err != nil {
		return func() {}
	}
	option := s.with(attrs)
	registration, err := s.meter.RegisterCallback(func(_ context.Context, o metric.Observer) error {
		o.ObserveInt64(gauge, read(), option)
		return nil
	}, gauge)
	if err != nil {
		return func() {}
	}
	return func() { _ = registration.Unregister() }
}

// Span is a running span. Its zero value does nothing.
type Span struct{ span trace.Span }

// Start begins a span.
func (s Source) Start(ctx context.Context, name string) (context.Context, Span) {
	if s.tracer == nil {
		return ctx, Span{}
	}
	ctx, span := s.tracer.Start(ctx, name, trace.WithAttributes(s.attrs...))
	return ctx, Span{span}
}

// Count sets a numeric attribute.
func (s Span) Count(name string, n int) {
	if s.span != nil {
		s.span.SetAttributes(attribute.Int(name, n))
	}
}

// End ends the span, as a failed one unless err is nil.
func (s Span) End(err error) {
	if s.span == nil {
		return
	}
	if err != nil {
		s.span.RecordError(err)
		s.span.SetStatus(codes.Error, err.Error())
	}
	s.span.End()
}
