package kv

import (
	"context"
	"errors"
)

// backlog is how far a subscriber of a Memory may fall behind.
const backlog = 4096

var errOverflow = errors.New("kv: the subscriber fell behind")

type subscriber struct {
	channel  string
	messages chan []byte // closed on overflow
}

// Publish implements [Broadcaster]. It never waits for a subscriber: one that
// has fallen far behind is dropped.
func (m *Memory) Publish(ctx context.Context, channel string, message []byte) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	m.busMu.Lock()
	defer m.busMu.Unlock()
	for s := range m.subscribers {
		if s.channel != channel {
			continue
		}
		select {
		case s.messages <- message:
		default:
			close(s.messages)
			delete(m.subscribers, s)
		}
	}
	return nil
}

// Subscribe implements [Broadcaster]. The messages must not be changed.
func (m *Memory) Subscribe(ctx context.Context, channel string, receive func(message []byte)) error {
	s := &subscriber{channel, make(chan []byte, backlog)}
	m.busMu.Lock()
	m.subscribers[s] = struct{}{}
	m.busMu.Unlock()
	defer func() {
		m.busMu.Lock()
		defer m.busMu.Unlock()
		delete(m.subscribers, s)
	}()
	for {
		select {
		case <-ctx.Done():
			return ctx.Err()
		case message, ok := <-s.messages:
			if !ok {
				return errOverflow
			}
			receive(message)
		}
	}
}
