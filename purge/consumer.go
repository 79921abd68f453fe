package purge

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"slices"
	"strconv"
	"sync/atomic"
	"time"

	"go.opentelemetry.io/otel/attribute"

	"github.com/tagevict/tagevict/internal/backoff"
	"github.com/tagevict/tagevict/internal/limits"
	"github.com/tagevict/tagevict/internal/redis/listen"
	"github.com/tagevict/tagevict/internal/redis/runner"
)

const (
	defaultClaimAfter = 30 * time.Second
	maxGroupName      = 256

	// The stream of entries that were set aside is for people to look into.
	asideLength = "1000"
	asideBytes  = 4096
)

// The values of consume.lua's arguments and reply.
const (
	takeNew  = "new"
	takeOwn  = "own"
	takeIdle = "idle"
	startID  = "0-0"
	noEvent  = "-"
	newGroup = "the group did not exist"
)

var consumeScript = runner.Load("events/consume.lua")

// consumer is the transport of a stream subscription.
type consumer struct {
	stream  *Stream
	options SubscribeOptions
	logger  *slog.Logger

	// What the last step said.
	gapToken string
	last     string // the ID of the last entry that the group was given
	lag      atomic.Int64

	// What the next step is to say and do.
	acks         []string
	handledGap   string
	mode, cursor string
	claimAt      time.Time

	sawNewest bool // the last step took new entries
}

// Subscribe joins a consumer group and returns once the group exists. ctx bounds
// only that. A new group starts with a gap, since it may be one that Redis has lost,
// and then with the oldest event that the stream still has. An event is acknowledged
// only after it has been handled. The caller must Close the Subscription.
func (s *Stream) Subscribe(ctx context.Context, options SubscribeOptions) (*Subscription, error) {
	c, err := s.newConsumer(options)
	if err == nil {
		_, _, err = c.step(ctx, 0)
	}
	if err != nil {
		return nil, fmt.Errorf("purge: subscribe: %w", err)
	}
	h, ctx := newHandler(WithWait(ctx), c, c.options, c.logger, s.meters) // an acknowledged event is gone
	stopGauge := s.meters.Gauge("tagevict.stream.lag", "Events that a consumer group has not been given yet.",
		c.lag.Load, attribute.String("group", options.Group))
	h.workers.Go(func() {
		defer stopGauge()
		backoff.Loop(ctx, reconnect, func(func()) error {
			err := h.round(ctx)
			h.connection.set(ctx, err)
			return err
		}, nil)
		// Report the last of the work, which would otherwise be repeated.
		if h.connection.get() == nil && (len(c.acks) > 0 || c.handledGap != "") {
			_, _, _ = c.step(context.WithoutCancel(ctx), 0)
		}
	})
	return h.Subscription, nil
}

func (s *Stream) newConsumer(options SubscribeOptions) (*consumer, error) {
	if options.Consumer == "" {
		host, _ := os.Hostname()
		options.Consumer = cmp.Or(host, rand.Text())
	}
	options.Types = slices.Clone(options.Types)
	options.ClaimAfter = cmp.Or(options.ClaimAfter, defaultClaimAfter)
	err := errors.Join(options.check(),
		limits.Length("group", options.Group, maxGroupName), limits.Length("consumer", options.Consumer, maxGroupName))
	if err == nil && options.OnGap == nil && !canClear(options.Target) {
		err = invalid("a stream subscription needs OnGap, or a Target that can be cleared")
	}
	return &consumer{stream: s, options: options, logger: s.logger.With("group", options.Group), mode: takeOwn, cursor: startID}, err
}

func (c *consumer) next(ctx context.Context, room bool) ([]delivery, *gap, error) {
	if now := time.Now(); c.mode == takeNew && now.After(c.claimAt) {
		c.mode, c.claimAt = takeIdle, now.Add(c.options.ClaimAfter/2)
	}
	c.sawNewest = c.mode == takeNew
	ctx = context.WithoutCancel(ctx) // a cancelled step might yet take events, for a consumer that has gone
	if !room {
		return c.step(ctx, 0)
	}
	return c.step(ctx, handleBatch)
}

func (c *consumer) wait(ctx context.Context, patience time.Duration) error {
	if !c.sawNewest || len(c.acks) > 0 {
		return nil
	}
	_, err := listen.Stream(ctx, c.stream.runner, c.stream.names.Events(), c.last, 1, min(patience, time.Until(c.claimAt)))
	return err
}

func (c *consumer) gapHandled() { c.handledGap = c.gapToken }

// step acknowledges what is finished, and takes up to count entries.
func (c *consumer) step(ctx context.Context, count int) ([]delivery, *gap, error) {
	first := c.last == "" && !c.options.GapIfNew
	call := c.stream.guard.Call(consumeScript, c.stream.keys,
		c.options.Group, c.options.Consumer, rand.Text(), runner.Flag(first), c.handledGap,
		c.mode, strconv.Itoa(count), c.cursor, strconv.FormatInt(limits.Millis(c.options.ClaimAfter), 10), strconv.Itoa(maxEventBytes))
	call.Args, call.Repeatable = append(call.Args, c.acks...), count == 0
	reply := c.stream.guard.Do(ctx, c.stream.runner.Replicate(0), []runner.Call{call})[0]
	if reply.Err != nil {
		// The reply may have been lost, with entries that are now ours.
		c.mode, c.cursor = takeOwn, startID
		return nil, nil, reply.Err
	}
	state, _ := reply.Values[0].AsStrMap()
	lag, _ := reply.Values[1].AsInt64()
	entries, _ := reply.Values[2].AsStrSlice()
	c.gapToken, c.last, c.cursor = state["gap"], state["last"], state["cursor"]
	c.acks, c.handledGap = c.acks[:0], ""
	c.lag.Store(lag)
	switch {
	case c.gapToken != "":
		return nil, &gap{Gap{Cause: state["cause"], NewGroup: state["cause"] == newGroup}, true}, nil
	case state["cut"] == "1":
		c.mode = takeOwn
	case count > 0 && c.cursor == startID:
		c.mode = takeNew
	}
	events := make([]delivery, 0, len(entries)/2)
	for pair := range slices.Chunk(entries, 2) {
		if id, text := pair[0], pair[1]; text == noEvent {
			c.acks = append(c.acks, id)
		} else {
			events = append(events, delivery{id: id, text: text})
		}
	}
	return events, nil, nil
}

// ack acknowledges an event with the next step. One that is set aside has been
// logged, so it is acknowledged even if its copy cannot be kept.
func (c *consumer) ack(ctx context.Context, d delivery, refusal error) {
	c.acks = append(c.acks, d.id)
	if refusal == nil {
		return
	}
	if d.text == "" {
		refusal = invalid("entry %s has no field %q", d.id, listen.EventField)
	}
	_, err := c.stream.runner.Do(ctx, runner.Call{Script: appendScript, Keys: []string{c.stream.names.SetAside()}, Args: []string{
		asideLength, "8", "id", d.id, "group", c.options.Group, "error", refusal.Error(), listen.EventField, d.text[:min(len(d.text), asideBytes)],
	}})
	if err != nil {
		c.logger.WarnContext(ctx, "tagevict: cannot keep a copy of an event that was set aside", "id", d.id, "error", err)
	}
}
