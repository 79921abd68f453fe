package outbox

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"sync"
	"time"

	"github.com/jackc/pgx/v5/pgxpool"
	"go.opentelemetry.io/otel/metric"
	"go.opentelemetry.io/otel/trace"
	"golang.org/x/time/rate"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/backoff"
	"github.com/tagevict/tagevict/internal/limits"
	"github.com/tagevict/tagevict/internal/telemetry"
	"github.com/tagevict/tagevict/purge"
)

const (
	defaultTimeout      = 30 * time.Second
	defaultPollInterval = 100 * time.Millisecond

	// busyPollInterval is the pause between polls while changes keep coming.
	busyPollInterval = 4 * time.Millisecond

	// backlogInterval is the longest pause between two looks at the whole outbox.
	backlogInterval = time.Second

	// queryTimeout bounds the database's share of any one step.
	queryTimeout = 15 * time.Second
)

var retries = backoff.Policy{First: 50 * time.Millisecond, Max: 2 * time.Second}

// Options configures a Relay. Only Target is required.
type Options struct {
	// Target is purged: a store, a cache, a purge.Purger or a purge.Stream. The
	// outbox is the retry queue, so a Purger needs none of its own.
	Target purge.Target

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

// Relay purges the tags in a database's outbox, each at least once. Several
// relays can share an outbox. Each tag then goes to one of them, so give them all
// the same target.
//
// Two loops remove rows. The backlog loop takes whatever is in the outbox, from the
// oldest row in every pass, so it alone guarantees that no row is missed.
// The fresh loop is there for speed: it takes the first rows of each transaction
// that has just committed, which therefore never wait behind a backlog.
type Relay struct {
	pool      *pgxpool.Pool
	options   Options
	telemetry telemetry.Source
	purged    *telemetry.Counter
	setAside  *telemetry.Counter
	failures  rate.Sometimes // limits the log

	stop        context.CancelFunc
	loops       sync.WaitGroup
	wakeBacklog chan struct{}
	reading     chan struct{} // full while the status is read

	mu         sync.Mutex
	backlogErr error
	status     Status
	statusErr  error
	statusRead time.Time
}

// NewRelay starts a relay, which the caller must Close before it closes the pool
// and the target. It uses up to three of the pool's connections.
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

	ctx, stop := context.WithCancel(context.Background())
	source := telemetry.New(options.MeterProvider, options.TracerProvider)
	r := &Relay{
		pool: pool, options: options, telemetry: source, stop: stop,
		wakeBacklog: make(chan struct{}, 1), reading: make(chan struct{}, 1),
		purged:   source.Counter("tagevict.outbox.purged", "Tags that were purged from the outbox."),
		setAside: source.Counter("tagevict.outbox.set_aside", "Tags in the outbox that can never be purged."),
		failures: rate.Sometimes{Interval: 10 * time.Second},
	}
	r.loops.Go(func() { r.freshLoop(ctx) })
	r.loops.Go(func() { r.backlogLoop(ctx) })
	r.loops.Go(func() { r.monitorLoop(ctx) })
	return r, nil
}

// Err returns nil while the relay works, and otherwise its latest failure to
// read the outbox or to purge.
func (r *Relay) Err() error {
	r.mu.Lock()
	defer r.mu.Unlock()
	return cmp.Or(r.backlogErr, r.statusErr)
}

// Close stops the relay and waits for it. What it has not purged stays in the
// outbox, for another relay or the next start.
func (r *Relay) Close() error {
	r.stop()
	r.loops.Wait()
	r.setBacklogErr(fmt.Errorf("outbox: %w", tagevict.ErrClosed))
	return nil
}

func (r *Relay) setBacklogErr(err error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.backlogErr = err
}

// backlogLoop makes one pass through the outbox after another.
func (r *Relay) backlogLoop(ctx context.Context) {
	ticker := time.NewTicker(backlogInterval)
	defer ticker.Stop()
	for size := maxBatch; ctx.Err() == nil; {
		size = r.backlogPass(ctx, size)
		select {
		case <-ctx.Done():
		case <-ticker.C:
		case <-r.wakeBacklog:
		}
	}
}

// backlogPass relays the outbox from its oldest row to its end, in batches that
// start at size rows. It returns the size for the next pass.
//
// A batch that fails is left for the next pass, and the following one is half as
// large. So a target that is too slow for a full batch still makes progress, and
// a tag that fails every call it is in ends up holding back only its own row.
func (r *Relay) backlogPass(ctx context.Context, size int) int {
	for skipped, failed := 0, 0; ; {
		taken, err := r.relayBatch(ctx, takeOldest(size, skipped))
		more := taken.rows == size
		if err != nil || skipped == 0 {
			r.setBacklogErr(err)
		}
		switch {
		case err != nil:
			r.logFailure(ctx, err)
			retries.Wait(ctx, failed)
			size, skipped, failed = max(cmp.Or(taken.rows, size)/2, 1), skipped+taken.rows, failed+1
		case more:
			size, failed = min(2*size, maxBatch), 0
		case skipped == 0:
			size = maxBatch
		}
		if !more {
			return size
		}
	}
}

// freshLoop polls instead of listening: a NOTIFY in each commit would serialise
// the commits, and LISTEN does not pass through PgBouncer. The longer there has
// been no change, the longer it pauses.
func (r *Relay) freshLoop(ctx context.Context) {
	var last snapshot
	var lastChange time.Time
	for failed := 0; ctx.Err() == nil; {
		var taken batch
		now, err := readSnapshot(ctx, r.pool)
		if err == nil {
			if ended := now.endedSince(last); len(ended) > 0 {
				taken, err = r.relayBatch(ctx, takeFresh(ended))
			}
			last = now
		}
		if err != nil || taken.rows == maxBatch || taken.largestTransaction == freshPerTransaction {
			select {
			case r.wakeBacklog <- struct{}{}:
			default:
			}
		}
		if err != nil {
			r.logFailure(ctx, err)
			retries.Wait(ctx, failed)
			failed++
			continue
		}
		if failed = 0; taken.rows > 0 {
			lastChange = time.Now()
		}
		backoff.Sleep(ctx, min(max(time.Since(lastChange)/50, busyPollInterval), r.options.PollInterval))
	}
}

func (r *Relay) logFailure(ctx context.Context, err error) {
	if ctx.Err() == nil {
		r.failures.Do(func() {
			r.options.Logger.WarnContext(ctx, "tagevict: the outbox relay failed and will try again", "error", err)
		})
	}
}
