package purgehistory

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"github.com/redis/rueidis"

	"github.com/tagevict/tagevict/internal/backoff"
	"github.com/tagevict/tagevict/internal/redis/cappedlog"
	"github.com/tagevict/tagevict/internal/redis/keyname"
	"github.com/tagevict/tagevict/internal/redis/runner"
	"github.com/tagevict/tagevict/internal/store"
	"github.com/tagevict/tagevict/internal/telemetry"
)

const (
	// DefaultBytes bounds a history for which nobody has set a size.
	DefaultBytes = 4 << 20

	// maxBatchBytes is the size at which a batch is full, and also bounds the
	// names of one record.
	maxBatchBytes = 16 << 10

	// maxPending bounds the batches that wait in memory.
	maxPending = 128

	sendInterval = 50 * time.Millisecond
	closeTimeout = time.Second

	// maxAge is how long a batch is sent again. It ends the goroutine of a Writer
	// that nobody closes, since a closed client may go on reporting an outage.
	maxAge = 5 * time.Minute

	// offInterval is how long the history stays off once Redis has refused it.
	offInterval = time.Minute
)

var retries = backoff.Policy{First: 2 * sendInterval, Max: 250 * time.Millisecond}

// Config configures a Writer.
type Config struct {
	Runner    *runner.Runner
	Namespace string // checked already

	// Actor says who makes the changes. The default is PROGRAM@HOST.
	Actor string

	// Bytes sets the history's size for the whole namespace. 0 leaves it as it
	// is, and a negative value turns the Writer off.
	Bytes int

	// Logger gets warnings. The default is slog.Default.
	Logger *slog.Logger
}

// Writer adds to the history in the background. It has a goroutine only while
// there is something to send. A nil Writer records nothing.
type Writer struct {
	run        *runner.Runner
	log        cappedlog.Log
	actor      string
	logger     *slog.Logger
	batchBytes int

	ctx     context.Context // ends when Close stops waiting
	cancel  context.CancelFunc
	closing chan struct{}
	sender  sync.WaitGroup

	mu       sync.Mutex
	pending  []batch // oldest first
	dropped  int     // records given up since the last warning
	sending  bool    // the goroutine is running
	closed   bool
	offUntil time.Time
}

// batch is some encoded records.
type batch struct {
	data    []byte
	records int
	newest  time.Time

	// sent keeps further records out: Redis may have the batch already, and
	// knows a repeat only if it is the same.
	sent bool
}

// NewWriter returns a Writer, or nil if the config turns it off. It sends nothing.
func NewWriter(config Config) *Writer {
	if config.Bytes < 0 {
		return nil
	}
	w := &Writer{
		run: config.Runner, log: logOf(config.Namespace), actor: config.Actor,
		logger:     cmp.Or(config.Logger, slog.Default()).With("namespace", config.Namespace),
		batchBytes: min(maxBatchBytes, cmp.Or(config.Bytes, DefaultBytes)/32),
		closing:    make(chan struct{}),
	}
	if w.actor == "" {
		program, _ := os.Executable()
		w.actor = Actor(filepath.Base(program))
	}
	w.log.Bytes = config.Bytes
	w.ctx, w.cancel = context.WithCancel(context.Background())
	return w
}

// Actor returns NAME@HOST.
func Actor(name string) string {
	host, _ := os.Hostname()
	return name + "@" + cmp.Or(host, "unknown")
}

func logOf(namespace string) cappedlog.Log {
	key := keyname.History(namespace)
	return cappedlog.Log{Key: key, Channel: key, DefaultBytes: DefaultBytes}
}

// Add records a change, with the reason that ctx carries. It never waits for
// Redis, works with a context that has ended, and does not keep change.Names.
func (w *Writer) Add(ctx context.Context, change Change) {
	if w == nil {
		return
	}
	reason := telemetry.Reason(ctx)
	w.mu.Lock()
	defer w.mu.Unlock()
	now := time.Now()
	if w.closed || now.Before(w.offUntil) {
		return
	}
	b := w.openBatch()
	b.data = appendRecord(b.data, now, change, reason, w.batchBytes)
	b.records++
	b.newest = now
	if !w.sending {
		w.sending = true
		w.sender.Go(w.sendAll)
	}
}

// openBatch returns the batch that takes the next record.
func (w *Writer) openBatch() *batch {
	if n := len(w.pending); n == 0 || w.pending[n-1].sent || len(w.pending[n-1].data) >= w.batchBytes {
		w.pending = append(w.pending, batch{data: appendHeader(nil, w.actor)})
		w.dropOldest()
	}
	return &w.pending[len(w.pending)-1]
}

// dropOldest gives up the batches that are too many or too old.
func (w *Writer) dropOldest() {
	excess := max(len(w.pending)-maxPending, 0)
	for excess < len(w.pending) && w.pending[excess].sent && time.Since(w.pending[excess].newest) > maxAge {
		excess++
	}
	for _, b := range w.pending[:excess] {
		w.dropped += b.records
	}
	w.pending = slices.Delete(w.pending, 0, excess)
}

// sendAll sends the first record at once, and then what has gathered after each
// pause, until nothing has.
func (w *Writer) sendAll() {
	failures := 0
	for batches := w.take(); len(batches) > 0; batches = w.take() {
		pause := sendInterval
		// While Redis is failing, one batch is enough to find out when it is back.
		tried := len(batches)
		if failures > 0 {
			tried = 1
		}
		failed, err := w.send(batches[:tried])
		if rest := batches[tried:]; err != nil {
			failed = append(failed, rest...)
		} else if len(rest) > 0 {
			failed, err = w.send(rest)
		}
		if err != nil {
			w.handleFailure(failed, err)
			pause = retries.Pause(failures)
			failures++
		} else {
			failures = 0
			w.reportDropped()
		}
		select {
		case <-time.After(pause):
		case <-w.closing:
		}
	}
}

// take empties the queue. If it was empty, the goroutine must end.
func (w *Writer) take() (batches []batch) {
	w.mu.Lock()
	defer w.mu.Unlock()
	batches, w.pending = w.pending, nil
	w.sending = len(batches) > 0
	return batches
}

// send returns the batches that Redis may not have.
func (w *Writer) send(batches []batch) (failed []batch, err error) {
	calls := make([]runner.Call, len(batches))
	for i, b := range batches {
		calls[i] = w.log.Append(string(b.data), b.newest)
	}
	for i, reply := range w.run.DoAll(w.ctx, calls) {
		if reply.Err != nil {
			batches[i].sent = true
			failed, err = append(failed, batches[i]), reply.Err
		}
	}
	return failed, err
}

// handleFailure queues the batches again if Redis may yet take them, and turns
// the history off for a while if it has refused them.
func (w *Writer) handleFailure(failed []batch, err error) {
	w.mu.Lock()
	firstRefusal := false
	switch {
	case w.closed || errors.Is(err, rueidis.ErrClosing):
		for _, b := range failed {
			w.dropped += b.records
		}
	case errors.Is(err, store.ErrUnavailable), errors.Is(err, store.ErrFull):
		w.pending = append(failed, w.pending...)
		w.dropOldest()
	default:
		firstRefusal = w.offUntil.IsZero()
		w.pending, w.offUntil = nil, time.Now().Add(offInterval)
	}
	w.mu.Unlock()
	if firstRefusal {
		w.logger.Warn("tagevict: the history of purges is off, because Redis refuses it; purges are not affected", "error", err)
	}
}

func (w *Writer) reportDropped() {
	w.mu.Lock()
	dropped := w.dropped
	w.dropped = 0
	w.mu.Unlock()
	if dropped > 0 {
		w.logger.Warn("tagevict: some records could not be added to the history of purges", "records", dropped)
	}
}

// Close sends what is waiting, for a second at most. On a server that was silent
// already, the call under way cannot be interrupted, and takes up to the runner's
// timeout. Later changes are not recorded.
func (w *Writer) Close() {
	if w == nil {
		return
	}
	w.mu.Lock()
	if !w.closed {
		w.closed = true
		close(w.closing)
	}
	w.mu.Unlock()
	timer := time.AfterFunc(closeTimeout, w.cancel)
	w.sender.Wait()
	timer.Stop()
	w.cancel()
	w.reportDropped()
}
