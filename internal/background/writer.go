// Package background sends records that nobody should wait for, such as a history
// or a report. It holds only so many, and would rather lose some than grow.
package background

import (
	"context"
	"sync"
	"time"

	"github.com/tagevict/tagevict/internal/backoff"
)

const (
	closeTimeout = time.Second

	// retryFor is how long items are sent again. It ends the goroutine of a Writer
	// that nobody closes, since a closed client may go on reporting an outage.
	retryFor = 5 * time.Minute

	// reportInterval is the least time between two calls of Config.Dropped.
	reportInterval = time.Minute
)

var retries = backoff.Policy{First: 100 * time.Millisecond, Max: 250 * time.Millisecond}

// Config configures a Writer. Only Retry may be nil.
type Config[Item any] struct {
	// Capacity bounds the sizes of the items that wait, summed. Beyond it the
	// oldest are dropped. As much again may be on its way.
	Capacity int

	// Interval is how long items gather between two sends. The first after a quiet
	// time is sent at once.
	Interval time.Duration

	// Send sends the first n of the items, at least one, and is called again for
	// the rest. After an error all of them are dropped, unless Retry accepts it:
	// Send then gets the same items again.
	Send  func(ctx context.Context, items []Item) (n int, err error)
	Retry func(error) bool

	// Dropped is told how many items were lost, now and then and at Close, and the
	// latest error of Send. That is nil if they were only too many.
	Dropped func(n int, cause error)
}

// Writer sends items in the background, oldest first. It has a goroutine only while
// there is something to send. It is safe for concurrent use.
type Writer[Item any] struct {
	config  Config[Item]
	ctx     context.Context // ends when Close stops waiting
	cancel  context.CancelFunc
	closing chan struct{}
	sender  sync.WaitGroup

	mu         sync.Mutex
	items      []Item
	sizes      []int
	size       int // their sum
	sending    bool
	closed     bool
	dropped    int // since the last report
	cause      error
	reportedAt time.Time
}

// NewWriter returns a Writer, which the caller should Close.
func NewWriter[Item any](config Config[Item]) *Writer[Item] {
	ctx, cancel := context.WithCancel(context.Background())
	return &Writer[Item]{config: config, ctx: ctx, cancel: cancel, closing: make(chan struct{})}
}

// Add queues an item, whose size is in the unit of Config.Capacity. It never waits
// for Send. After Close it does nothing.
func (w *Writer[Item]) Add(item Item, size int) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.closed {
		return
	}
	w.items, w.sizes, w.size = append(w.items, item), append(w.sizes, size), w.size+size
	for w.size > w.config.Capacity {
		w.size -= w.sizes[0]
		w.items, w.sizes = w.items[1:], w.sizes[1:]
		w.dropped++
	}
	if !w.sending {
		w.sending = true
		w.sender.Go(w.run)
	}
}

func (w *Writer[Item]) run() {
	for items := w.take(); len(items) > 0; items = w.take() {
		unsent, err := w.send(items)
		w.noteDropped(unsent, err, false)
		w.pause(w.config.Interval)
	}
}

// take empties the queue. If it was empty, the goroutine must end.
func (w *Writer[Item]) take() (items []Item) {
	w.mu.Lock()
	defer w.mu.Unlock()
	items, w.items, w.sizes, w.size = w.items, nil, w.sizes[:0], 0
	w.sending = len(items) > 0
	return items
}

func (w *Writer[Item]) send(items []Item) (unsent int, _ error) {
	for began, failures := time.Now(), 0; len(items) > 0; {
		n, err := w.config.Send(w.ctx, items)
		if err == nil {
			items = items[n:]
			continue
		}
		if w.config.Retry == nil || !w.config.Retry(err) || w.isClosing() || time.Since(began) > retryFor {
			return len(items), err
		}
		w.pause(retries.Pause(failures))
		failures++
	}
	return 0, nil
}

// pause is cut short by Close.
func (w *Writer[Item]) pause(d time.Duration) {
	select {
	case <-time.After(d):
	case <-w.closing:
	}
}

func (w *Writer[Item]) isClosing() bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.closed
}

// noteDropped counts items as lost, and reports the count if that is due.
func (w *Writer[Item]) noteDropped(n int, cause error, final bool) {
	w.mu.Lock()
	if w.dropped += n; cause != nil {
		w.cause = cause
	}
	n, cause = w.dropped, w.cause
	due := n > 0 && (final || !w.closed && time.Since(w.reportedAt) >= reportInterval)
	if due {
		w.dropped, w.cause, w.reportedAt = 0, nil, time.Now()
	}
	w.mu.Unlock()
	if due {
		w.config.Dropped(n, cause)
	}
}

// Close sends what is waiting, and after a second cancels the context of Send.
func (w *Writer[Item]) Close() {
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
	w.noteDropped(0, nil, true)
}
