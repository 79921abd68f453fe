// Package bus carries notices of changes to memory tiers, and tells each tier
// how long it may trust what it holds.
//
// The script that makes a change also publishes its notice, and links it to the
// previous one through a head key. A subscriber reads the heads four times a
// second. When the notices that it received form an unbroken chain up to those
// heads, it has seen every change made before it asked, whatever became of its
// connection, and it trusts its tier for one second from then.
package bus

import (
	"context"
	"encoding/binary"
	"log/slog"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"time"

	"github.com/redis/rueidis"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/redis/runner"
	"github.com/tagevict/tagevict/internal/telemetry"
)

// Config describes one channel and the chains that are published on it.
type Config struct {
	Runner  *runner.Runner
	Channel string
	Heads   []string // the head key of each chain

	// ReadOnly keeps the subscriber from creating a missing head. It then has
	// no trust until a writer does.
	ReadOnly bool

	Logger    *slog.Logger // must not be nil
	Telemetry telemetry.Source
}

// Bus is one store's end of a channel. It subscribes only while someone
// watches for other processes' changes.
type Bus struct {
	Config
	resets *telemetry.Counter

	origin atomic.Uint64 // the first half of this end's tokens
	count  atomic.Uint64 // the second half

	lifecycle   sync.Mutex // guards the three fields below; taken before mu
	closed      bool
	remote      int    // watchers that are not local
	unsubscribe func() // stops the subscriber and waits for it

	mu       sync.RWMutex // held for reading while callbacks run
	watchers map[*tagevict.WatchRequest]struct{}
	trusted  time.Time
}

// New returns a Bus.
func New(config Config) *Bus {
	b := &Bus{Config: config, watchers: map[*tagevict.WatchRequest]struct{}{}}
	b.resets = config.Telemetry.Counter("tagevict.bus.resets", "Times a memory tier was dropped because notices may have been lost")
	b.origin.Store(rand.Uint64())
	return b
}

func (b *Bus) newToken() (t token) {
	binary.BigEndian.PutUint64(t[:], b.origin.Load())
	binary.BigEndian.PutUint64(t[8:], b.count.Add(1))
	return t
}

// Encode returns the argument for one call of the scripts' announce. The sender
// must call Changed once it has that script's outcome.
func (b *Bus) Encode(n tagevict.Notice) string {
	return rueidis.BinaryString(encode(b.newToken(), n))
}

// Changed tells this process's watchers of a change that it made itself, with
// the error of the script that made it. The subscriber passes over such
// notices when they come back.
func (b *Bus) Changed(n tagevict.Notice, err error) {
	if err != nil {
		// The script may yet run, after the watchers have refilled. Under a
		// new origin its notice counts as a stranger's and is applied.
		b.origin.Store(rand.Uint64())
		n.Source = 0
	}
	b.notify(n, true)
}

// Watched reports whether anyone watches. If not, a change that succeeded need
// not be passed to Changed.
func (b *Bus) Watched() bool {
	b.mu.RLock()
	defer b.mu.RUnlock()
	return len(b.watchers) > 0
}

func (b *Bus) notify(n tagevict.Notice, own bool) {
	b.mu.RLock()
	defer b.mu.RUnlock()
	for w := range b.watchers {
		if own || !w.Local {
			w.Notify(n)
		}
	}
}

func (b *Bus) trust(until time.Time) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.trusted = until
	for w := range b.watchers {
		if !w.Local {
			w.Trust(until)
		}
	}
}

// Watch implements tagevict.Notifier. The first watcher waits up to a second
// for the subscription, so that its tier normally works from the start.
func (b *Bus) Watch(req tagevict.WatchRequest) (stop func(), err error) {
	b.lifecycle.Lock()
	defer b.lifecycle.Unlock()
	if b.closed {
		return nil, tagevict.ErrClosed
	}
	b.mu.Lock()
	b.watchers[&req] = struct{}{}
	if !req.Local {
		req.Trust(b.trusted)
	}
	b.mu.Unlock()
	if !req.Local {
		if b.remote++; b.remote == 1 {
			b.subscribe()
		}
	}
	return sync.OnceFunc(func() {
		b.lifecycle.Lock()
		defer b.lifecycle.Unlock()
		b.mu.Lock()
		delete(b.watchers, &req)
		b.mu.Unlock()
		if !req.Local {
			if b.remote--; b.remote == 0 {
				b.unsubscribe()
			}
		}
	}), nil
}

func (b *Bus) subscribe() {
	ctx, cancel := context.WithCancel(context.Background())
	settled := make(chan struct{})
	var wg sync.WaitGroup
	wg.Go(func() { b.run(ctx, sync.OnceFunc(func() { close(settled) })) })
	b.unsubscribe = func() {
		cancel()
		wg.Wait()
	}
	select {
	case <-settled:
	case <-time.After(time.Second):
	}
}

// Close ends the subscription, withdraws all trust and empties the tiers.
func (b *Bus) Close() {
	b.lifecycle.Lock()
	defer b.lifecycle.Unlock()
	b.closed = true
	if b.unsubscribe != nil {
		b.unsubscribe()
	}
	b.notify(tagevict.Notice{All: true}, true)
}
