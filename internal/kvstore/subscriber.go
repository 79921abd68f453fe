package kvstore

import (
	"cmp"
	"context"
	"errors"
	"sync"
	"time"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/backoff"
	"github.com/tagevict/tagevict/internal/notice"
)

var (
	errSilent = errors.New("no heartbeat came back")
	errEnded  = errors.New("the subscription ended")
)

// session is the life of one subscription. A Broadcaster keeps order and skips
// nothing, so when a heartbeat comes back, so has every notice published before
// it was sent. A heartbeat carries that time, as an offset from the start.
func (n *notices) session(ctx context.Context, ready func()) (worked bool, err error) {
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
					n.NotifyRemote(tagevict.Notice{All: true}) // for the time without a subscription
				}
				n.Trust(start.Add(time.Duration(m.beat - 1)).Add(notice.TrustFor))
				ready()
				select {
				case echoes <- struct{}{}:
				default:
				}
			case m.beat == 0 && m.origin != n.origin:
				n.NotifyRemote(m.notice)
			}
		})
		n.Trust(time.Time{})
		cancel(cmp.Or(err, errEnded))
	})
	defer wg.Wait()
	defer cancel(nil)

	// Nothing says when the subscription begins, so the first heartbeats come
	// quickly, and may go unheard.
	for heard, pause := start, time.Millisecond; ; pause = min(2*pause, notice.Heartbeat) {
		if err := n.publish(ctx, message{origin: self, beat: uint64(time.Since(start)) + 1}); err != nil {
			return worked, cmp.Or(context.Cause(ctx), err)
		}
		if !backoff.Sleep(ctx, pause) {
			return worked, context.Cause(ctx)
		}
		select {
		case <-echoes:
			worked, heard, pause = true, time.Now(), notice.Heartbeat
		default:
			if time.Since(heard) > max(notice.TrustFor, n.backend.timeout) {
				return worked, errSilent
			}
		}
	}
}
