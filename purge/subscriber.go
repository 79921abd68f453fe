package purge

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/redis/rueidis"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/backoff"
	"github.com/tagevict/tagevict/internal/limits"
	"github.com/tagevict/tagevict/internal/redis/keyname"
	"github.com/tagevict/tagevict/internal/redis/listen"
)

const (
	inboxBytes  = 16 << 20
	messageCost = 64 // what a message takes beside its text

	// ownPrefix starts every event that this package publishes.
	ownPrefix = `{"Version":1,`

	failedOver = "Sentinel has moved the client to another server"
)

// subscriber is the transport of a pub/sub subscription. One goroutine keeps the
// connection and fills the inbox. The handler's empties it, so that slow handling
// never stalls Redis.
type subscriber struct {
	source  *PubSub
	topics  listen.Topics
	servers string        // what sentinelChoice said before the latest session or poll
	ready   chan struct{} // signalled when inbox or missed has something
	gap     *gap          // until it is handled

	mu      sync.Mutex
	inbox   []delivery
	bytes   int
	missed  *missed
	through position // every earlier message is in the inbox, or counted as missed
	foreign bool     // an event has come from a publisher that keeps no change log
}

// position is a time of the change log, and the run of the server that gave it.
type position struct {
	time  time.Time
	runID string
}

// missed says that messages from since on may not have arrived.
type missed struct {
	since position
	cause string // empty for a routine poll
}

// Subscribe returns once the subscription is live. ctx bounds only that.
//
// After a break the subscription reconnects, reads what it missed from the
// change log, and calls OnGap. It polls the change log for as long as that
// can be read and subscribing fails. The caller must Close the Subscription.
func (p *PubSub) Subscribe(ctx context.Context, options SubscribeOptions) (*Subscription, error) {
	if err := options.check(); err != nil {
		return nil, fmt.Errorf("purge: subscribe: %w", err)
	}
	options.Types = limits.Distinct(options.Types)
	s := &subscriber{source: p, ready: make(chan struct{}, 1)}
	for _, entityType := range options.Types {
		s.topics.Channels = append(s.topics.Channels, keyname.EventChannel(entityType))
	}
	if len(options.Types) == 0 {
		s.topics.Patterns = []string{keyname.EventChannels}
	}
	s.servers = s.sentinelChoice()
	s.advance(s.now(ctx))
	session, err := listen.Open(ctx, p.runner, s.topics, s.put)
	if len(options.Types) == 0 && errors.Is(err, tagevict.ErrUnsupported) {
		return nil, fmt.Errorf("purge: subscribe: without PSUBSCRIBE, name the entity types to subscribe to: %w", err)
	}
	if err != nil {
		return nil, fmt.Errorf("purge: subscribe: %w", err)
	}
	options.Types = nil // the channels select them
	h, ctx := newHandler(ctx, s, options, p.logger, p.meters)
	h.workers.Go(func() { s.stayConnected(ctx, session, &h.connection) })
	h.workers.Go(func() { backoff.Loop(ctx, reconnect, func(func()) error { return h.round(ctx) }, nil) })
	return h.Subscription, nil
}

// now returns the zero position if the change log cannot be read. Events can be
// received all the same.
func (s *subscriber) now(ctx context.Context) position {
	log, err := s.source.readChangeLog(ctx, "scores")
	if err != nil {
		return position{}
	}
	return position{time.UnixMicro(log.now), log.runID}
}

// sentinelChoice names the servers that Sentinel has led the client to, if it
// has one. A subscription does not follow: it stays on the old primary, and
// hears nothing, for as long as that one answers.
func (s *subscriber) sentinelChoice() string {
	client := s.source.runner.Client()
	if client.Mode() != rueidis.ClientModeSentinel {
		return ""
	}
	return strings.Join(slices.Sorted(maps.Keys(client.Nodes())), " ")
}

// stayConnected runs the first session, and then one after another until ctx ends.
func (s *subscriber) stayConnected(ctx context.Context, first *listen.Session, connection *health) {
	connection.set(ctx, s.listen(ctx, first))
	backoff.Loop(ctx, reconnect, func(connected func()) error {
		servers := s.sentinelChoice()
		session, err := listen.Open(ctx, s.source.runner, s.topics, s.put)
		if connection.set(ctx, err); err == nil {
			connected()
			s.askForCatchUp("the subscription was interrupted", servers)
			err = s.listen(ctx, session)
			connection.set(ctx, err)
		} else if now := s.now(ctx); !now.time.IsZero() { // poll meanwhile
			s.askForCatchUp("", servers)
			s.advance(now)
		}
		return err
	}, nil)
}

// listen keeps a session until it fails.
func (s *subscriber) listen(ctx context.Context, session *listen.Session) error {
	defer session.Close()
	for {
		// A beat takes long enough for an event published before now to have
		// crossed a Cluster.
		now := s.now(ctx)
		if err := session.Beat(ctx); err != nil {
			return err
		}
		if s.sentinelChoice() != s.servers {
			return fmt.Errorf("%w: %s", tagevict.ErrUnavailable, failedOver)
		}
		s.advance(now)
	}
}

// askForCatchUp gives a failover as the cause if servers are not those of before.
func (s *subscriber) askForCatchUp(cause, servers string) {
	if servers != s.servers {
		s.servers, cause = servers, failedOver
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.noteMissed(cause)
}

// noteMissed keeps the first cause, unless this one is a failover. The caller holds mu.
func (s *subscriber) noteMissed(cause string) {
	if s.missed == nil {
		s.missed = &missed{since: s.through}
	}
	if s.missed.cause == "" || cause == failedOver {
		s.missed.cause = cause
	}
	signal(s.ready)
}

func (s *subscriber) advance(through position) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if !through.time.IsZero() {
		s.through = through
	}
}

func (s *subscriber) put(_, text string) {
	if len(text) > maxEventBytes {
		text = oversized
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.foreign = s.foreign || !strings.HasPrefix(text, ownPrefix)
	if s.bytes >= inboxBytes {
		s.noteMissed("events came faster than they were handled")
		return
	}
	s.inbox, s.bytes = append(s.inbox, delivery{text: text}), s.bytes+len(text)+messageCost
	signal(s.ready)
}

func (s *subscriber) next(ctx context.Context, room bool) ([]delivery, *gap, error) {
	if !room {
		return nil, s.gap, nil
	}
	s.mu.Lock()
	events, missed, foreign := s.inbox, s.missed, s.foreign
	s.inbox, s.bytes, s.missed = make([]delivery, 0, min(len(events), handleBatch)), 0, nil
	s.mu.Unlock()
	if missed != nil {
		var found []delivery
		found, s.gap = s.catchUp(ctx, *missed, foreign)
		events = append(events, found...)
	}
	return events, s.gap, nil
}

// catchUp returns what the change log has of the missed events, and a gap unless it
// was a routine poll that found them all.
func (s *subscriber) catchUp(ctx context.Context, m missed, foreign bool) (found []delivery, _ *gap) {
	changes, err := s.source.Changes(ctx, m.since.time)
	for _, event := range changes.Events {
		if len(s.topics.Channels) == 0 || slices.Contains(s.topics.Channels, keyname.EventChannel(event.Type)) {
			text, _ := event.encode() // Changes has checked it
			found = append(found, delivery{text: text})
		}
	}
	cause := cmp.Or(m.cause, "the subscription is down")
	switch {
	case err != nil:
		cause += ", and the change log cannot be read: " + err.Error()
	case !changes.Complete:
		cause += ", and the change log does not reach back that far"
	case m.cause == failedOver: // the log may lack the old primary's last writes
	case s.now(ctx).runID != m.since.runID:
		cause += ", and the server has restarted or failed over"
	case m.cause == "":
		return found, nil
	default:
		return found, &gap{Gap{Cause: cause, CaughtUp: true}, foreign}
	}
	return found, &gap{Gap{Cause: cause}, true}
}

func (s *subscriber) wait(ctx context.Context, patience time.Duration) error {
	select {
	case <-s.ready:
	case <-time.After(patience):
	case <-ctx.Done():
	}
	return nil
}

func (s *subscriber) ack(context.Context, delivery, error) {}

func (s *subscriber) gapHandled() { s.gap = nil }
