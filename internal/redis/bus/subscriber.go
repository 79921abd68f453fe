package bus

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/redis/rueidis"

	"github.com/tagevict/tagevict/internal/notice"
	"github.com/tagevict/tagevict/internal/redis/listen"
	"github.com/tagevict/tagevict/internal/redis/runner"
	"github.com/tagevict/tagevict/internal/store"
	"github.com/tagevict/tagevict/internal/tasks"
)

var renewScript = runner.Load("bus/renew.lua")

var (
	errLost      = errors.New("notices were lost")
	errResharded = errors.New("the shards have changed")
)

// subscriber is the tiers' side of a bus, for the life of one subscription.
type subscriber struct {
	*Bus
	shards *layout
	conn   *listen.Session
	links  *chain

	lease   lease  // the latest that was asked for
	applied []head // for each shard, the notice up to which all have been applied

	reminded chan struct{}

	outboxMu sync.Mutex
	outbox   map[string][]byte // the confirmation to send to each sender, by its ID
	queued   chan struct{}
}

// session implements notice.Session.
func (b *Bus) session(ctx context.Context, ready func()) (worked bool, err error) {
	if b.config.ReadOnly {
		b.config.Logger.WarnContext(ctx, "tagevict: memory tier is off, since a read-only store cannot make purges wait for it", "channel", b.config.Channel)
	}
	s := &subscriber{
		Bus: b, shards: b.currentLayout(), links: newChain(),
		reminded: make(chan struct{}, 1), outbox: map[string][]byte{}, queued: make(chan struct{}, 1),
	}
	for ; b.config.ReadOnly || len(s.shards.prefixes) == 0; s.shards = b.currentLayout() {
		ready()
		select {
		case <-s.shards.replaced:
		case <-ctx.Done():
			return false, ctx.Err()
		}
	}
	if s.conn, err = listen.Open(ctx, b.config.Runner, listen.Topics{Channels: []string{b.config.Channel}}, s.receive); err != nil {
		return false, fmt.Errorf("subscribe: %w", err)
	}
	confirmer := tasks.New()
	confirmer.Go(func() { s.keepConfirming(confirmer.Context()) })
	defer func() {
		b.Distrust()
		b.release(context.WithoutCancel(ctx), s.shards.prefixes, []lease{s.lease})
		confirmer.Close()
		s.conn.Close()
	}()

	for ; err == nil; err = s.rest(ctx) {
		if err := s.renew(ctx); err != nil {
			return worked, err
		}
		worked = true
		ready()
	}
	return true, err
}

// rest waits until a renewal is due. Idle tiers let their lease run out, but keep their
// copies and go on confirming: the next renewal shows whether they have missed anything.
func (s *subscriber) rest(ctx context.Context) error {
	for {
		reminded, err := s.wait(ctx, s.reminded, time.After(notice.Heartbeat))
		if err != nil || reminded || !s.Idle() {
			return err
		}
		s.links.follow(s.applied)
		s.links.age()
	}
}

// wait reports whether an event comes before a timeout, or why the session must end.
func (s *subscriber) wait(ctx context.Context, event <-chan struct{}, timeout <-chan time.Time) (bool, error) {
	select {
	case <-event:
		return true, nil
	case <-timeout:
		return false, nil
	case <-s.shards.replaced:
		return false, errResharded
	case err := <-s.conn.Broken():
		return false, errors.Join(errLost, err)
	case <-ctx.Done():
		return false, ctx.Err()
	}
}

// renew extends the lease, once the tiers have had every notice from before.
func (s *subscriber) renew(ctx context.Context) error {
	s.links.age()
	s.mu.Lock()
	s.renewals++
	s.lease = lease{*s.sender.Load(), s.renewals}
	failed := s.failed
	s.failed = store.Notice{}
	s.mu.Unlock()

	asked := time.Now()
	heads, unbroken, err := s.register(ctx)
	if err != nil {
		return fmt.Errorf("renew the lease: %w", err)
	}
	if s.applied == nil {
		s.NotifyRemote(store.Notice{All: true})
		s.applied = heads
	} else if !unbroken {
		s.Lost(ctx) // without the lease, scripts may have published nothing
		s.applied = heads
	}
	for late := time.After(notice.TrustFor - notice.Heartbeat); !s.links.advance(s.applied, heads); {
		if grown, err := s.wait(ctx, s.links.grown, late); !grown {
			return cmp.Or(err, errLost)
		}
	}
	if failed.All || len(failed.Keys)+len(failed.Tags) > 0 {
		s.NotifyRemote(failed)
	}

	s.mu.Lock()
	defer s.mu.Unlock()
	if s.layout != s.shards {
		return errResharded
	}
	s.Trust(asked.Add(notice.TrustFor))
	return nil
}

// register puts the lease on each shard. It returns their heads, and whether all of
// them still had the previous one.
func (s *subscriber) register(ctx context.Context) (heads []head, unbroken bool, err error) {
	unbroken = true
	// Were it cancelled, it might arrive after the release that follows.
	for _, reply := range s.config.Runner.DoAll(context.WithoutCancel(ctx), onShards(renewScript, s.shards.prefixes, s.lease)) {
		if reply.Err != nil {
			return nil, false, reply.Err
		}
		parts, _ := reply.Message.ToArray()
		if len(parts) != 2 {
			return nil, false, notice.ErrUnreadable
		}
		latest, _ := parts[0].ToString()
		before, _ := parts[1].AsInt64()
		heads, unbroken = append(heads, headOf(latest)), unbroken && before == s.lease.renewal-1
	}
	return heads, unbroken, nil
}

// receive applies a notice before it links or confirms it.
func (s *subscriber) receive(_, text string) {
	if text == reminder {
		signal(s.reminded)
		return
	}
	m, err := Decode(text)
	if err != nil {
		s.Lost(context.Background())
		return
	}
	if m.sender != *s.sender.Load() {
		s.NotifyRemote(m.Notice)
	}
	if m.head == m.previous {
		return // it was published for tagctl watch, and no one waits
	}
	s.links.link(m.previous, m.head)
	if sender := m.sender[:idSize]; sender != s.id {
		s.queueConfirmation(sender, m.head)
	}
}

func (s *subscriber) queueConfirmation(sender string, applied head) {
	s.outboxMu.Lock()
	defer s.outboxMu.Unlock()
	message := s.outbox[sender]
	if message == nil {
		message = []byte(version + s.id)
	}
	s.outbox[sender] = append(message, applied[:]...)
	signal(s.queued)
}

// keepConfirming sends each sender one message for all the notices that have come
// during the last round trip. One that fails only makes its sender wait longer.
func (s *subscriber) keepConfirming(ctx context.Context) {
	for {
		select {
		case <-s.queued:
		case <-ctx.Done():
			return
		}
		s.outboxMu.Lock()
		calls := make([]runner.Call, 0, len(s.outbox))
		for sender, message := range s.outbox {
			calls = append(calls, publish(confirmations(s.config.Channel, sender), rueidis.BinaryString(message)))
		}
		clear(s.outbox)
		s.outboxMu.Unlock()
		s.config.Runner.DoAll(context.Background(), calls) // one that can be cancelled costs a timer and two more wake-ups
	}
}

func publish(channel, message string) runner.Call {
	return runner.Call{Command: "PUBLISH", Args: []string{channel, message}, Repeatable: true}
}
