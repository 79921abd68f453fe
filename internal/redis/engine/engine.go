// Package engine is the core of both Redis stores.
//
// A namespace has one or more shards, each in one slot with its own entries, index,
// purge log and state. A read is an MGET of entries and the state, which is also the
// ticket for a load. A write is one script, which checks that ticket against the purge
// log. A purge is one script on each shard. The two stores differ only in their index:
// a set of keys for each tag, or a marker that reads compare.
package engine

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strconv"
	"sync/atomic"
	"time"

	"github.com/redis/rueidis"

	"github.com/tagevict/tagevict/internal/limits"
	"github.com/tagevict/tagevict/internal/redis/bus"
	"github.com/tagevict/tagevict/internal/redis/epoch"
	"github.com/tagevict/tagevict/internal/redis/keyname"
	"github.com/tagevict/tagevict/internal/redis/purgehistory"
	"github.com/tagevict/tagevict/internal/redis/reportlog"
	"github.com/tagevict/tagevict/internal/redis/runner"
	"github.com/tagevict/tagevict/internal/store"
	"github.com/tagevict/tagevict/internal/tasks"
	"github.com/tagevict/tagevict/internal/telemetry"
)

// Kind selects one of the two stores. Its value is its name in metrics.
type Kind string

// The kinds of store.
const (
	TagSets Kind = "tagset"
	Lazy    Kind = "lazy"
)

// Config says which store to open, and what Open may do to its namespace.
type Config struct {
	store.Options
	Kind Kind

	// MustExist makes Open fail with ErrNoStore rather than start a namespace.
	MustExist bool

	// Migrate lets Open migrate a namespace of format 1.
	Migrate bool
}

var (
	// ErrNoStore says that the namespace has no store of the kind asked for.
	ErrNoStore = errors.New("no such store")

	errReply = fmt.Errorf("%w: a script gave a reply of the wrong shape", store.ErrUnsupported)
)

// Engine is one store in one namespace. Its methods of store.Backend take the checked
// input of Client's.
type Engine struct {
	config  Config
	client  *store.Client
	run     *runner.Runner
	space   keyname.Space
	channel string
	bus     *bus.Bus
	history *purgehistory.Writer
	tasks   *tasks.Group

	view        atomic.Pointer[view]
	offline     atomic.Pointer[error] // why the store cannot be used yet, or nil
	discovering chan struct{}         // held while the view may be replaced
	cleaning    atomic.Bool           // clean is running in the background
	othersWait  atomic.Int64          // the highest WaitReplicas of the namespace's open stores
	purges      purgeState

	telemetry       telemetry.Source
	examined, swept *telemetry.Counter
}

// Open checks the server and the namespace.
func Open(ctx context.Context, client rueidis.Client, config Config) (*Engine, error) {
	if err := config.Complete(); err != nil {
		return nil, fmt.Errorf("open store: %w", err)
	}
	if client == nil {
		return nil, fmt.Errorf("open store: %w: the client is nil", store.ErrInvalid)
	}
	e := newEngine(client, config)
	switch err := e.start(ctx); {
	case err == nil:
	case config.StartOffline && unreachable(err):
		config.Logger.WarnContext(ctx, "tagevict: the store starts offline", "namespace", config.Namespace, "error", err)
	default:
		return nil, errors.Join(fmt.Errorf("open namespace %q: %w", config.Namespace, err), e.Close())
	}
	e.tasks.Go(e.maintainRegularly)
	return e, nil
}

func newEngine(client rueidis.Client, config Config) *Engine {
	e := &Engine{
		config: config, run: runner.New(client, config.Timeout), space: keyname.TagSets(config.Namespace),
		tasks: tasks.New(), discovering: make(chan struct{}, 1), telemetry: config.Telemetry(string(config.Kind)),
	}
	if config.Kind == Lazy {
		e.space = keyname.Lazy(config.Namespace)
	}
	e.channel = e.space.Channel()
	e.view.Store(&view{})
	e.bus = bus.New(bus.Config{Runner: e.run, Channel: e.channel, ReadOnly: config.ReadOnly, Logger: config.Logger, Telemetry: e.telemetry})
	e.history = purgehistory.NewWriter(purgehistory.Config{
		Runner: e.run, Namespace: config.Namespace, Actor: config.Actor, Bytes: config.HistoryBytes, Logger: config.Logger,
	})
	e.examined = e.telemetry.Counter("tagevict.sweep.examined", "Memberships that sweeps examined")
	e.swept = e.telemetry.Counter("tagevict.sweep.removed", "Dead memberships that sweeps removed")
	e.purges.init(e)
	e.client = store.NewClient(e, e.telemetry)
	return e
}

// Client returns the store as users and tools call it. Closing it closes the engine.
func (e *Engine) Client() *store.Client { return e.client }

// Close implements store.Backend. The rueidis client stays open.
func (e *Engine) Close() error {
	e.tasks.Close()
	e.purges.wait()
	e.bus.Close()
	e.view.Load().close()
	e.history.Close()
	return nil
}

// Options implements store.Backend.
func (e *Engine) Options() *store.Options { return &e.config.Options }

// Watch implements store.Backend.
func (e *Engine) Watch(w store.Watcher) (stop func(), err error) { return e.bus.Watch(w) }

// Report implements store.Backend.
func (e *Engine) Report(ctx context.Context, report store.Report) error {
	v, err := e.current()
	if err != nil {
		return err
	}
	if !slices.ContainsFunc(v.shards, func(s *shard) bool { return !s.readBreaker.Open() }) {
		return store.ErrDown // a cache's Close is not to wait for it
	}
	return reportlog.Log{Runner: e.run, Namespace: e.config.Namespace}.Add(ctx, report, e.config.Kind == Lazy)
}

// Reset implements store.Backend.
func (e *Engine) Reset() {
	for _, s := range e.view.Load().shards {
		s.readBreaker.Reset()
		s.writeBreaker.Reset()
	}
	e.bus.Notify(store.Notice{All: true})
}

// waitReplicas returns how many replicas must hold a change. A store with WaitReplicas keeps
// its entries through a failover, which is safe only if every other one has waited too.
func (e *Engine) waitReplicas() int { return max(e.config.WaitReplicas, int(e.othersWait.Load())) }

// current returns the shards to use, or why the engine cannot be used.
func (e *Engine) current() (*view, error) {
	if e.tasks.Closed() {
		return nil, store.ErrClosed
	}
	if err := e.offline.Load(); err != nil {
		return nil, *err
	}
	return e.view.Load(), nil
}

// route runs do on the present shards, and again if one of them had another state
// than do relied on.
func (e *Engine) route(ctx context.Context, do func(*view) error) error {
	const tries = 8
	for try := 1; ; try++ {
		v, err := e.current()
		if err != nil {
			return err
		}
		if err = do(v); !e.outdated(err) || try == tries {
			return err
		}
		if err := e.discover(ctx); err != nil {
			return err
		}
	}
}

// outdated reports a call that did nothing, because its shard's state had changed or
// its view had been closed.
func (e *Engine) outdated(err error) bool {
	return err != nil && (errors.Is(err, epoch.ErrChanged) || errors.Is(err, store.ErrClosed) && !e.tasks.Closed())
}

// unreachable reports an error that may pass by itself.
func unreachable(err error) bool {
	return errors.Is(err, store.ErrUnavailable) || errors.Is(err, context.DeadlineExceeded)
}

// failedInScript reports an error that the runner has no name for. It comes from
// inside a script and may concern one name only, as when a tag's key has the wrong
// type.
func failedInScript(err error) bool {
	_, unnamed := err.(*rueidis.RedisError) //nolint:errorlint // a wrapped one has a name
	return unnamed
}

func nonce() string                 { return strconv.FormatUint(rand.Uint64(), 36) }
func millis(d time.Duration) string { return strconv.FormatInt(limits.Millis(d), 10) }
func micros(d time.Duration) string { return strconv.FormatInt(d.Microseconds(), 10) }
