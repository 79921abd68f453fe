package kvstore

import (
	"context"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/notice"
	"github.com/tagevict/tagevict/versioned/kv"
)

// notices tells watchers of this store's changes and, through a backend that
// can broadcast, of other stores'.
type notices struct {
	backend backend
	bus     kv.Broadcaster // nil if the backend is none
	channel string
	origin  uint64 // marks this store's messages
	*notice.Hub
}

func newNotices(b backend, channel string, config Config) *notices {
	n := &notices{backend: b, channel: channel, origin: unique()}
	hub := notice.Config{Channel: channel, Logger: config.Logger, Telemetry: config.Telemetry}
	if n.bus, _ = b.Backend.(kv.Broadcaster); n.bus != nil {
		hub.Session = n.session
	}
	n.Hub = notice.NewHub(hub)
	return n
}

// changed announces a change that this store has made or, if err is not nil,
// may have made. It returns err, or else the failure to announce: a change is
// not done while other tiers may hold what it replaced.
func (n *notices) changed(ctx context.Context, change tagevict.Notice, err error) error {
	m := message{origin: n.origin, notice: change}
	if err == nil {
		err = n.publish(ctx, m)
	}
	if err != nil {
		change.Source = 0
		cleanUp(ctx, func(ctx context.Context) { _ = n.publish(ctx, m) })
	}
	n.Notify(change)
	return err
}

func (n *notices) publish(ctx context.Context, m message) error {
	if n.bus == nil {
		return nil
	}
	return n.backend.call(ctx, 1, func(step context.Context) error { return n.bus.Publish(step, n.channel, m.encode()) })
}

// Watch implements tagevict.Notifier.
func (s *Store) Watch(req tagevict.WatchRequest) (stop func(), err error) {
	return s.notices.Watch(req)
}
