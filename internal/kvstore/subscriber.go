package kvstore

import (
	"cmp"
	"context"
	"errors"
	"sync"
	"time"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/backoff"
)

const (
	trustFor  = time.Second
	heartbeat = trustFor / 4
)

var (
	errSilent = errors.New("no heartbeat came back")
	errEnded  = errors.New("the subscription ended")
)

// subscribe keeps a subscription up until unsubscribe is called. It waits a
// moment for the first, so that a tier normally works from the start.
func (n *notices) subscribe() {
	ctx, cancel := context.WithCancel(context.Background())
	settled := make(chan struct{})
	settle := sync.OnceFunc(func() { close(settled) })
	var wg sync.WaitGroup
	wg.Go(func() {
		for failures := 0; ; failures++ {
			worked, err := n.session(ctx, settle)
			settle()
			if ctx.Err() != nil {
				return
			}
			if worked {
				failures = 0
				n.resets.Add(ctx, 1)
			}
			if failures == 0 {
				n.logger.WarnContext(ctx, "tagevict: memory tier is off until the bus is back", "channel", n.channel, "error", err)
			}
			if !backoff.Sleep(ctx, min(10*time.Millisecond<<min(failures, 6), 2*heartbeat)) {
				return
			}
		}
	})
	n.unsubscribe = func() {
		cancel()
		wg.Wait()
	}
	select {
	case <-settled:
	case <-time.After(trustFor):
	}
}

// session is the life of one subscription. A Broadcaster keeps order and skips
// nothing, so when a heartbeat comes back, so has every notice published before
// it was sent. A heartbeat carries that time, as an offset from the start.
func (n *notices) session(ctx context.Context, settle func()) (worked bool, err error) {
	ctx, cancel := context.WithCancelCause(ctx)
	start, self := time.Now(), unique()
	echoes := make(chan struct{}, 1)
	var wg sync.WaitGroup
	wg.Go(func() {
		first := true
		err := n.bus.Subscribe(ctx, n.channel, func(data []byte) {
			switch m := decodeMessage(data); {
			case m.beat != 0 && m.origin == self:
				if first {
					first = false
					n.notify(tagevict.Notice{All: true}, false) // for the time without a subscription
				}
				n.trust(start.Add(time.Duration(m.beat - 1)).Add(trustFor))
				settle()
				select {
				case echoes <- struct{}{}:
				default:
				}
			case m.beat == 0 && m.origin != n.origin:
				n.notify(m.notice, false)
			}
		})
		n.trust(time.Time{})
		cancel(cmp.Or(err, errEnded))
	})
	defer wg.Wait()
	defer cancel(nil)

	// Nothing says when the subscription begins, so the first heartbeats come
	// quickly, and may go unheard.
	for heard, pause := start, time.Millisecond; ; pause = min(2*pause, heartbeat) {
		if err := n.publish(ctx, message{origin: self, beat: uint64(time.Since(start)) + 1}); err != nil {
			return worked, cmp.Or(context.Cause(ctx), err)
		}
		if !backoff.Sleep(ctx, pause) {
			return worked, context.Cause(ctx)
		}
		select {
		case <-echoes:
			worked, heard, pause = true, time.Now(), heartbeat
		default:
			if time.Since(heard) > max(trustFor, n.backend.timeout) {
				return worked, errSilent
			}
		}
	}
}
