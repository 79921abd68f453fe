package versioned

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"slices"
	"time"

	"github.com/redis/rueidis"
	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/metric"
	"go.opentelemetry.io/otel/trace"

	"github.com/tagevict/tagevict/internal/batch"
	"github.com/tagevict/tagevict/internal/limits"
	"github.com/tagevict/tagevict/internal/redis/counter"
	"github.com/tagevict/tagevict/internal/redis/origin"
	"github.com/tagevict/tagevict/internal/redis/purgehistory"
	"github.com/tagevict/tagevict/internal/redis/runner"
	"github.com/tagevict/tagevict/internal/store"
	"github.com/tagevict/tagevict/internal/tasks"
	"github.com/tagevict/tagevict/internal/telemetry"
)

// perBatch bounds the scopes, or the values, that concurrent callers read together.
const perBatch = 300

// CounterOptions configures [Counters]. The zero value is safe.
type CounterOptions struct {
	// Namespace keeps applications apart: 1 to 64 characters of A-Za-z0-9_.-.
	// The default is "default".
	Namespace string

	// CounterTTL is how long a counter is kept after its last use, or
	// tagevict.NoExpiry. The default is 24 hours. When a counter expires, the
	// keys of its scope become misses.
	CounterTTL time.Duration

	// DefaultTTL replaces a TTL of 0 in Set. The default is 10 minutes.
	DefaultTTL time.Duration

	// MaxValueBytes bounds a value in Set. The default is 32 MiB.
	MaxValueBytes int

	// Timeout bounds one exchange with Redis. The default is 5 seconds.
	Timeout time.Duration

	// WaitReplicas makes a bump or a Clear succeed only once that many replicas
	// hold it, so that a failover loses none under KeepAfterRollback.
	WaitReplicas int

	// KeepAfterRollback keeps the counters after a restart or failover of Redis, which
	// may have lost bumps. By default they start anew, and their keys become misses.
	KeepAfterRollback bool

	// Actor and HistoryBytes are as in [Options]. Bumps are recorded in the same
	// history as the stores' purges.
	Actor        string
	HistoryBytes int

	// Logger gets warnings. The default is slog.Default.
	Logger *slog.Logger

	// MeterProvider and TracerProvider turn on metrics and spans.
	MeterProvider  metric.MeterProvider
	TracerProvider trace.TracerProvider
}

// Counters gives each scope a version, and composes keys that contain it. A
// bump changes the version, so that nobody asks for the old keys again.
//
// A scope is any name of 1 to 1,024 bytes, like a tag. Versions are positive
// and below 2^53. A counter that is missing starts at a random one, so one that
// expired or was evicted does not bring old keys back. So does one that Redis may
// have taken back in time. Compare versions only for equality.
//
// Counters is safe for concurrent use. Only a program that exits straight after
// a bump needs to call [Counters.Close].
type Counters struct {
	set        *counter.Set
	reads      *batch.Queue[[]string, versionsRead]
	gets       *batch.Queue[string, valueRead]
	defaultTTL time.Duration
	maxValue   int
	changes    *tasks.Group // bumps that have outlived their callers' contexts
	logger     *slog.Logger
	history    *purgehistory.Writer
	telemetry  telemetry.Source
	bumps      *telemetry.Counter
}

// NewCounters returns the counters of a namespace. It sends nothing to Redis.
// The caller still owns client.
func NewCounters(client rueidis.Client, options CounterOptions) (*Counters, error) {
	if client == nil {
		return nil, fmt.Errorf("versioned: %w: the client is nil", store.ErrInvalid)
	}
	namespace, badNamespace := limits.Namespace(options.Namespace)
	counterTTL, badCounterTTL := limits.TTL(options.CounterTTL, counter.DefaultTTL)
	defaultTTL, badDefaultTTL := limits.TTL(options.DefaultTTL, limits.DefaultTTL)
	if err := cmp.Or(badNamespace, badCounterTTL, badDefaultTTL,
		limits.NotNegative("MaxValueBytes", options.MaxValueBytes),
		limits.NotNegative("Timeout", options.Timeout),
		limits.NotNegative("WaitReplicas", options.WaitReplicas),
	); err != nil {
		return nil, fmt.Errorf("versioned: %w", err)
	}
	source := telemetry.New(options.MeterProvider, options.TracerProvider, attribute.String("namespace", namespace))
	run := runner.New(client, options.Timeout)
	history := purgehistory.Config{Runner: run, Namespace: namespace, Actor: options.Actor, Bytes: options.HistoryBytes, Logger: options.Logger}
	c := &Counters{
		set: &counter.Set{Namespace: namespace, TTL: counterTTL, Guard: origin.Guard{
			Runner: run, WaitReplicas: options.WaitReplicas, KeepAfterRollback: options.KeepAfterRollback,
			Logger: options.Logger, Telemetry: source, History: history,
		}},
		changes:    tasks.New(),
		logger:     cmp.Or(options.Logger, slog.Default()).With("namespace", namespace),
		history:    purgehistory.NewWriter(history),
		defaultTTL: defaultTTL,
		maxValue:   cmp.Or(options.MaxValueBytes, limits.DefaultMaxValue),
		telemetry:  source,
		bumps:      source.Counter("tagevict.versions.bumps", "Version counters bumped"),
	}
	capacity := perBatch
	if run.Cluster() {
		capacity = 1 // so that no call waits for another's node
	}
	// One lane is enough: while a batch of either kind runs, the client builds the other.
	c.reads, c.gets = batch.New(1, capacity, c.readVersions), batch.New(1, capacity, c.readValues)
	return c, nil
}

// String names the counters.
func (c *Counters) String() string { return "counters of namespace " + c.set.Namespace }

// Close waits for bumps whose callers have stopped waiting, and then for the history,
// which is written in the background: each for Timeout at most. Later bumps work, and
// are not recorded.
func (c *Counters) Close() error {
	c.changes.CloseWithin(c.set.Runner.Timeout())
	c.history.Close()
	return nil
}

// Version returns the scope's version. It starts a missing counter, and renews
// the TTL of an existing one.
func (c *Counters) Version(ctx context.Context, scope string) (int64, error) {
	versions, err := c.versions(ctx, []string{scope})
	if err != nil {
		return 0, fmt.Errorf("versioned: read version: %w", err)
	}
	return versions[0], nil
}

// Bump invalidates every key of the scope and returns the new version. It works
// when Redis's memory is full. If ctx ends first, the bump goes on. An error other than
// for bad input matches tagevict.ErrIncomplete, and repeating the call is safe.
func (c *Counters) Bump(ctx context.Context, scope string) (int64, error) {
	versions, err := c.BumpMany(ctx, scope)
	return versions[scope], err
}

// BumpMany is Bump for many scopes, up to 5,000 in a round trip. A scope that
// is listed twice is bumped once. Beside an error, it returns the bumps that
// are known to be done.
func (c *Counters) BumpMany(ctx context.Context, scopes ...string) (map[string]int64, error) {
	if err := limits.Tags(scopes...); err != nil {
		return nil, fmt.Errorf("versioned: bump: %w", err)
	} else if len(scopes) == 0 {
		return map[string]int64{}, nil
	}
	scopes = slices.Clone(scopes)
	return store.CarryOut(ctx, c.changes, c.logger, func(ctx context.Context) (versions map[string]int64, err error) {
		err = c.record(ctx, "bump", scopes, func(ctx context.Context) (int, error) {
			versions, err = c.set.Bump(ctx, scopes)
			return len(versions), err
		})
		return versions, err
	})
}

// record traces and counts a change, and puts it in the history.
func (c *Counters) record(ctx context.Context, what string, scopes []string, bump func(context.Context) (int, error)) error {
	ctx, span := c.telemetry.Start(ctx, "tagevict.bump")
	bumps, err := bump(ctx)
	c.bumps.Add(ctx, bumps)
	span.Count("tagevict.bumped", bumps)
	c.history.Add(ctx, purgehistory.Change{Kind: purgehistory.Bump, Names: scopes, Uncounted: true, Incomplete: err != nil})
	if err != nil {
		err = fmt.Errorf("versioned: %s %w", what, store.Incomplete(err))
	}
	span.End(err)
	return err
}

// Purge bumps the scope of each tag, which makes Counters a target of package
// purge. It deletes nothing, so the count is always 0.
func (c *Counters) Purge(ctx context.Context, tags ...string) (int, error) {
	_, err := c.BumpMany(ctx, tags...)
	return 0, err
}

// Clear invalidates every key of the namespace, by bumping each counter. It scans
// the keyspace in bounded steps, works when Redis's memory is full, and returns 0.
// If it cannot finish, its error matches tagevict.ErrIncomplete, and repeating
// it is safe.
func (c *Counters) Clear(ctx context.Context) (int, error) {
	return store.CarryOut(ctx, c.changes, c.logger, func(ctx context.Context) (int, error) {
		return 0, c.record(ctx, "clear", nil, c.set.BumpAll)
	})
}
