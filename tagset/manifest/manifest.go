// Package manifest records which tags each page was built from, for pages that
// are stored elsewhere: on a CDN, in files, in a static build. It answers one
// question: must the copy of this path, last modified at that time, be rebuilt?
//
// Revalidating a tag is one write however many paths it has, and a check costs
// the same however large the manifest is. When Redis has lost data, the answer
// errs towards rebuilding.
//
// Tags are bytes. In paths, repeated slashes are folded and a leading slash is
// not significant; a path is listed as it was first written.
package manifest

import (
	"context"
	"fmt"
	"log/slog"
	"strings"
	"sync/atomic"
	"time"

	"github.com/redis/rueidis"
	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/metric"
	"go.opentelemetry.io/otel/trace"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/limits"
	"github.com/tagevict/tagevict/internal/redis/bus"
	"github.com/tagevict/tagevict/internal/redis/keyname"
	"github.com/tagevict/tagevict/internal/redis/runner"
	"github.com/tagevict/tagevict/internal/telemetry"
)

// ErrLost marks a result that may lack pairs because Redis has lost, or may have
// lost, the build's data. It also matches [tagevict.ErrIncomplete].
var ErrLost = fmt.Errorf("%w: Redis may have lost part of the manifest", tagevict.ErrIncomplete)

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
	// answers Check and Tags. It sees this Manifest's writes at once, and all
	// others within a second.
	MemoryBytes int64

	// Timeout bounds each step of a call. 0 means five seconds.
	Timeout time.Duration

	// WaitReplicas makes each write but Drop succeed only once that many replicas
	// hold it. Without it, a failover can lose a revalidation or a pair.
	WaitReplicas int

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
	keys   []string
	runner *runner.Runner
	bus    *bus.Bus
	memory *memory // nil without a memory tier
	logger *slog.Logger

	replicas int // how many must confirm a write

	telemetry                                 telemetry.Source
	kept, rebuilt, memoryHits, revalidatedTag *telemetry.Counter

	// seen outlives all of the build's keys, and so tells a lost build from a
	// new one.
	seen   atomic.Bool
	warned atomic.Int64 // the time of the loss that was last logged
	closed atomic.Bool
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

		replicas: opts.WaitReplicas,

		telemetry:      source,
		kept:           source.Counter("tagevict.manifest.checks", checks, attribute.Bool("rebuild", false)),
		rebuilt:        source.Counter("tagevict.manifest.checks", checks, attribute.Bool("rebuild", true)),
		memoryHits:     source.Counter("tagevict.manifest.memory_hits", "Paths found in the memory tier"),
		revalidatedTag: source.Counter("tagevict.manifest.revalidations", "Tags revalidated"),
	}
	m.keys = m.names.ScriptKeys(m.build)
	m.bus = bus.New(bus.Config{
		Runner: m.runner, Channel: m.names.Channel(), Heads: []string{m.names.Head()},
		Logger: opts.Logger, Telemetry: source,
	})
	if _, _, err := m.run(ctx, lookupScript); err != nil {
		return nil, fmt.Errorf("manifest: open build %s: %w", limits.Quote(m.build), err)
	}
	if err := m.runner.CheckWait(ctx, m.replicas); err != nil {
		return nil, fmt.Errorf("manifest: %w", err)
	}
	if opts.MemoryBytes > 0 {
		if m.memory, err = newMemory(opts.MemoryBytes, m.bus); err != nil {
			return nil, fmt.Errorf("manifest: %w", err)
		}
	}
	return m, nil
}

// check fills in the defaults and returns the namespace.
func (o *Options) check(client rueidis.Client) (string, error) {
	if client == nil {
		return "", fmt.Errorf("%w: the client is nil", tagevict.ErrInvalid)
	}
	if o.Build == "" {
		o.Build = defaultBuild
	}
	if o.Logger == nil {
		o.Logger = slog.Default()
	}
	for _, err := range []error{
		limits.Length("build", o.Build, maxBuild),
		limits.NotNegative("MemoryBytes", o.MemoryBytes),
		limits.NotNegative("Timeout", o.Timeout),
		limits.NotNegative("WaitReplicas", o.WaitReplicas),
	} {
		if err != nil {
			return "", err
		}
	}
	return limits.Namespace(o.Namespace)
}

// Close stops the memory tier. Later calls fail with [tagevict.ErrClosed].
func (m *Manifest) Close() error {
	if !m.closed.Swap(true) {
		m.bus.Close()
		m.memory.close()
	}
	return nil
}

// status is what a script says about the build as a whole.
type status struct {
	epoch  string // differs each time the state is created; empty without one
	lost   int64  // when the state was created again after a loss, or was cleared, or 0
	gaps   bool   // pairs may be missing
	latest int64  // the latest revalidation of any tag
}

// run runs a script on the build, and returns the reply after the build's
// status. Every script can be repeated: a second run at worst moves a time on.
func (m *Manifest) run(ctx context.Context, script *runner.Script, args ...string) (status, []rueidis.RedisMessage, error) {
	return m.runWith(ctx, nil, script, args)
}

// runWith is run for a step of a change, or for a read if replication is nil.
func (m *Manifest) runWith(ctx context.Context, replication *runner.Replication, script *runner.Script, args []string) (status, []rueidis.RedisMessage, error) {
	if m.closed.Load() {
		return status{}, nil, tagevict.ErrClosed
	}
	seen := "0"
	if m.seen.Load() {
		seen = "1"
	}
	if replication != nil && m.replicas > 0 {
		seen += "w"
	}
	args = append([]string{m.build, seen}, args...)
	call := runner.Call{Script: script, Keys: m.keys, Args: args, Repeatable: true}
	var reply rueidis.RedisMessage
	var err error
	if replication == nil || m.replicas == 0 {
		reply, err = m.runner.Do(ctx, call)
	} else {
		done := replication.Do(ctx, []runner.Call{call})[0]
		reply, err = done.Message, done.Err
	}
	if err != nil {
		if strings.Contains(err.Error(), "manifest format") || strings.Contains(err.Error(), "WRONGTYPE") {
			err = fmt.Errorf("%w: %w", tagevict.ErrFormat, err)
		}
		return status{}, nil, err
	}
	parts, err := reply.ToArray()
	if err != nil || len(parts) == 0 {
		return status{}, nil, errUnreadable
	}
	s, err := parseStatus(parts[0])
	if s.epoch != "" {
		m.seen.Store(true)
	}
	return s, parts[1:], err
}

// change is one call that writes, in any number of steps.
type change struct {
	*Manifest
	replication *runner.Replication
}

// apply makes a change. If replicas fail to confirm a step, the other steps are
// still taken on the primary, and the failure is returned at the end.
func (m *Manifest) apply(steps func(change) error) error {
	c := change{m, m.runner.Replicate(m.replicas)}
	if err := steps(c); err != nil {
		return err
	}
	return c.replication.Err()
}

// applyToAll makes a change of one step that concerns every path.
func (m *Manifest) applyToAll(ctx context.Context, script *runner.Script) error {
	return m.apply(func(c change) error {
		_, _, err := c.step(ctx, script, tagevict.Notice{All: true})
		return err
	})
}

// step runs a script that announces notice.
func (c change) step(ctx context.Context, script *runner.Script, notice tagevict.Notice, args ...string) (status, []rueidis.RedisMessage, error) {
	s, parts, err := c.runWith(ctx, c.replication, script, append([]string{c.names.Channel(), c.bus.Encode(notice)}, args...))
	c.bus.Changed(notice, err)
	if s.gaps && c.warned.Swap(s.lost) != s.lost {
		c.logger.WarnContext(ctx, "tagevict: Redis may have lost this build's manifest, so older pages will be rebuilt", "before", toTime(s.lost))
	}
	return s, parts, err
}
