package outbox

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5/pgxpool"
	"go.opentelemetry.io/otel/metric"
	"go.opentelemetry.io/otel/trace"
	"golang.org/x/time/rate"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/limits"
	"github.com/tagevict/tagevict/internal/telemetry"
	"github.com/tagevict/tagevict/purge"
)

const (
	defaultTimeout      = 30 * time.Second
	defaultPollInterval = 100 * time.Millisecond

	// queryTimeout bounds the database's share of any one step.
	queryTimeout = 15 * time.Second

	// reason is the origin of the outbox's purges in a store's history.
	reason = "outbox"
)

// Options configures a Relay. Only Target is required.
type Options struct {
	// Target is purged: a store, a cache, a purge.Purger or a purge.Stream. Each
	// stage of a Purger has a queue of its own in the database, so none waits for a
	// later one, and the Purger's retry queue is not used.
	Target purge.Target

	// Name tells Target from those of other relays that look the same: a TargetFunc,
	// or a namespace of the same name on another server.
	Name string

	// Timeout bounds the purge of one batch: 30 s if it is 0.
	Timeout time.Duration

	// PollInterval is how often an idle relay asks for new commits, and so how
	// long the first change after a quiet spell may wait: 100 ms if it is 0. A
	// busy relay asks every few milliseconds.
	PollInterval time.Duration

	// Logger hears of failures, of tags that are set aside and of tables whose
	// triggers do not work. Nil means slog.Default().
	Logger *slog.Logger

	// MeterProvider and TracerProvider turn OpenTelemetry on.
	MeterProvider  metric.MeterProvider
	TracerProvider trace.TracerProvider
}

// Relay purges the tags in a database's outbox, each at least once. It also purges
// for changes that fire no trigger, and mends the triggers.
//
// Several relays can share an outbox if they have the same target. While they run,
// one with another target takes nothing, and fails with [ErrOtherTarget].
//
// Two loops take rows from the outbox to the first stage. The backlog loop takes
// whatever is there in every pass, so it alone guarantees that no row is missed.
// The fresh loop is there for speed: it takes the first rows of each transaction
// that has just committed, which therefore never wait behind a backlog. Further
// loops empty each stage's queues.
type Relay struct {
	pool      *pgxpool.Pool
	options   Options
	name      string // of the target
	telemetry telemetry.Source
	purged    *telemetry.Counter
	setAside  *telemetry.Counter
	failures  rate.Sometimes // limits the log

	stages           []*stage
	queues           []*queue // the first has the first stage's tags
	backlog, monitor *loop

	// replicasBehind holds from a purge that Redis's replicas did not confirm until
	// they have confirmed its repeat.
	replicasBehind atomic.Bool

	running context.Context
	stop    context.CancelFunc
	loops   sync.WaitGroup
	closing sync.Once
	reading chan struct{} // full while the status is read

	mu         sync.Mutex
	status     Status
	statusErr  error
	statusRead time.Time
}

// NewRelay starts a relay, which the caller must Close before it closes the pool
// and the target. It uses up to three of the pool's connections, and up to two more
// for each stage that has a queue to work off.
//
// It does not wait for the database. Until that answers, and after any later
// failure, the relay keeps trying, and [Relay.Err] says why.
func NewRelay(pool *pgxpool.Pool, options Options) (*Relay, error) {
	if pool == nil || options.Target == nil {
		return nil, fmt.Errorf("outbox: %w: a pool and a Target are required", tagevict.ErrInvalid)
	}
	if err := cmp.Or(limits.NotNegative("Timeout", options.Timeout), limits.NotNegative("PollInterval", options.PollInterval)); err != nil {
		return nil, fmt.Errorf("outbox: %w", err)
	}
	options.Timeout = cmp.Or(options.Timeout, defaultTimeout)
	options.PollInterval = cmp.Or(options.PollInterval, defaultPollInterval)
	options.Logger = cmp.Or(options.Logger, slog.Default())
	stages, err := splitStages(options)
	if err != nil {
		return nil, fmt.Errorf("outbox: %w", err)
	}

	ctx, stop := context.WithCancel(context.Background())
	source := telemetry.New(options.MeterProvider, options.TracerProvider)
	r := &Relay{
		pool: pool, options: options, name: targetName(options.Name, stages), telemetry: source,
		stages: stages, queues: append(chainQueues(stages, false), chainQueues(stages, true)...),
		backlog: newLoop(), monitor: newLoop(), running: ctx, stop: stop, reading: make(chan struct{}, 1),
		purged:   source.Counter("tagevict.outbox.purged", "Tags that were purged from the outbox."),
		setAside: source.Counter("tagevict.outbox.set_aside", "Tags in the outbox that can never be purged."),
		failures: rate.Sometimes{Interval: 10 * time.Second},
	}
	r.loops.Go(func() { r.monitorLoop(ctx) })
	return r, nil
}

// startLoops starts the loops that purge.
func (r *Relay) startLoops(ctx context.Context) {
	r.loops.Go(func() { r.freshLoop(ctx) })
	r.loops.Go(func() { r.backlogLoop(ctx) })
	for _, q := range r.queues {
		r.loops.Go(func() { r.queueLoop(ctx, q) })
	}
}

// wakeUp has each loop make a pass now.
func (r *Relay) wakeUp() {
	r.backlog.wakeUp()
	for _, q := range r.queues {
		q.wakeUp()
	}
}

// Err returns nil while the relay works, and otherwise its latest failure to
// read the outbox or to purge a stage.
func (r *Relay) Err() error {
	if r.running.Err() != nil {
		return fmt.Errorf("outbox: %w", tagevict.ErrClosed)
	}
	err := cmp.Or(r.monitor.failure(), r.backlog.failure())
	for _, q := range r.queues {
		err = cmp.Or(err, q.failure())
	}
	return err
}

// Close stops the relay and waits for it. What it has not purged stays in the
// database, for another relay or the next start.
func (r *Relay) Close() error {
	r.closing.Do(func() {
		r.stop()
		r.loops.Wait()
		ctx, cancel := context.WithTimeout(context.Background(), time.Second)
		defer cancel()
		for _, s := range r.stages {
			_, _ = s.purger.Close(ctx) // it has no queue, so nothing is left in it
		}
		// If this fails, the claim runs out by itself.
		_, _ = r.pool.Exec(ctx, "update tagevict.state set claimed_until = null where target = $1", unprepared, r.name)
	})
	return nil
}
