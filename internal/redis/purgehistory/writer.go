package purgehistory

import (
	"cmp"
	"context"
	"log/slog"
	"math/rand/v2"
	"os"
	"path/filepath"
	"time"

	"github.com/tagevict/tagevict/internal/redis/cappedlog"
	"github.com/tagevict/tagevict/internal/redis/keyname"
	"github.com/tagevict/tagevict/internal/redis/runner"
	"github.com/tagevict/tagevict/internal/telemetry"
)

const (
	// DefaultBytes bounds a history for which nobody has set a size.
	DefaultBytes = 4 << 20

	// maxBatchBytes is the size at which a batch is full, and also bounds the
	// names of one record.
	maxBatchBytes = 16 << 10
)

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

// Writer adds to the history in the background. A nil Writer records nothing.
type Writer struct {
	run        *runner.Runner
	log        cappedlog.Log
	actor      string
	batchBytes int
	queue      *queue
}

// NewWriter returns a Writer, or nil if the config turns it off. It sends nothing.
func NewWriter(config Config) *Writer {
	if config.Bytes < 0 {
		return nil
	}
	w := &Writer{
		run: config.Runner, log: logOf(config.Namespace), actor: config.Actor,
		batchBytes: min(maxBatchBytes, cmp.Or(config.Bytes, DefaultBytes)/32),
	}
	if w.actor == "" {
		program, _ := os.Executable()
		w.actor = Actor(filepath.Base(program))
	}
	w.log.Bytes = config.Bytes
	w.queue = newQueue(w.sendBatch, func(lost int, cause error) {
		cmp.Or(config.Logger, slog.Default()).Warn("tagevict: some records could not be added to the history of purges; purges are not affected",
			"namespace", config.Namespace, "records", lost, "error", cause)
	})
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
	now := time.Now()
	data := appendRecord(make([]byte, 0, 48), now, change, telemetry.Reason(ctx), w.batchBytes)
	w.queue.add(pending{data, now, rand.Uint64()})
}

// sendBatch adds as many records as fill one batch.
func (w *Writer) sendBatch(ctx context.Context, records []pending) (n int, err error) {
	batch := appendHeader(nil, records[0].id, w.actor)
	var newest time.Time
	for ; n == 0 || n < len(records) && len(batch) < w.batchBytes; n++ {
		if batch = append(batch, records[n].data...); records[n].at.After(newest) {
			newest = records[n].at
		}
	}
	_, err = w.run.Do(ctx, w.log.Append(string(batch), newest))
	return n, err
}

// Close sends what is waiting, for a second at most. On a server that was silent
// already, the call under way cannot be interrupted, and takes up to the runner's
// timeout. Later changes are not recorded.
func (w *Writer) Close() {
	if w != nil {
		w.queue.close()
	}
}
