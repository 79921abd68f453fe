//go:build unix

package history_test

import (
	"context"
	"errors"
	"io"
	"log/slog"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/redis/rueidis"
	"go.opentelemetry.io/otel/sdk/metric"
	"go.opentelemetry.io/otel/sdk/metric/metricdata"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/store"
	"github.com/tagevict/tagevict/internal/testing/history"
	"github.com/tagevict/tagevict/internal/tools/baseline"
	"github.com/tagevict/tagevict/tagset"
	"github.com/tagevict/tagevict/versioned"
	"github.com/tagevict/tagevict/versioned/kv"
	"github.com/tagevict/tagevict/versioned/kv/rediskv"
)

// subject is one build of the cache.
type subject struct {
	Store        string
	Layer        string // none for the store's own methods
	WaitReplicas int
	Shards       int
	Values       string // none for small ones

	// Flaw names a guard that this subject lacks. It is a control: the checker
	// must catch it, or the scenario proves nothing about the others.
	Flaw string
}

const (
	tagSets = "tagset"
	lazy    = "lazy"
	memory  = "memory" // the lazy store on the in-process backend
	redisKV = "kv"     // the lazy store on the Redis backend
	recipe  = "recipe"

	cached = "cache"
	tiered = "tier"

	large      = "large"
	compressed = "compressed"
)

// layers returns each store bare, under a Cache, and under one with a memory tier.
func layers(kinds ...string) (subjects []subject) {
	for _, kind := range kinds {
		subjects = append(subjects, subject{Store: kind}, subject{Store: kind, Layer: cached}, subject{Store: kind, Layer: tiered})
	}
	return subjects
}

// String is also the subject's namespace.
func (s subject) String() string {
	words := []string{s.Store, s.Layer, s.Values, s.Flaw}
	if s.WaitReplicas > 0 {
		words = append(words, "confirmed")
	}
	if s.Shards > 0 {
		words = append(words, strconv.Itoa(s.Shards))
	}
	return strings.Join(strings.Fields(strings.Join(words, " ")), "-")
}

// instance is a subject that one process has opened.
type instance struct {
	subject
	history.Recorder
	store   *store.Client
	closers []io.Closer
	metrics *metric.ManualReader

	reportedHits int // from memory
}

var silent = slog.New(slog.DiscardHandler)

func (s subject) open(ctx context.Context, client rueidis.Client, timeout time.Duration) (in *instance, err error) {
	in = &instance{subject: s}
	if s.Values != "" {
		in.Padding = strings.Repeat("padding ", 5000)
	}
	if s.Store == recipe {
		in.Target = history.OnBasic(baseline.NewRecipe(client, s.String()+":"))
		return in, nil
	}
	// On a busy machine, a brief timeout can end before any fault has struck.
	within(patience, func() bool {
		in.store, err = s.openStore(ctx, client, timeout)
		return !errors.Is(err, tagevict.ErrUnavailable)
	})
	if err != nil {
		return nil, err
	}
	in.Target, in.closers = history.OnStore(in.store), []io.Closer{in.store}
	if s.Layer == "" {
		return in, nil
	}

	// A fault can strand a lease, and the key's readers wait until it lapses.
	options := tagevict.Options{StaleWhileRevalidate: 20 * time.Millisecond, LeaseTTL: brief, Logger: silent}
	if s.Layer == tiered {
		in.metrics = metric.NewManualReader()
		options.MemoryBytes, options.MeterProvider = 1<<20, metric.NewMeterProvider(metric.WithReader(in.metrics))
	}
	cache, err := tagevict.New[history.Value](withFlaw(in.store, s.Flaw), options)
	if err != nil {
		return nil, errors.Join(err, in.store.Close())
	}
	in.Target, in.closers = history.OnCache(cache, in.store), append(in.closers, cache)
	return in, nil
}

func (s subject) openStore(ctx context.Context, client rueidis.Client, timeout time.Duration) (*store.Client, error) {
	options := tagset.Options{
		Namespace: s.String(), Timeout: timeout, WaitReplicas: s.WaitReplicas, Shards: s.Shards, Compress: s.Values == compressed,
		KeepAfterRollback: s.Flaw == noRollback, Logger: silent,
	}
	if s.Flaw == noVerifying {
		options.ReadMode = tagset.ReadPlain
	}
	var opened *versioned.Store
	var err error
	switch s.Store {
	case tagSets:
		sets, err := tagset.New(ctx, client, options)
		if err != nil {
			return nil, err
		}
		return sets.Client, nil
	case lazy:
		opened, err = versioned.NewStore(ctx, client, options)
	case memory:
		opened, err = versioned.NewStoreOn(kv.NewMemory(kv.MemoryOptions{}), options)
	case redisKV:
		var backend kv.Backend
		backend, err = rediskv.New(client, rediskv.Options{Timeout: timeout, WaitReplicas: s.WaitReplicas, KeepAfterRollback: options.KeepAfterRollback, Logger: silent})
		if err == nil {
			options.WaitReplicas, options.KeepAfterRollback = 0, false
			opened, err = versioned.NewStoreOn(backend, options)
		}
	}
	if err != nil {
		return nil, err
	}
	return opened.Client, nil
}

func (in *instance) close() {
	for _, closer := range slices.Backward(in.closers) {
		closer.Close()
	}
}

// memoryHits returns the number of reads that the memory tier has answered.
func (in *instance) memoryHits(ctx context.Context) (hits int) {
	var data metricdata.ResourceMetrics
	if in.metrics == nil || in.metrics.Collect(ctx, &data) != nil {
		return 0
	}
	for _, scope := range data.ScopeMetrics {
		for _, m := range scope.Metrics {
			sum, _ := m.Data.(metricdata.Sum[int64])
			for _, point := range sum.DataPoints {
				if tier, _ := point.Attributes.Value("tier"); m.Name == "tagevict.cache.hits" && tier.AsString() == "memory" {
					hits += int(point.Value)
				}
			}
		}
	}
	return hits
}
