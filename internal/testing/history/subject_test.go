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
	"github.com/tagevict/tagevict/internal/testing/history"
	"github.com/tagevict/tagevict/internal/tools/baseline"
	"github.com/tagevict/tagevict/tagset"
	"github.com/tagevict/tagevict/versioned"
	"github.com/tagevict/tagevict/versioned/kv"
	"github.com/tagevict/tagevict/versioned/kv/rediskv"
)

// tierLag is how far a memory tier may be behind another process's purge.
const tierLag = time.Second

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

	noWindowEnd = "lingering"
	noFence     = "unfenced"
	noVerifying = "unverified"
	noWaiting   = "unconfirmed"
	noHeartbeat = "trusting"
)

// layers returns each store bare, under a Cache, and under one with a memory tier.
func layers(stores ...string) (subjects []subject) {
	for _, store := range stores {
		subjects = append(subjects, subject{Store: store}, subject{Store: store, Layer: cached}, subject{Store: store, Layer: tiered})
	}
	return subjects
}

// String is also the subject's namespace.
func (s subject) String() string {
	words := []string{s.Store, s.Layer, s.Values, s.Flaw}
	if s.Shards > 0 {
		words = append(words, strconv.Itoa(s.Shards))
	}
	return strings.Join(strings.Fields(strings.Join(words, " ")), "-")
}

type store interface {
	history.Store
	tagevict.Store
	tagevict.Notifier
	io.Closer
}

// instance is a subject that one process has opened.
type instance struct {
	subject
	history.Recorder
	store   store
	closers []io.Closer
	metrics *metric.ManualReader
	caught  bool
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
		in.Lag, in.metrics = tierLag, metric.NewManualReader()
		options.MemoryBytes, options.MeterProvider = 1<<20, metric.NewMeterProvider(metric.WithReader(in.metrics))
	}
	below := in.store
	switch s.Flaw {
	case noFence:
		below = unfenced{below}
	case noWindowEnd:
		below = lingering{below}
	case noHeartbeat:
		below = trusting{below}
	}
	cache, err := tagevict.New[history.Value](below, options)
	if err != nil {
		return nil, errors.Join(err, in.store.Close())
	}
	in.Target, in.closers = history.OnCache(cache, in.store), append(in.closers, cache)
	return in, nil
}

func (s subject) openStore(ctx context.Context, client rueidis.Client, timeout time.Duration) (store, error) {
	if s.Store == tagSets {
		options := tagset.Options{Namespace: s.String(), Timeout: timeout, WaitReplicas: s.WaitReplicas, Logger: silent}
		options.Shards, options.Compress = s.Shards, s.Values == compressed
		if s.Flaw == noVerifying {
			options.ReadMode = tagset.ReadPlain
		}
		return tagset.New(ctx, client, options)
	}
	options := versioned.Options{Namespace: s.String(), Timeout: timeout, WaitReplicas: s.WaitReplicas, Logger: silent}
	options.Shards, options.Compress = s.Shards, s.Values == compressed
	if s.Store == memory {
		return versioned.NewStoreOn(kv.NewMemory(kv.MemoryOptions{}), options)
	}
	if s.Store == redisKV {
		backend, err := rediskv.New(client, rediskv.Options{Timeout: timeout, WaitReplicas: s.WaitReplicas})
		if err != nil {
			return nil, err
		}
		options.WaitReplicas = 0
		return versioned.NewStoreOn(backend, options)
	}
	return versioned.NewStore(ctx, client, options)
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

// unfenced is a store that ignores the tickets of fills.
type unfenced struct{ store }

func (s unfenced) Write(ctx context.Context, req tagevict.WriteRequest) (tagevict.WriteResult, error) {
	req.Entries = slices.Clone(req.Entries)
	for i := range req.Entries {
		req.Entries[i].Ticket = tagevict.Ticket{}
	}
	return s.store.Write(ctx, req)
}

// lingering is a store whose soft purges keep entries for too long.
type lingering struct{ store }

func (s lingering) Invalidate(ctx context.Context, req tagevict.InvalidateRequest) (tagevict.InvalidateResult, error) {
	if req.Soft > 0 {
		req.Soft = time.Hour
	}
	return s.store.Invalidate(ctx, req)
}

// trusting is a store that passes notices on and never says that some were lost.
type trusting struct{ store }

func (s trusting) Watch(req tagevict.WatchRequest) (stop func(), err error) {
	req.Trust(time.Now().Add(time.Hour))
	return s.store.Watch(tagevict.WatchRequest{Trust: func(time.Time) {}, Notify: func(n tagevict.Notice) {
		if !n.All {
			req.Notify(n)
		}
	}})
}
