package purge

import (
	"context"
	"errors"
	"log/slog"
	"sync"
	"time"

	"github.com/tagevict/tagevict/internal/limits"
)

// Source is where events come from: a [*PubSub] or a [*Stream].
type Source interface {
	Subscribe(ctx context.Context, options SubscribeOptions) (*Subscription, error)
}

// SubscribeOptions says what to do with events. It needs a Target or OnEvent.
// One subscription's callbacks run one at a time. They may see an event more
// than once, and out of order after a failure.
type SubscribeOptions struct {
	// Target is purged of each event's tags, with the event as the reason, and
	// softly if it is a SoftPurger and the event says so. Events that wait are
	// purged together. A failure is tried again, with backoff, while later
	// events go on; one that is refused with tagevict.ErrInvalid is set aside.
	Target Target

	// OnEvent is called after the Target, if any, has been purged. Its errors
	// are treated like the Target's.
	OnEvent func(ctx context.Context, event Event) error

	// OnGap is called when events may have been missed, and again until it
	// returns nil. The default clears the Target, unless Gap.CaughtUp is set and
	// no event has ever come from a publisher outside this package.
	// A stream subscription needs OnGap if its Target is no Clearer.
	OnGap func(ctx context.Context, gap Gap) error

	// Types limits the subscription to these entity types. None means all.
	Types []string

	// Group is required for a stream, and ignored by pub/sub like the fields
	// below. Each group gets every event, and its consumers share them: use one
	// group for each cache, and the same Types throughout a group.
	Group string

	// Consumer names this member of the group. The default is the host's name.
	// A consumer that restarts under its old name resumes its unfinished
	// events at once. Sharing a name can only repeat some events.
	Consumer string

	// ClaimAfter is how long an event may stay unacknowledged before another
	// consumer takes it over: 30 s if it is 0.
	ClaimAfter time.Duration

	// GapIfNew takes a group that does not exist for a lost one: its gap is no
	// Gap.NewGroup, and it has one on miniredis too.
	GapIfNew bool
}

func (o SubscribeOptions) check() error {
	if o.Target == nil && o.OnEvent == nil {
		return invalid("a subscription needs a Target or OnEvent")
	}
	for _, entityType := range o.Types {
		if err := checkType(entityType); err != nil {
			return err
		}
	}
	return limits.NotNegative("ClaimAfter", o.ClaimAfter)
}

// Gap says that events may have been missed.
type Gap struct {
	// Cause is a sentence for people.
	Cause string

	// CaughtUp says that a pub/sub subscription has read what it missed from
	// the change log. Only events that were published without this
	// package, such as those of .NET services, may still be missing. It is
	// false after a failover or restart, which may cut the change log short.
	CaughtUp bool

	// NewGroup says that a stream's group did not exist, on a server that evicts
	// none. That is a first start, unless the server has lost all its data, so a
	// cache on the same server needs no clearing.
	NewGroup bool
}

// Subscription is a running subscriber.
type Subscription struct {
	stop    context.CancelFunc
	workers sync.WaitGroup

	connection, handling health
}

// Err returns what keeps the subscription from receiving or handling events at
// the moment, or nil. The subscription goes on trying by itself.
func (s *Subscription) Err() error { return errors.Join(s.connection.get(), s.handling.get()) }

// Close cancels the running callback's context and waits for it to return, so a
// callback must not call it. A stream keeps the events that were not handled.
func (s *Subscription) Close() error {
	s.stop()
	s.workers.Wait()
	return nil
}

// health is a fault that is logged when it begins, not at each retry.
type health struct {
	logger  *slog.Logger
	message string

	mu  sync.Mutex
	err error
}

func (h *health) set(ctx context.Context, err error) {
	if ctx.Err() != nil {
		return
	}
	h.mu.Lock()
	begins := h.err == nil && err != nil
	h.err = err
	h.mu.Unlock()
	if begins {
		h.logger.WarnContext(ctx, h.message, "error", err)
	}
}

func (h *health) get() error {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.err
}
