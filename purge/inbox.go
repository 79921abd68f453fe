package purge

import (
	"sync"
	"time"
)

const (
	inboxBytes  = 16 << 20
	messageCost = 64 // what a message takes beside its text
)

// inbox holds pub/sub messages until they are handled, and remembers from when
// on some are missing.
type inbox struct {
	ready chan struct{}

	mu     sync.Mutex
	texts  []string
	bytes  int
	missed *missed

	// through is a time of the server's before which every message was either
	// put here or counted as missed.
	through time.Time
}

// missed says that messages from since on may not have arrived.
type missed struct {
	since time.Time
	cause string // empty for a routine poll

	// failover says that the change log cannot close the gap, as it may lack
	// the old primary's last writes.
	failover bool
}

func newInbox() *inbox { return &inbox{ready: make(chan struct{}, 1)} }

func (b *inbox) put(_, text string) {
	if len(text) > maxEventBytes {
		text = oversized
	}
	b.mu.Lock()
	fits := b.bytes < inboxBytes
	if fits {
		b.texts, b.bytes = append(b.texts, text), b.bytes+len(text)+messageCost
	}
	b.mu.Unlock()
	if fits {
		signal(b.ready)
	} else {
		b.noteMissed("events came faster than they were handled", false)
	}
}

// noteMissed records that messages may have been missed since the time through.
func (b *inbox) noteMissed(cause string, failover bool) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.missed == nil {
		b.missed = &missed{since: b.through}
	}
	if b.missed.cause == "" || failover {
		b.missed.cause, b.missed.failover = cause, failover
	}
	signal(b.ready)
}

// advance ignores the zero time, which stands for one that could not be read.
func (b *inbox) advance(through time.Time) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if !through.IsZero() {
		b.through = through
	}
}

// take empties the inbox. It reuses spent, which an earlier call returned.
func (b *inbox) take(spent []string) (texts []string, m *missed) {
	clear(spent)
	b.mu.Lock()
	defer b.mu.Unlock()
	texts, m = b.texts, b.missed
	b.texts, b.bytes, b.missed = spent[:0], 0, nil
	return texts, m
}
