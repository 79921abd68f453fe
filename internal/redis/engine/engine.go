// Package engine is the core of both Redis stores: shards, the fence, leases,
// purges in steps, and notices. The stores differ only in a few scripts.
package engine

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"strconv"
	"sync"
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

// ReadMode says whether a tag-set store verifies its reads.
type ReadMode int

// The read modes; see package tagset.
const (
	ReadAuto ReadMode = iota
	ReadPlain
	ReadVerified
)

// Config holds the options of both stores, which package tagset documents.
type Config struct {
	Kind Kind

	// Attach is for tools. The engine takes the layout from the record instead
	// of refusing one that differs, makes a record only with its first write,
	// and without one invalidates under every layout.
	Attach bool

	Namespace      string
	DefaultTTL     time.Duration
	MaxValueBytes  int
	Timeout        time.Duration
	ReadMode       ReadMode
	HoldOff        time.Duration
	WaitReplicas   int
	ReadOnly       bool
	Shards         int
	Compress       bool
	StartOffline   bool
	Actor          string
	HistoryBytes   int
	Logger         *slog.Logger
	MeterProvider  metric.MeterProvider
	TracerProvider trace.TracerProvider
}

// Check refuses options that make no sense and fills in the defaults.
func (c *Config) Check() error {
	var namespaceErr, ttlErr, modeErr, shardsErr error
	c.Namespace, namespaceErr = limits.Namespace(c.Namespace)
	c.DefaultTTL, ttlErr = limits.TTL(c.DefaultTTL, limits.DefaultTTL)
	c.MaxValueBytes = cmp.Or(c.MaxValueBytes, limits.DefaultMaxValue)
	c.Logger = cmp.Or(c.Logger, slog.Default())
	if c.ReadMode < ReadAuto || c.ReadMode > ReadVerified {
		modeErr = &limits.Error{What: "ReadMode", Limit: "ReadAuto, ReadPlain or ReadVerified", Got: strconv.Itoa(int(c.ReadMode))}
	}
	if c.Shards != 0 && !keyname.ValidShards(c.Shards) {
		shardsErr = &limits.Error{What: "Shards", Limit: "1, 2, 4, 8, 16 or 32", Got: strconv.Itoa(c.Shards)}
	}
	return cmp.Or(namespaceErr, ttlErr, modeErr, shardsErr,
		limits.NotNegative("MaxValueBytes", c.MaxValueBytes), limits.NotNegative("Timeout", c.Timeout),
		limits.NotNegative("HoldOff", c.HoldOff), limits.NotNegative("WaitReplicas", c.WaitReplicas))
}

// Engine is one store in one namespace. It implements tagevict.Store and
// tagevict.Notifier.
type Engine struct {
	config  Config
	kind    storeKind
	run     *runner.Runner
	space   keyname.Space
	channel string
	shards  [keyname.ClusterShards]shard // the layout says which are used
	bus     *bus.Bus

	state      atomic.Pointer[state]
	refreshing sync.Mutex // held while the state is replaced

	keepsRecord atomic.Bool // the engine makes the record again if it is lost

	closed         atomic.Bool
	stopRefreshing func()

	telemetry telemetry.Source
	entries   entryState
	purges    purgeState
}

// Open checks the server and the namespace's record.
func Open(ctx context.Context, client rueidis.Client, config Config) (*Engine, error) {
	if err := config.Check(); err != nil {
		return nil, fmt.Errorf("open store: %w", err)
	}
	if client == nil {
		return nil, fmt.Errorf("open store: %w: the client is nil", tagevict.ErrInvalid)
	}
	e := &Engine{config: config, kind: kinds[config.Kind], run: runner.New(client, config.Timeout)}
	e.space = e.kind.space(config.Namespace)
	e.channel = e.space.Channel()
	for i := range e.shards {
		e.initShard(i)
	}
	e.instrument()

	if err := e.firstRefresh(ctx); err != nil {
		return nil, fmt.Errorf("open namespace %q: %w", config.Namespace, err)
	}
	var heads []string
	for _, i := range keyname.Layout(e.Status().Shards) {
		heads = append(heads, e.shards[i].name.Head())
	}
	e.bus = bus.New(bus.Config{
		Runner: e.run, Channel: e.channel, Heads: heads,
		ReadOnly: config.ReadOnly, Logger: config.Logger, Telemetry: e.telemetry,
	})
	e.stopRefreshing = e.keepRefreshing()
	return e, nil
}

func (e *Engine) instrument() {
	e.telemetry = telemetry.New(e.config.MeterProvider, e.config.TracerProvider,
		attribute.String("namespace", e.config.Namespace), attribute.String("store", e.config.Kind.String()))
	e.entries.init(e)
	e.purges.init(e)
}

// Close stops the engine's goroutines and waits for them. The client stays open.
func (e *Engine) Close() error {
	e.closed.Store(true)
	e.stopRefreshing()
	e.purges.close()
	e.bus.Close()
	for i := range e.shards {
		e.shards[i].wait()
	}
	return nil
}

// Watch implements tagevict.Notifier.
func (e *Engine) Watch(req tagevict.WatchRequest) (stop func(), err error) { return e.bus.Watch(req) }

// Runner returns what the engine sends its calls with.
func (e *Engine) Runner() *runner.Runner { return e.run }

// Config returns the engine's options, with their defaults filled in.
func (e *Engine) Config() Config { return e.config }

// Space returns the prefix of the engine's keys.
func (e *Engine) Space() keyname.Space { return e.space }

// Readable returns the present status, or why the engine cannot be used.
func (e *Engine) Readable() (*Status, error) {
	if e.closed.Load() {
		return nil, tagevict.ErrClosed
	}
	s := e.state.Load()
	return &s.Status, s.refusal
}

// Writable is Readable for a call that changes something.
func (e *Engine) Writable() (*Status, error) {
	if e.config.ReadOnly {
		return nil, tagevict.ErrReadOnly
	}
	return e.Readable()
}

// storable is Writable for a call that leads to a new entry, which must never
// exist under a layout that is not recorded.
func (e *Engine) storable(ctx context.Context) (*Status, error) {
	status, err := e.Writable()
	if err != nil || e.keepsRecord.Load() {
		return status, err
	}
	if err := e.refresh(ctx, refreshOptions{create: true}); err != nil && !errors.Is(err, errRecordAway) {
		return nil, err
	}
	e.keepsRecord.Store(true)
	return e.Readable()
}

func (e *Engine) shardOf(key string, status *Status) *shard {
	return &e.shards[keyname.ShardOf(key, status.Shards)]
}

// nonce returns a random number that Lua holds exactly.
func nonce() string { return strconv.FormatUint(1+rand.Uint64N(1<<52), 10) }

// describe names the subject of a call in an error.
func describe(noun string, names []string) string {
	if len(names) == 1 {
		return noun + " " + limits.Quote(names[0])
	}
	return fmt.Sprintf("%d %ss", len(names), noun)
}
