package kvstore

import (
	"cmp"
	"context"
	"errors"
	"sync"
	"time"

	"github.com/tagevict/tagevict/internal/backoff"
	"github.com/tagevict/tagevict/internal/notice"
	"github.com/tagevict/tagevict/internal/store"
	"github.com/tagevict/tagevict/versioned/kv"
)

var (
	errSilent = errors.New("no heartbeat came back")
	errEnded  = errors.New("the subscription ended")
)

// subscriber is one subscription to a store's notices.
type subscriber struct {
	*notices
	echoes  chan uint64 // the ids of this store's heartbeats
	applied chan uint64 // those of the notices to acknowledge
}

// session implements notice.Session.
func (n *notices) session(ctx context.Context, ready func()) (worked bool, err error) {
	s := subscriber{n, make(chan uint64, 64), make(chan uint64, perBatch)}
	ctx, cancel := context.WithCancelCause(ctx)
	var wg sync.WaitGroup
	wg.Go(func() { cancel(cmp.Or(n.bus.Subscribe(ctx, n.names.Channel(), s.receive), errEnded)) })
	wg.Go(func() { s.acknowledge(ctx) })
	defer wg.Wait()
	defer cancel(nil)

	// Nothing says when the subscription begins, so the first heartbeats may go unheard.
	for patience := time.Millisecond; ; patience *= 2 {
		if err = s.echo(ctx, patience); !errors.Is(err, errSilent) || patience > n.backend.timeout {
			break
		}
	}
	if err != nil {
		return false, err
	}
	n.NotifyRemote(store.Notice{All: true}) // for the time without a subscription
	defer s.leave(ctx)
	for ; ; worked = true {
		if err := s.renewTrust(ctx); err != nil {
			return worked, err
		}
		if ready(); !backoff.Sleep(ctx, notice.Heartbeat) {
			return true, context.Cause(ctx)
		}
	}
}

// receive never waits. A lost echo ends the session, and a lost acknowledgement
// delays its change.
func (s subscriber) receive(data []byte) {
	m, next := decodeMessage(data), s.echoes
	switch {
	case m.heartbeat() != (m.sender == s.id):
		return
	case !m.heartbeat():
		s.NotifyRemote(m.notice)
		next = s.applied
	}
	select {
	case next <- m.id:
	default:
	}
}

func (s subscriber) acknowledge(ctx context.Context) {
	for {
		select {
		case <-ctx.Done():
			return
		case id := <-s.applied:
			ids := map[uint64]bool{id: true}
			for range len(s.applied) {
				ids[<-s.applied] = true
			}
			var acks []kv.Item
			for id := range ids {
				acks = append(acks, kv.Item{Key: s.names.Ack(id, s.id), Value: []byte{tiersVersion}, TTL: notice.TrustFor})
			}
			_ = s.backend.set(ctx, acks)
		}
	}
}

// renewTrust is steps 1 to 3.
func (s subscriber) renewTrust(ctx context.Context) error {
	start := time.Now()
	if err := s.changeTiers(ctx, func(list tiers) { list[s.id] = unique() }); !tookEffect(err) {
		return cmp.Or(context.Cause(ctx), err)
	}
	if err := s.echo(ctx, max(notice.TrustFor, s.backend.timeout)); err != nil {
		return err
	}
	s.Trust(start.Add(notice.TrustFor))
	return nil
}

// echo publishes a heartbeat, and waits for it to come back.
func (s subscriber) echo(ctx context.Context, patience time.Duration) error {
	beat := message{sender: s.id, id: unique()}
	if err := s.publish(ctx, beat); err != nil {
		return cmp.Or(context.Cause(ctx), err)
	}
	for timeout := time.After(patience); ; {
		select {
		case id := <-s.echoes:
			if id == beat.id {
				return nil
			}
		case <-timeout:
			return errSilent
		case <-ctx.Done():
			return context.Cause(ctx)
		}
	}
}

// leave spares changes the wait for a store that no longer listens.
func (s subscriber) leave(ctx context.Context) {
	s.Distrust()
	cleanUp(ctx, func(ctx context.Context) { _ = s.changeTiers(ctx, func(list tiers) { delete(list, s.id) }) })
}
