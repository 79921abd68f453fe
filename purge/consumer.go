package purge

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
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

	// gapCheckInterval is the longest that a quiet stream goes unchecked for a gap.
	gapCheckInterval = time.Second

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
)

var consumeScript = runner.Load("events/consume.lua")

// consumer is a stream subscription. One goroutine runs it.
type consumer struct {
	*Subscription
	stream  *Stream
	options SubscribeOptions
	handler handler

	token string // with steps, makes a token that nobody has used
	steps int

	// What the last step said.
	epoch    string
	revision int
	lag      atomic.Int64

	// What the next step is to say and do.
	acks         []string
	handledGap   string
	mode, cursor string
	claimAt      time.Time
}

// step is the reply of consume.lua.
type step struct {
	gap, cause, last string
	events           []string // IDs and events in turn
}

// Subscribe joins a consumer group and returns once the group exists. ctx bounds
// only that. A new group starts with the oldest event that the stream still has.
// An event is acknowledged only after it has been handled. The caller must Close
// the Subscription.
func (s *Stream) Subscribe(ctx context.Context, options SubscribeOptions) (*Subscription, error) {
	c, err := s.newConsumer(options)
	if err == nil {
		_, err = c.step(ctx, 0)
	}
	if err != nil {
		return nil, fmt.Errorf("purge: subscribe: %w", err)
	}
	logger := s.logger.With("group", options.Group)
	c.Subscription, ctx = newSubscription(WithWait(ctx), logger) // an acknowledged event is gone
	c.handler = handler{options: c.options, logger: logger, meters: s.meters, health: &c.handling, done: c.done}
	stopGauge := s.meters.Gauge("tagevict.stream.lag", "Events that a consumer group has not been given yet.",
		c.lag.Load, attribute.String("group", options.Group))
	c.workers.Go(func() {
		defer stopGauge()
		// A step that is cancelled may still run, and take events for a
		// consumer that has gone. So steps get a moment longer than callbacks.
		steps, cancel := withGrace(ctx, max(gapCheckInterval, s.runner.Timeout()/5))
		defer cancel()
		c.run(ctx, steps)
		c.leave(steps)
	})
	return c.Subscription, nil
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
	c := &consumer{stream: s, options: options, token: rand.Text(), mode: takeOwn, cursor: startID}
	if options.GapIfNew {
		c.epoch = "?"
	}
	return c, err
}

// withGrace returns a context that is cancelled d after ctx is.
func withGrace(ctx context.Context, d time.Duration) (context.Context, context.CancelFunc) {
	longer, cancel := context.WithCancel(context.WithoutCancel(ctx))
	stop := context.AfterFunc(ctx, func() { time.AfterFunc(d, cancel) })
	return longer, func() { stop(); cancel() }
}

func (c *consumer) run(ctx, steps context.Context) {
	for failed := failures(0); ctx.Err() == nil; {
		err := c.round(ctx, steps)
		if c.connection.set(ctx, err); err == nil {
			failed = 0
			continue
		}
		failed++
		backoff.Sleep(ctx, min(failed.pause(), gapCheckInterval))
	}
}

// round takes one step, acts on it, and waits until another is worth taking.
func (c *consumer) round(ctx, steps context.Context) error {
	began := time.Now()
	if c.mode == takeNew && began.After(c.claimAt) {
		c.mode, c.claimAt = takeIdle, began.Add(c.options.ClaimAfter/2)
	}
	mode, count := c.mode, handleBatch
	if c.handler.full() {
		count = 0
	}
	step, err := c.step(steps, count)
	if err != nil || ctx.Err() != nil {
		return err
	}
	if step.gap != "" {
		// A step between attempts keeps the lag metric true.
		if c.handler.gap(ctx, Gap{Cause: step.cause}, func() { _, _ = c.step(steps, 0) }) {
			c.handledGap = step.gap
		}
		return nil
	}
	c.handler.handle(ctx, c.deliveries(ctx, step.events))

	switch taken := len(step.events) / 2; {
	case taken >= handleBatch:
	case taken > 0 || len(c.acks) > 0:
		backoff.Sleep(ctx, readInterval-time.Since(began))
	case count == 0:
		backoff.Sleep(ctx, c.handler.untilRetry(gapCheckInterval))
	case mode == takeNew:
		patience := c.handler.untilRetry(min(gapCheckInterval, time.Until(c.claimAt)))
		_, err = listen.Stream(ctx, c.stream.runner, c.stream.keys[1], step.last, 1, patience)
	}
	return err
}

// step acknowledges what is finished, and takes up to count entries.
func (c *consumer) step(ctx context.Context, count int) (step, error) {
	c.steps++
	args := append([]string{
		c.options.Group, c.options.Consumer, c.token + strconv.Itoa(c.steps), c.epoch, strconv.Itoa(c.revision), c.handledGap,
		c.mode, strconv.Itoa(count), c.cursor, strconv.FormatInt(limits.Millis(c.options.ClaimAfter), 10), strconv.Itoa(maxEventBytes),
	}, c.acks...)
	reply, err := c.stream.runner.Do(ctx, runner.Call{Script: consumeScript, Keys: c.stream.keys, Args: args, Repeatable: count == 0})
	if err != nil {
		// The reply may have been lost, with entries that are now ours.
		c.mode, c.cursor = takeOwn, startID
		return step{}, err
	}
	r := readFields(reply)
	epoch, revision := r.text(), r.number()
	s := step{gap: r.text(), cause: r.text(), last: r.text()}
	lag, cursor, cut := r.number(), r.text(), r.number() == 1
	if s.events = r.texts(); r.err != nil {
		return step{}, r.err
	}
	c.epoch, c.revision, c.cursor, c.acks, c.handledGap = epoch, revision, cursor, c.acks[:0], ""
	c.lag.Store(int64(lag))
	if cut {
		c.mode = takeOwn
	} else if count > 0 && s.gap == "" && cursor == startID {
		c.mode = takeNew
	}
	return s, nil
}

// deliveries decodes entries, and passes over those that are held for a retry already.
func (c *consumer) deliveries(ctx context.Context, events []string) []delivery {
	if len(events) == 0 {
		return nil
	}
	held := map[string]bool{}
	for _, d := range c.handler.held {
		held[d.id] = true
	}
	batch := make([]delivery, 0, len(events)/2)
	for pair := range slices.Chunk(events, 2) {
		switch id, text := pair[0], pair[1]; {
		case held[id]:
		case text == noEvent:
			c.acks = append(c.acks, id)
		case text == "":
			c.handler.setAside(ctx, delivery{id: id}, invalid("entry %s has no field %q", id, listen.EventField))
		default:
			batch = c.handler.appendDecoded(ctx, batch, id, text)
		}
	}
	return slices.DeleteFunc(batch, func(d delivery) bool {
		unwanted := !c.handler.wants(d.event)
		if unwanted {
			c.acks = append(c.acks, d.id)
		}
		return unwanted
	})
}

// done acknowledges an event with the next step. One that is set aside has been
// logged, so it is acknowledged even if its copy cannot be kept.
func (c *consumer) done(ctx context.Context, d delivery, refusal error) {
	c.acks = append(c.acks, d.id)
	if refusal == nil {
		return
	}
	call := xadd([]string{c.stream.names.SetAside()}, "MAXLEN", "~", asideLength, "*",
		"id", d.id, "group", c.options.Group, "error", refusal.Error(), listen.EventField, d.text[:min(len(d.text), asideBytes)])
	if err := c.stream.add(ctx, []runner.Call{call}, 0); err != nil {
		c.handler.logger.WarnContext(ctx, "tagevict: cannot keep a copy of an event that was set aside", "id", d.id, "error", err)
	}
}

// leave reports the last of the work, which would otherwise be repeated.
func (c *consumer) leave(ctx context.Context) {
	if len(c.acks) > 0 || c.handledGap != "" {
		_, _ = c.step(ctx, 0)
	}
}
