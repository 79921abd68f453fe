package purge

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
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
)

// subscriber is the transport of a pub/sub subscription. One goroutine keeps the
// connection and fills the inbox. The handler's empties it, so that slow handling
// never stalls Redis.
type subscriber struct {
	source *PubSub
	topics listen.Topics
	ready  chan struct{} // signalled when inbox or missed has something
	gap    *gap          // until it is handled

	mu      sync.Mutex
	inbox   []delivery
	bytes   int
	missed  *missed
	through position // every earlier message is in the inbox, or counted as missed
	foreign bool     // an event has come from a publisher that keeps no change log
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
	start := s.now(ctx)
	s.advance(start)
	session, err := listen.Open(ctx, p.runner, s.topics, s.put)
	if len(options.Types) == 0 && errors.Is(err, tagevict.ErrUnsupported) {
		return nil, fmt.Errorf("purge: subscribe: without PSUBSCRIBE, name the entity types to subscribe to: %w", err)
	}
	if err != nil {
		return nil, fmt.Errorf("purge: subscribe: %w", err)
	}
	options.Types = nil // the channels select them
	h, ctx := newHandler(ctx, s, options, p.logger, p.meters)
	h.workers.Go(func() { s.stayConnected(ctx, session, start, &h.connection) })
	h.workers.Go(func() { backoff.Loop(ctx, reconnect, func(func()) error { return h.round(ctx) }, nil) })
	return h.Subscription, nil
}

// now returns the zero position if the change log cannot be read. Events can be
// received all the same.
func (s *subscriber) now(ctx context.Context) position {
	log, _ := s.source.readChangeLog(ctx, "from", "+inf")
	return log.position
}

// stayConnected runs the first session, and then one after another until ctx ends.
func (s *subscriber) stayConnected(ctx context.Context, first *listen.Session, start position, connection *health) {
	connection.set(ctx, s.listen(ctx, first, start))
	backoff.Loop(ctx, reconnect, func(connected func()) error {
		start := s.now(ctx)
		session, err := listen.Open(ctx, s.source.runner, s.topics, s.put)
		if connection.set(ctx, err); err == nil {
			connected()
			s.askForCatchUp("the subscription was interrupted", start)
			err = s.listen(ctx, session, start)
			connection.set(ctx, err)
		} else if start != (position{}) { // poll meanwhile
			s.askForCatchUp("", start)
		}
		return err
	}, nil)
}

// listen keeps a session, which began after start, until it fails.
func (s *subscriber) listen(ctx context.Context, session *listen.Session, start position) error {
	defer session.Close()
	for {
		// A beat takes long enough for an event published before now to have
		// crossed a Cluster.
		now := s.now(ctx)
		if err := session.Beat(ctx); err != nil {
			return err
		}
		// A subscription does not follow Sentinel: it stays on the old primary, and hears
		// nothing, for as long as that one answers.
		if now.runID != "" && now.runID != start.runID && s.source.runner.Client().Mode() == rueidis.ClientModeSentinel {
			return fmt.Errorf("%w: Sentinel has moved the client to another server", tagevict.ErrUnavailable)
		}
		s.advance(now)
	}
}

func (s *subscriber) askForCatchUp(cause string, through position) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.noteMissed(cause)
	s.through = cmp.Or(through, s.through)
}

// noteMissed keeps the first position and cause. The caller holds mu.
func (s *subscriber) noteMissed(cause string) {
	s.missed = cmp.Or(s.missed, &missed{since: s.through})
	s.missed.cause = cmp.Or(s.missed.cause, cause)
	signal(s.ready)
}

func (s *subscriber) advance(through position) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.through = cmp.Or(through, s.through)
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
	s.inbox, s.bytes = append(s.inbox, delivery{id: text, text: text}), s.bytes+len(text)+messageCost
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
	log, err := s.source.readChangeLog(ctx, "from", strconv.FormatInt(m.since.time, 10))
	changes := log.changes(m.since.time)
	for _, event := range changes.Events {
		if len(s.topics.Channels) == 0 || slices.Contains(s.topics.Channels, keyname.EventChannel(event.Type)) {
			text, _ := event.MarshalJSON() // eventOf has checked it
			found = append(found, delivery{id: string(text), text: string(text)})
		}
	}
	cause := cmp.Or(m.cause, "the subscription is down")
	switch {
	case err != nil:
		cause += ", and the change log cannot be read: " + err.Error()
	case !changes.Complete:
		cause += ", and the change log does not reach back that far"
	case log.runID != m.since.runID:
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
