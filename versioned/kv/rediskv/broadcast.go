package rediskv

import (
	"context"
	"crypto/rand"
	"fmt"
	"sync"

	"github.com/tagevict/tagevict/internal/redis/keyname"
	"github.com/tagevict/tagevict/internal/redis/listen"
	"github.com/tagevict/tagevict/internal/redis/runner"
	"github.com/tagevict/tagevict/internal/store"
)

const (
	tokenSize = 8

	// headTTL is an hour, in milliseconds. Each heartbeat renews it.
	headTTL = "3600000"
)

var (
	publishScript = runner.Load("kv/publish.lua")

	errGap = fmt.Errorf("%w: a message may have been lost", store.ErrUnavailable)
)

// Publish implements [kv.Broadcaster]. A Cluster can drop or reorder messages
// without a sign, so each names the one before it. That takes one small key for
// a channel, which the heartbeats of even a read-only store write.
func (b *Backend) Publish(ctx context.Context, channel string, message []byte) error {
	var token [tokenSize]byte
	rand.Read(token[:])
	_, err := b.run.Do(ctx, runner.Call{
		Script: publishScript, Keys: []string{keyname.ChannelHead(channel)},
		Args: []string{channel, string(token[:]), string(message), headTTL},
	})
	return err
}

// Subscribe implements [kv.Broadcaster], on a connection of its own. It also
// ends at the first message after an hour without any.
func (b *Backend) Subscribe(ctx context.Context, channel string, receive func(message []byte)) error {
	ctx, cancel := context.WithCancelCause(ctx)
	var mu sync.Mutex // held while receive runs
	defer func() {
		cancel(nil)
		mu.Lock()
		defer mu.Unlock()
	}()
	var last string
	session, err := listen.Open(ctx, b.run, listen.Topics{Channels: []string{channel}}, func(_, text string) {
		mu.Lock()
		defer mu.Unlock()
		switch {
		case ctx.Err() != nil:
		case len(text) < 2*tokenSize || last != "" && text[:tokenSize] != last:
			cancel(errGap)
		default:
			last = text[tokenSize : 2*tokenSize]
			receive([]byte(text[2*tokenSize:]))
		}
	})
	if err == nil {
		defer session.Close()
	}
	for err == nil {
		err = session.Beat(ctx)
	}
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	return err
}
