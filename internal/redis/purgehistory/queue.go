package purgehistory

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/redis/rueidis"

	"github.com/tagevict/tagevict/internal/backoff"
	"github.com/tagevict/tagevict/internal/store"
)

const (
	// maxPendingBytes bounds the records that wait in memory. Beyond it the oldest are
	// dropped. As much again may be on its way.
	maxPendingBytes = 6 << 20

	// sendInterval is how long records gather between two sends. The first after a
	// quiet time is sent at once.
	sendInterval = 50 * time.Millisecond

	// retryFor is how long records are sent again. It ends the goroutine of a queue
	// that nobody closes, since a closed client may go on reporting an outage.
	retryFor      = 5 * time.Minute
	retryInterval = 200 * time.Millisecond

	reportInterval = time.Minute
	closeTimeout   = time.Second
)

// pending is an encoded record.
type pending struct {
	data []byte
	at   time.Time

	// id is that of a batch that starts with this record. Redis knows a batch that
	// is sent again only if it is the same.
	id uint64
}

func (p pending) size() int { return len(p.data) + 64 }

// queue sends records in the background, oldest first, and would rather lose some than
// grow. It has a goroutine only while there is something to send.
type queue struct {
	// send sends the first n of the records, at least one.
	send func(ctx context.Context, records []pending) (n int, err error)

	// report is told how many records were lost, now and then and at close, and the
	// latest error of send. That is nil if they were only too many.
	report func(lost int, cause error)

	open, sends       context.Context // the first ends at close, the second closeTimeout later
	shut, cancelSends context.CancelFunc
	sender            sync.WaitGroup

	mu         sync.Mutex
	records    []pending
	size       int
	sending    bool
	lost       int // since the last report
	cause      error
	reportedAt time.Time
}

func newQueue(send func(context.Context, []pending) (int, error), report func(int, error)) *queue {
	q := &queue{send: send, report: report}
	q.open, q.shut = context.WithCancel(context.Background())
	q.sends, q.cancelSends = context.WithCancel(context.Background())
	return q
}

// add never waits for send. After close it does nothing.
func (q *queue) add(record pending) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.open.Err() != nil {
		return
	}
	q.records, q.size = append(q.records, record), q.size+record.size()
	for q.size > maxPendingBytes {
		q.records, q.size = q.records[1:], q.size-q.records[0].size()
		q.lost++
	}
	if !q.sending {
		q.sending = true
		q.sender.Go(q.run)
	}
}

func (q *queue) run() {
	for records := q.take(); len(records) > 0; records = q.take() {
		unsent, err := q.sendAll(records)
		q.noteLost(unsent, err, false)
		backoff.Sleep(q.open, sendInterval)
	}
}

// take empties the queue. If it was empty, the goroutine must end.
func (q *queue) take() (records []pending) {
	q.mu.Lock()
	defer q.mu.Unlock()
	records, q.records, q.size = q.records, nil, 0
	q.sending = len(records) > 0
	return records
}

func (q *queue) sendAll(records []pending) (unsent int, _ error) {
	for began := time.Now(); len(records) > 0; {
		n, err := q.send(q.sends, records)
		if err == nil {
			records = records[n:]
			continue
		}
		mayPass := !errors.Is(err, rueidis.ErrClosing) && (errors.Is(err, store.ErrUnavailable) || errors.Is(err, store.ErrFull))
		if !mayPass || q.open.Err() != nil || time.Since(began) > retryFor {
			return len(records), err
		}
		backoff.Sleep(q.open, retryInterval)
	}
	return 0, nil
}

// noteLost counts records as lost, and reports the count if that is due.
func (q *queue) noteLost(n int, cause error, final bool) {
	q.mu.Lock()
	if q.lost += n; cause != nil {
		q.cause = cause
	}
	n, cause = q.lost, q.cause
	due := n > 0 && (final || q.open.Err() == nil && time.Since(q.reportedAt) >= reportInterval)
	if due {
		q.lost, q.cause, q.reportedAt = 0, nil, time.Now()
	}
	q.mu.Unlock()
	if due {
		q.report(n, cause)
	}
}

// close sends what is waiting, for closeTimeout at most.
func (q *queue) close() {
	q.mu.Lock() // so that no add starts a sender from now on
	q.shut()
	q.mu.Unlock()
	defer time.AfterFunc(closeTimeout, q.cancelSends).Stop()
	q.sender.Wait()
	q.noteLost(0, nil, true)
}
