// Package listen holds the two ways to wait for Redis that package runner cannot
// express: a pub/sub subscription and a blocking read of a stream.
package listen

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/redis/rueidis"

	"github.com/tagevict/tagevict/internal/redis/runner"
	"github.com/tagevict/tagevict/internal/store"
)

// heartbeat is the time between two checks of a subscription.
const heartbeat = time.Second

// Topics says what to subscribe to. It must name something.
type Topics struct {
	Channels, Patterns []string
}

// Session is one subscription, on a connection of its own. It never reconnects,
// so its owner learns of every break.
type Session struct {
	runner *runner.Runner
	topics Topics
	conn   rueidis.DedicatedClient
	broken <-chan error
}

// Open returns once the server has confirmed the subscription. receive runs on
// the connection's reader and must be quick.
func Open(ctx context.Context, r *runner.Runner, topics Topics, receive func(channel, text string)) (*Session, error) {
	conn, _, err := r.Dedicate(ctx, r.Client())
	if err != nil {
		return nil, err
	}
	s := &Session{runner: r, topics: topics, conn: conn}
	s.broken = conn.SetPubSubHooks(rueidis.PubSubHooks{OnMessage: func(m rueidis.PubSubMessage) { receive(m.Channel, m.Message) }})
	if err := s.subscribe(ctx); err != nil {
		s.Close()
		return nil, err
	}
	return s, nil
}

func (s *Session) subscribe(ctx context.Context) (err error) {
	step, cancel := s.runner.Step(ctx)
	defer cancel()
	if len(s.topics.Channels) > 0 {
		err = s.conn.Do(step, s.conn.B().Subscribe().Channel(s.topics.Channels...).Build()).Error()
	}
	if err == nil && len(s.topics.Patterns) > 0 {
		err = s.conn.Do(step, s.conn.B().Psubscribe().Pattern(s.topics.Patterns...).Build()).Error()
	}
	return s.runner.Explain(ctx, err)
}

// Beat waits for a heartbeat's time and then proves that the subscription works.
// If it returns nil, receive has had all that the server sent before the call.
func (s *Session) Beat(ctx context.Context) error {
	timer := time.NewTimer(heartbeat)
	defer timer.Stop()
	select {
	case <-ctx.Done():
		return ctx.Err()
	case err := <-s.broken:
		return fmt.Errorf("%w: the subscription broke: %w", store.ErrUnavailable, err)
	case <-timer.C:
	}
	// Subscribing again changes nothing. Unlike PING, it is sure to use the
	// subscription's own connection under RESP2. A full Redis 8 refuses it, but
	// that is an answer too.
	if err := s.subscribe(ctx); !errors.Is(err, store.ErrFull) {
		return err
	}
	return nil
}

// Broken yields when the connection has broken. It is for an owner that has its own
// proof that the subscription works, and does not call Beat.
func (s *Session) Broken() <-chan error { return s.broken }

// Close ends the subscription.
func (s *Session) Close() { s.conn.Close() }
