package purge

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/redis/rueidis"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/backoff"
	"github.com/tagevict/tagevict/internal/limits"
	"github.com/tagevict/tagevict/internal/redis/keyname"
	"github.com/tagevict/tagevict/internal/redis/listen"
)

// subscriber is a pub/sub subscription. One goroutine keeps the connection and
// fills the inbox; another empties it, so that slow handling never stalls Redis.
type subscriber struct {
	*Subscription
	source  *PubSub
	topics  listen.Topics
	inbox   *inbox
	handler handler
	servers string // what sentinelChoice said before the latest session or poll
}

const failedOver = "Sentinel has moved the client to another server"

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
	s := &subscriber{source: p, inbox: newInbox()}
	for _, entityType := range options.Types {
		s.topics.Channels = append(s.topics.Channels, keyname.EventChannel(entityType))
	}
	if len(options.Types) == 0 {
		s.topics.Patterns = []string{keyname.EventChannels}
	}
	s.servers = s.sentinelChoice()
	s.inbox.advance(s.now(ctx))
	session, err := listen.Open(ctx, p.runner, s.topics, s.inbox.put)
	if len(options.Types) == 0 && errors.Is(err, tagevict.ErrUnsupported) {
		return nil, fmt.Errorf("purge: subscribe: without PSUBSCRIBE, name the entity types to subscribe to: %w", err)
	}
	if err != nil {
		return nil, fmt.Errorf("purge: subscribe: %w", err)
	}
	s.Subscription, ctx = newSubscription(ctx, p.logger)
	s.handler = handler{options: options, logger: p.logger, meters: p.meters, health: &s.handling}
	s.workers.Go(func() { s.stayConnected(ctx, session) })
	s.workers.Go(func() { s.work(ctx) })
	return s.Subscription, nil
}

// now returns the server's time, or zero if the change log cannot be read. Events
// can be received all the same.
func (s *subscriber) now(ctx context.Context) time.Time {
	log, err := s.source.readChangeLog(ctx, "scores")
	if err != nil {
		return time.Time{}
	}
	return time.UnixMicro(log.now)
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

func (s *subscriber) stayConnected(ctx context.Context, session *listen.Session) {
	for session != nil {
		var err error
		for err == nil {
			// A beat takes long enough for an event published before now to
			// have crossed a Cluster.
			now := s.now(ctx)
			if err = session.Beat(ctx); err == nil && s.sentinelChoice() != s.servers {
				err = fmt.Errorf("%w: %s", tagevict.ErrUnavailable, failedOver)
			}
			if err == nil {
				s.inbox.advance(now)
			}
		}
		s.connection.set(ctx, err)
		session.Close()
		session = s.reconnect(ctx)
	}
}

// reconnect returns nil only if ctx ends.
func (s *subscriber) reconnect(ctx context.Context) *listen.Session {
	for failed := failures(0); backoff.Sleep(ctx, min(failed.pause(), time.Second)); failed++ {
		servers := s.sentinelChoice()
		session, err := listen.Open(ctx, s.source.runner, s.topics, s.inbox.put)
		s.connection.set(ctx, err)
		if err == nil {
			s.askForCatchUp("the subscription was interrupted", servers)
			return session
		}
		if now := s.now(ctx); !now.IsZero() {
			s.askForCatchUp("", servers)
			s.inbox.advance(now)
		}
	}
	return nil
}

// askForCatchUp gives a failover as the cause if servers are not those of before.
func (s *subscriber) askForCatchUp(cause, servers string) {
	failover := servers != s.servers
	if failover {
		s.servers, cause = servers, failedOver
	}
	s.inbox.noteMissed(cause, failover)
}

func (s *subscriber) work(ctx context.Context) {
	var batch []delivery
	var texts []string
	retry := time.NewTimer(0)
	defer retry.Stop()
	for ctx.Err() == nil {
		var missed *missed
		began := time.Now()
		batch = batch[:0]
		if !s.handler.full() {
			texts, missed = s.inbox.take(texts)
			for _, text := range texts {
				batch = s.handler.appendDecoded(ctx, batch, "", text)
			}
		}
		s.handler.handle(ctx, batch)
		if missed != nil {
			s.catchUp(ctx, *missed)
		}
		if len(batch) > 0 && len(batch) < handleBatch {
			backoff.Sleep(ctx, readInterval-time.Since(began))
		}
		ready, due := s.inbox.ready, (<-chan time.Time)(nil)
		if s.handler.full() {
			ready = nil
		}
		if len(s.handler.held) > 0 {
			retry.Reset(s.handler.untilRetry(retryPolicy.Max))
			due = retry.C
		}
		select {
		case <-ctx.Done():
		case <-ready:
		case <-due:
		}
	}
}

func (s *subscriber) catchUp(ctx context.Context, m missed) {
	changes, err := s.source.Changes(ctx, m.since)
	if ctx.Err() != nil {
		return
	}
	var batch []delivery
	for _, event := range slices.DeleteFunc(changes.Events, func(e Event) bool { return !s.handler.wants(e) }) {
		batch = append(batch, delivery{event: event, text: event.defaultTag()})
	}
	s.handler.handle(ctx, batch)
	if m.cause == "" && changes.Complete {
		return
	}
	gap := Gap{Cause: m.cause, CaughtUp: changes.Complete && !m.failover}
	if m.cause == "" {
		gap.Cause = "the subscription is down"
	}
	if err != nil {
		gap.Cause += ", and the change log cannot be read: " + err.Error()
	} else if !changes.Complete {
		gap.Cause += ", and the change log does not reach back that far"
	}
	s.handler.gap(ctx, gap, nil)
}
