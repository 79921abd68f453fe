// Package notice implements Backend.Watch for every store. It keeps the
// list of watchers and, while one of them wants other processes' changes, a
// subscription. How notices travel is up to the store's Session.
package notice

import (
	"context"
	"fmt"
	"log/slog"
	"sync"
	"time"

	"github.com/tagevict/tagevict/internal/backoff"
	"github.com/tagevict/tagevict/internal/store"
	"github.com/tagevict/tagevict/internal/telemetry"
)

const (
	// TrustFor is how long a memory tier may be served after a moment up to
	// which it has had every notice.
	TrustFor = time.Second

	// Heartbeat is how often a session renews that trust.
	Heartbeat = TrustFor / 4

	// IdleAfter is how long the tiers must go unread to count as idle.
	IdleAfter = 3 * time.Second
)

var reconnect = backoff.Policy{First: 10 * time.Millisecond, Max: 2 * Heartbeat}

// Session is the life of one subscription. It passes what it receives to
// Hub.NotifyRemote, renews Hub.Trust, and calls ready once it has given trust.
// It returns when ctx ends or notices may have been lost, and says whether it
// worked until then. It must not call the hub after it has returned.
type Session func(ctx context.Context, ready func()) (worked bool, err error)

// Config describes a Hub.
type Config struct {
	Session   Session // nil if the store cannot hear other processes
	Channel   string  // for the log
	Logger    *slog.Logger
	Telemetry telemetry.Source
}

// Hub is one store's watchers.
type Hub struct {
	config Config
	resets *telemetry.Counter

	lifecycle   sync.Mutex // guards the three fields below; taken before mu
	closed      bool
	remote      int    // watchers that are not local
	unsubscribe func() // stops the subscription and waits for it

	mu       sync.RWMutex // held while callbacks run
	watchers map[*store.Watcher]struct{}
	trusted  time.Time
	lastUsed time.Time
}

// NewHub returns a Hub with no watchers.
func NewHub(config Config) *Hub {
	return &Hub{
		config:      config,
		resets:      config.Telemetry.Counter("tagevict.bus.resets", "Times a memory tier was dropped because notices may have been lost"),
		watchers:    map[*store.Watcher]struct{}{},
		unsubscribe: func() {},
	}
}

// Watch implements store.Backend. The first watcher waits up to a second
// for the subscription, so that its tier normally works from the start.
func (h *Hub) Watch(req store.Watcher) (stop func(), err error) {
	h.lifecycle.Lock()
	defer h.lifecycle.Unlock()
	if h.closed {
		return nil, store.ErrClosed
	}
	if !req.Local && h.config.Session == nil {
		return nil, fmt.Errorf("%w: the backend is no kv.Broadcaster, so it cannot report other stores' changes", store.ErrUnsupported)
	}
	h.mu.Lock()
	h.watchers[&req] = struct{}{}
	if !req.Local {
		req.Trust(h.trusted)
		h.lastUsed = time.Now()
	}
	h.mu.Unlock()
	if !req.Local {
		if h.remote++; h.remote == 1 {
			h.subscribe()
		}
	}
	return sync.OnceFunc(func() { h.remove(&req) }), nil
}

func (h *Hub) remove(watcher *store.Watcher) {
	h.lifecycle.Lock()
	defer h.lifecycle.Unlock()
	h.mu.Lock()
	delete(h.watchers, watcher)
	h.mu.Unlock()
	if !watcher.Local {
		if h.remote--; h.remote == 0 {
			h.unsubscribe()
		}
	}
}

// Close ends the subscription, withdraws all trust and empties the tiers.
func (h *Hub) Close() {
	h.lifecycle.Lock()
	defer h.lifecycle.Unlock()
	if !h.closed {
		h.closed = true
		h.unsubscribe()
		h.Notify(store.Notice{All: true})
	}
}

// Watched reports whether there is any watcher.
func (h *Hub) Watched() bool {
	h.mu.RLock()
	defer h.mu.RUnlock()
	return len(h.watchers) > 0
}

// Notify tells every watcher of a change that this store made.
func (h *Hub) Notify(n store.Notice) { h.notify(n, true) }

// NotifyRemote tells the watchers that are not local of another store's change.
func (h *Hub) NotifyRemote(n store.Notice) { h.notify(n, false) }

func (h *Hub) notify(n store.Notice, own bool) {
	h.mu.RLock()
	defer h.mu.RUnlock()
	for w := range h.watchers {
		if own || !w.Local {
			w.Notify(n)
		}
	}
}

// Lost empties the tiers because a notice could not be read.
func (h *Hub) Lost(ctx context.Context) {
	h.resets.Add(ctx, 1)
	h.NotifyRemote(store.Notice{All: true})
}

// Trust moves the time until which the watchers may serve their copies.
func (h *Hub) Trust(until time.Time) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.trusted = until
	for w := range h.watchers {
		if !w.Local {
			w.Trust(until)
		}
	}
}

// Distrust stops the watchers from serving their copies.
func (h *Hub) Distrust() { h.Trust(time.Time{}) }

// Idle reports whether no tier has been read for IdleAfter, so that trust need
// not be renewed. It must be asked at every heartbeat.
func (h *Hub) Idle() bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	for w := range h.watchers {
		if !w.Local && (w.Used == nil || w.Used()) {
			h.lastUsed = time.Now()
		}
	}
	return time.Since(h.lastUsed) > IdleAfter
}

func (h *Hub) subscribe() {
	ctx, cancel := context.WithCancel(context.Background())
	tried := make(chan struct{})
	var wg sync.WaitGroup
	wg.Go(func() { h.staySubscribed(ctx, sync.OnceFunc(func() { close(tried) })) })
	h.unsubscribe = func() {
		cancel()
		wg.Wait()
	}
	select {
	case <-tried:
	case <-time.After(TrustFor):
	}
}

// staySubscribed runs one session after another until ctx ends. It calls tried
// when the first one works or has failed.
func (h *Hub) staySubscribed(ctx context.Context, tried func()) {
	backoff.Loop(ctx, reconnect, func(connected func()) error {
		worked, err := h.config.Session(ctx, tried)
		h.Distrust()
		tried()
		if worked && ctx.Err() == nil {
			connected()
			h.resets.Add(ctx, 1)
		}
		return err
	}, func(err error) {
		h.config.Logger.WarnContext(ctx, "tagevict: memory tier is off until the bus is back", "channel", h.config.Channel, "error", err)
	})
}
