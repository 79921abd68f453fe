package tagevict_test

import (
	"context"
	"fmt"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"go.opentelemetry.io/otel/attribute"
	sdkmetric "go.opentelemetry.io/otel/sdk/metric"
	"go.opentelemetry.io/otel/sdk/metric/metricdata"
	sdktrace "go.opentelemetry.io/otel/sdk/trace"
	"go.opentelemetry.io/otel/sdk/trace/tracetest"

	"github.com/tagevict/tagevict"
)

// counters returns each counter by its name and attributes.
func counters(w world, reader sdkmetric.Reader) map[string]int64 {
	var data metricdata.ResourceMetrics
	check(w, reader.Collect(w.Context(), &data))
	got := map[string]int64{}
	for _, m := range data.ScopeMetrics[0].Metrics {
		sum, _ := m.Data.(metricdata.Sum[int64])
		for _, point := range sum.DataPoints {
			got[m.Name+" "+point.Attributes.Encoded(attribute.DefaultEncoder())] = point.Value
		}
	}
	return got
}

func TestMetricsCountEachOutcomeWithoutKeysOrTags(t *testing.T) {
	staged(t, func(w world) {
		reader := sdkmetric.NewManualReader()
		c, store := w.process(tagevict.Options{
			MemoryBytes: 1 << 20, TTL: time.Minute, StaleOnError: time.Hour,
			MeterProvider: sdkmetric.NewMeterProvider(sdkmetric.WithReader(reader)),
		})
		other, _ := w.process(tagevict.Options{})
		loads(w, other, "stored", gives("v"), "v")
		time.Sleep(time.Millisecond)
		for range 3 {
			holds(w, c, "stored", "v")
		}
		loads(w, c, "refused", func(ctx context.Context, _ *tagevict.Fill) (string, error) { return "v", c.Delete(ctx, "refused") }, "v")
		loads(w, c, "k", gives("v", "t"), "v")
		time.Sleep(2 * time.Minute)
		loads(w, c, "k", fails(errSource), "v")
		leaving, leave := context.WithCancel(w.Context())
		cancelled := begin(leaving, c, "left", newGate().before(nil))
		leave()
		cancelled.fails(w, context.Canceled)
		store.Fail("acquire", tagevict.ErrFull)
		loads(w, c, "full", gives("v"), "v")

		if diff := cmp.Diff(map[string]int64{
			"tagevict.cache.hits tier=memory,type=string":           2,
			"tagevict.cache.hits tier=store,type=string":            1,
			"tagevict.cache.misses type=string":                     5,
			"tagevict.cache.loads type=string":                      5,
			"tagevict.cache.load_errors type=string":                1,
			"tagevict.cache.refused_fills type=string":              1,
			"tagevict.cache.stale type=string":                      1,
			"tagevict.cache.faults kind=stale_on_error,type=string": 1,
			"tagevict.cache.faults kind=store,type=string":          1,
		}, counters(w, reader)); diff != "" {
			w.Fatal(diff)
		}
	})
}

func TestSpansNestAndRecordFailures(t *testing.T) {
	staged(t, func(w world) {
		recorder := tracetest.NewSpanRecorder()
		c, _ := w.process(tagevict.Options{TracerProvider: sdktrace.NewTracerProvider(sdktrace.WithSpanProcessor(recorder))})
		begin(w.Context(), c, "k", fails(errSource)).fails(w, errSource)
		begin(w.Context(), c, "k", fails(tagevict.ErrNotFound)).fails(w, tagevict.ErrNotFound)
		(&batches{}).get(w, c, "a")
		holds(w, c, "a", "A")
		check(w, c.Set(w.Context(), "a", "v", 0))
		check(w, c.Delete(w.Context(), "a"))
		purge(w, c, "t")
		var got []string
		for _, span := range recorder.Ended() {
			got = append(got, fmt.Sprint(span.Name(), " ", span.Status().Code, " ", span.Parent().IsValid()))
		}
		if diff := cmp.Diff([]string{
			"tagevict.cache.load Error true", "tagevict.cache.get_or_load Error false",
			"tagevict.cache.load Unset true", "tagevict.cache.get_or_load Unset false",
			"tagevict.cache.load Unset true", "tagevict.cache.get_or_load_many Unset false",
			"tagevict.cache.get Unset false", "tagevict.cache.set Unset false",
			"tagevict.cache.delete Unset false", "tagevict.cache.purge Unset false",
		}, got); diff != "" {
			w.Fatal(diff)
		}
	})
}

func TestNameLabelsMetricsAndLogs(t *testing.T) {
	staged(t, func(w world) {
		reader := sdkmetric.NewManualReader()
		c, store := w.process(tagevict.Options{Name: "prices", MeterProvider: sdkmetric.NewMeterProvider(sdkmetric.WithReader(reader))})
		store.Fail("acquire", tagevict.ErrFull)
		loads(w, c, "k", slowly(gives("v")), "v")
		equal(w, "log lines with the name", w.log.count("cache=prices"), 1)

		var data metricdata.ResourceMetrics
		check(w, reader.Collect(w.Context(), &data))
		var got []string
		for _, m := range data.ScopeMetrics[0].Metrics {
			if histogram, ok := m.Data.(metricdata.Histogram[float64]); ok {
				point := histogram.DataPoints[0]
				got = append(got, fmt.Sprint(m.Name, " ", point.Attributes.Encoded(attribute.DefaultEncoder()), " ", point.Sum, " ", m.Unit))
			}
		}
		equal(w, "histograms", fmt.Sprint(got), "[tagevict.cache.load.duration name=prices,type=string 1 s]")
	})
}
