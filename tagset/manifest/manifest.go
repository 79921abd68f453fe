// Package manifest records which tags each page was built from, for pages that
// are stored elsewhere: on a CDN, in files, in a static build. It answers one
// question: must the copy of this path, last modified at that time, be rebuilt?
//
// Revalidating a tag is one write however many paths it has, and a check costs
// the same however large the manifest is. When Redis has lost data or gone back
// in time, the answer errs towards rebuilding.
//
// Tags are bytes. In paths, repeated slashes are folded and a leading slash is
// not significant; a path is listed as it was first written.
package manifest

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/redis/rueidis"
	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/metric"
	"go.opentelemetry.io/otel/trace"

	"github.com/tagevict/tagevict/internal/limits"
	"github.com/tagevict/tagevict/internal/redis/bus"
	"github.com/tagevict/tagevict/internal/redis/keyname"
	"github.com/tagevict/tagevict/internal/redis/origin"
	"github.com/tagevict/tagevict/internal/redis/runner"
	"github.com/tagevict/tagevict/internal/store"
	"github.com/tagevict/tagevict/internal/tasks"
	"github.com/tagevict/tagevict/internal/telemetry"
)

// ErrLost marks a result that may lack pairs because Redis has lost, or may have
// lost, the build's data. It also matches [tagevict.ErrIncomplete].
var ErrLost = fmt.Errorf("%w: Redis may have lost part of the manifest", store.ErrIncomplete)

const (
	defaultBuild = "default"
	maxBuild     = 256
)

// Options configures a [Manifest]. The zero value is ready to use.
type Options struct {
	// Namespace keeps applications on one server apart. Empty means "default".
	Namespace string

	// Build is the ID of the build to work on, of at most 256 bytes. Empty
	// means "default".
	Build string

	// MemoryBytes, unless it is 0, is the size of a memory tier, which
	// answers Check and Tags. A write, in any process, returns only once no
	// tier holds what it has outdated.
	MemoryBytes int64

	// Timeout bounds each step of a call. 0 means five seconds.
	Timeout time.Duration

	// WaitReplicas makes each write succeed only once that many replicas
	// hold it. A failover then loses nothing, but still causes rebuilds without
	// KeepAfterRollback, since another process may have written without waiting.
	WaitReplicas int

	// KeepAfterRollback trusts the manifest after a restart or failover of Redis,
	// which may have undone revalidations. By default, each page that was built
	// before one must be rebuilt.
	KeepAfterRollback bool

	// Logger gets the reason for each decision at level Debug, and a warning
	// when data was lost. Nil means slog.Default().
	Logger *slog.Logger

	// MeterProvider and TracerProvider turn on metrics and spans.
	MeterProvider  metric.MeterProvider
	TracerProvider trace.TracerProvider
}

// Manifest is the tag manifest of one build. It is safe for concurrent use.
type Manifest struct {
	build  string
	names  keyname.Manifest
	runner *runner.Runner
	guard  origin.Guard
	bus    *bus.Bus
	memory *memory // nil without a memory tier
	logger *slog.Logger

	changes *tasks.Group     // revalidations that have outlived their callers' contexts
	now     func() time.Time // this process's clock

	telemetry                                 telemetry.Source
	kept, rebuilt, memoryHits, revalidatedTag *telemetry.Counter

	// seen outlives all of the build's keys, and so tells a lost build from a
	// new one.
	seen   atomic.Bool
	warned atomic.Int64 // the time of the loss that was last logged

	closing sync.Once
}

// New opens the manifest of a build, which need not exist yet. The caller owns
// the client.
func New(ctx context.Context, client rueidis.Client, opts Options) (*Manifest, error) {
	namespace, err := opts.check(client)
	if err != nil {
		return nil, fmt.Errorf("manifest: %w", err)
	}
	source := telemetry.New(opts.MeterProvider, opts.TracerProvider, attribute.String("namespace", namespace))
	const checks = "Paths checked against the manifest"
	m := &Manifest{
		build:  opts.Build,
		names:  keyname.Manifests(namespace),
		runner: runner.New(client, opts.Timeout),
		logger: opts.Logger.With("namespace", namespace, "build", opts.Build),

		changes: tasks.New(), now: time.Now,

		telemetry:      source,
		kept:           source.Counter("tagevict.manifest.checks", checks, attribute.Bool("rebuild", false)),
		rebuilt:        source.Counter("tagevict.manifest.checks", checks, attribute.Bool("rebuild", true)),
		memoryHits:     source.Counter("tagevict.manifest.memory_hits", "Paths found in the memory tier"),
		revalidatedTag: source.Counter("tagevict.manifest.revalidations", "Tags revalidated"),
	}
	m.guard = origin.Guard{
		Runner: m.runner, WaitReplicas: opts.WaitReplicas, KeepAfterRollback: opts.KeepAfterRollback, Logger: opts.Logger, Telemetry: source,
	}
	m.bus = bus.New(bus.Config{Runner: m.runner, Channel: m.names.Channel(), Logger: opts.Logger, Telemetry: source})
	m.bus.SetShards([]string{string(m.names)})
	if _, _, err = m.read(ctx, lookupScript); err == nil {
		err = m.runner.CheckWait(ctx, opts.WaitReplicas)
	}
	if err == nil && opts.MemoryBytes > 0 {
		m.memory, err = newMemory(opts.MemoryBytes, m.bus.Watch)
	}
	if err != nil {
		_ = m.Close()
		return nil, fmt.Errorf("manifest: open build %s: %w", limits.Quote(m.build), err)
	}
	return m, nil
}

// check fills in the defaults and returns the namespace.
func (o *Options) check(client rueidis.Client) (string, error) {
	if client == nil {
		return "", fmt.Errorf("%w: the client is nil", store.ErrInvalid)
	}
	o.Build, o.Logger = cmp.Or(o.Build, defaultBuild), cmp.Or(o.Logger, slog.Default())
	namespace, err := limits.Namespace(o.Namespace)
	return namespace, cmp.Or(
		limits.Length("build", o.Build, maxBuild),
		limits.NotNegative("MemoryBytes", o.MemoryBytes),
		limits.NotNegative("Timeout", o.Timeout),
		limits.NotNegative("WaitReplicas", o.WaitReplicas),
		err,
	)
}

// String names the manifest.
func (m *Manifest) String() string { return "manifest " + m.names.State(m.build) }

// Close waits, for Timeout at most, for revalidations whose callers have stopped waiting.
// It then stops the memory tier, and closes the connections that the Manifest has taken
// for itself. Later calls fail with [tagevict.ErrClosed].
func (m *Manifest) Close() error {
	m.closing.Do(func() {
		m.changes.CloseWithin(m.runner.Timeout())
		m.bus.Close()
		m.memory.close()
	})
	return nil
}
