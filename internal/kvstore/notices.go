package kvstore

import (
	"context"
	"fmt"
	"log/slog"
	"sync"
	"time"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/telemetry"
	"github.com/tagevict/tagevict/versioned/kv"
)

// notices tells watchers of this store's changes and, through a backend that
// can broadcast, of other stores'.
type notices struct {
	backend backend
	bus     kv.Broadcaster // nil if the backend is none
	channel string
	origin  uint64 // marks this store's messages
	logger  *slog.Logger
	resets  *telemetry.Counter

	lifecycle   sync.Mutex // guards the three fields below; taken before mu
	closed      bool
	remote      int    // watchers that are not local
	unsubscribe func() // stops the subscriber and waits for it

	mu       sync.RWMutex // held for reading while Notify runs
	watchers map[*tagevict.WatchRequest]struct{}
	trusted  time.Time
}

func newNotices(b backend, channel string, config Config) *notices {
	bus, _ := b.Backend.(kv.Broadcaster)
	return &notices{
		backend: b, bus: bus, channel: channel, origin: unique(), logger: config.Logger,
		resets:      config.Telemetry.Counter("tagevict.bus.resets", "Times a memory tier was dropped because notices may have been lost"),
		watchers:    map[*tagevict.WatchRequest]struct{}{},
		unsubscribe: func() {},
	}
}

// changed announces a change that this store has made or, if err is not nil,
// may have made. It returns err, or else the failure to announce: a change is
// not done while other tiers may hold what it replaced.
func (n *notices) changed(ctx context.Context, notice tagevict.Notice, err error) error {
	m := message{origin: n.origin, notice: notice}
	if err == nil {
		err = n.publish(ctx, m)
	}
	if err != nil {
		notice.Source = 0
		tidy(ctx, func(ctx context.Context) { _ = n.publish(ctx, m) })
	}
	n.notify(notice, true)
	return err
}

func (n *notices) publish(ctx context.Context, m message) error {
	if n.bus == nil {
		return nil
	}
	return n.backend.call(ctx, 1, func(step context.Context) error { return n.bus.Publish(step, n.channel, m.encode()) })
}

func (n *notices) notify(notice tagevict.Notice, own bool) {
	n.mu.RLock()
	defer n.mu.RUnlock()
	for w := range n.watchers {
		if own || !w.Local {
			w.Notify(notice)
		}
	}
}

func (n *notices) trust(until time.Time) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.trusted = until
	for w := range n.watchers {
		if !w.Local {
			w.Trust(until)
		}
	}
}

// Watch implements tagevict.Notifier.
func (s *Store) Watch(req tagevict.WatchRequest) (stop func(), err error) {
	n := s.notices
	n.lifecycle.Lock()
	defer n.lifecycle.Unlock()
	if n.closed {
		return nil, tagevict.ErrClosed
	}
	if !req.Local && n.bus == nil {
		return nil, fmt.Errorf("%w: the backend is no kv.Broadcaster, so it cannot report other stores' changes", tagevict.ErrUnsupported)
	}
	n.mu.Lock()
	n.watchers[&req] = struct{}{}
	if !req.Local {
		req.Trust(n.trusted)
	}
	n.mu.Unlock()
	if !req.Local {
		if n.remote++; n.remote == 1 {
			n.subscribe()
		}
	}
	return sync.OnceFunc(func() {
		n.lifecycle.Lock()
		defer n.lifecycle.Unlock()
		n.mu.Lock()
		delete(n.watchers, &req)
		n.mu.Unlock()
		if !req.Local {
			if n.remote--; n.remote == 0 {
				n.unsubscribe()
			}
		}
	}), nil
}

func (n *notices) close() {
	n.lifecycle.Lock()
	defer n.lifecycle.Unlock()
	if !n.closed {
		n.closed = true
		n.unsubscribe()
		n.notify(tagevict.Notice{All: true}, true)
	}
}
