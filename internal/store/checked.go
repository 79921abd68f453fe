package store

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"time"

	"go.opentelemetry.io/otel/attribute"

	"github.com/tagevict/tagevict/internal/limits"
	"github.com/tagevict/tagevict/internal/tasks"
	"github.com/tagevict/tagevict/internal/telemetry"
)

// checked is a Backend with all that does not depend on where entries are kept. It
// gives the one that it wraps only valid input: an entry has its TTL, and its tags
// are sorted and distinct, as are the names of a change.
type checked struct {
	inner   Backend
	options *Options
	logger  *slog.Logger

	changes *tasks.Group // those that have outlived their callers' contexts
	close   func() error

	telemetry       telemetry.Source
	purges, removed *telemetry.Counter
	purgeDuration   *telemetry.Timer
	refused         map[Verdict]*telemetry.Counter
}

func newChecked(inner Backend, source telemetry.Source) *checked {
	c := &checked{
		inner: inner, options: inner.Options(), changes: tasks.New(), telemetry: source,
		purges:        source.Counter("tagevict.store.purges", "Purges and clears that finished"),
		removed:       source.Counter("tagevict.store.removed", "Entries removed by purges and clears"),
		purgeDuration: source.Timer("tagevict.store.purge.duration", "Time that purges and clears took"),
		refused:       map[Verdict]*telemetry.Counter{},
	}
	c.logger = c.options.Logger.With("namespace", c.options.Namespace)
	for verdict, cause := range Causes {
		c.refused[verdict] = source.Counter("tagevict.fence.refused", "Fenced writes that were refused", attribute.String("cause", cause))
	}
	c.close = sync.OnceValue(func() error {
		c.changes.CloseWithin(c.options.Timeout)
		return inner.Close()
	})
	return c
}

func (c *checked) Options() *Options { return c.options }
func (c *checked) Reset()            { c.inner.Reset() }
func (c *checked) Close() error      { return c.close() }

func (c *checked) readable() error {
	if c.changes.Closed() {
		return ErrClosed
	}
	return nil
}

func (c *checked) writable() error {
	if c.options.ReadOnly {
		return cmp.Or(c.readable(), ErrReadOnly)
	}
	return c.readable()
}

func (c *checked) Lookup(ctx context.Context, q Query) (found []Found, err error) {
	if err = cmp.Or(limits.Keys(q.Keys...), c.readable()); err == nil && len(q.Keys) > 0 {
		found, err = c.inner.Lookup(ctx, q)
	}
	if err != nil {
		return nil, fmt.Errorf("get %s: %w", describe("key", q.Keys), err)
	}
	return found, nil
}

func (c *checked) Lease(ctx context.Context, keys []string, ttl time.Duration) (found []Found, err error) {
	if err = cmp.Or(limits.Keys(keys...), c.writable()); err == nil && len(keys) > 0 {
		found, err = c.inner.Lease(ctx, keys, ttl)
	}
	if err != nil {
		return nil, fmt.Errorf("lease %s: %w", describe("key", keys), err)
	}
	return found, nil
}

func (c *checked) Renew(ctx context.Context, keys []string, ttl time.Duration) (err error) {
	if err = c.writable(); err == nil && len(keys) > 0 {
		err = c.inner.Renew(ctx, keys, ttl)
	}
	if err != nil {
		return fmt.Errorf("renew the lease of %s: %w", describe("key", keys), err)
	}
	return nil
}

func (c *checked) Write(ctx context.Context, entries []Entry) (verdicts []Verdict, err error) {
	ctx, span := c.telemetry.Start(ctx, "tagevict.store.write")
	defer func() { span.End(err) }()
	entries = slices.Clone(entries)
	for i := range entries {
		if err := cmp.Or(c.complete(&entries[i]), c.writable()); err != nil {
			return nil, fmt.Errorf("set key %s: %w", limits.Quote(entries[i].Key), err)
		}
	}
	if len(entries) == 0 {
		return nil, c.writable()
	}
	if verdicts, err = c.inner.Write(ctx, entries); err != nil && ctx.Err() != nil {
		c.deleteInstead(ctx, entries)
	}
	for _, verdict := range verdicts {
		if verdict != Stored && verdict != Unknown {
			c.refused[verdict].Add(ctx, 1)
		}
	}
	switch {
	case err == nil:
		return verdicts, nil
	case len(entries) == 1:
		return verdicts, fmt.Errorf("set key %s: %w", limits.Quote(entries[0].Key), err)
	}
	return verdicts, fmt.Errorf("set %d keys: %w", len(entries), err)
}

// deleteInstead is for a write whose caller has left, perhaps after a commit. The old values
// must go all the same, with the entries that were built from them.
func (c *checked) deleteInstead(ctx context.Context, entries []Entry) {
	var keys []string
	for i := range entries {
		if !entries[i].Fill {
			keys = append(keys, entries[i].Key)
		}
	}
	_, _ = c.Invalidate(ctx, Change{Keys: keys}) // it goes on in the background, and logs a failure
}

// complete checks an entry, and fills in its TTL.
func (c *checked) complete(e *Entry) error {
	var ttlErr, tagsErr, ticketErr error
	e.TTL, ttlErr = limits.TTL(e.TTL, c.options.DefaultTTL)
	e.Tags, tagsErr = EntryTags(e.Tags)
	if (e.Fill || e.Ticket != Ticket{}) && (e.Ticket.Key != e.Key || e.Ticket.Moment.Epoch == "") {
		ticketErr = fmt.Errorf("%w: the ticket was not taken for this key", ErrInvalid)
	}
	return cmp.Or(limits.Keys(e.Key), limits.Value(len(e.Value), c.options.MaxValueBytes),
		limits.NotNegative("grace", e.Grace), ttlErr, tagsErr, ticketErr)
}

// ErrTooManySources refuses an entry with more key tags than it may have tags.
var ErrTooManySources = &limits.Error{What: "tags", Limit: "from at most 10000 cached entries", Got: "more"}

// EntryTags checks the tags of one entry, and returns a sorted copy without repeats.
// The user's tags and the key tags each have the limit to themselves.
func EntryTags(tags []string) ([]string, error) {
	if err := limits.Tags(tags...); err != nil {
		return nil, err
	}
	if tags = limits.Distinct(tags); len(tags) <= limits.MaxTags {
		return tags, nil
	}
	own := len(UserTags(tags))
	if own > limits.MaxTags {
		return nil, &limits.Error{What: "tags", Limit: fmt.Sprintf("at most %d on one entry", limits.MaxTags), Got: fmt.Sprint(own)}
	}
	if len(tags)-own > limits.MaxTags {
		return nil, ErrTooManySources
	}
	return tags, nil
}

func (c *checked) Invalidate(ctx context.Context, change Change) (removed int, err error) {
	err = cmp.Or(limits.Keys(change.Keys...), limits.Tags(change.Tags...), limits.SoftWindow(change.Soft), c.writable())
	if err == nil && (change.All || len(change.Keys)+len(change.Tags) > 0) {
		removed, err = c.carryOut(ctx, change)
	}
	switch {
	case err == nil:
		return removed, nil
	case change.All:
		return removed, fmt.Errorf("clear namespace %q: %w", c.options.Namespace, err)
	case len(change.Keys) > 0:
		return removed, fmt.Errorf("delete %s: %w", describe("key", change.Keys), err)
	}
	return removed, fmt.Errorf("purge %s: %w", describe("tag", change.Tags), err)
}

func (c *checked) carryOut(ctx context.Context, change Change) (int, error) {
	change.Keys, change.Tags = limits.Distinct(change.Keys), limits.Distinct(change.Tags)
	if change.Interruptible || ctx.Done() == nil {
		return c.invalidate(ctx, change)
	}
	return CarryOut(ctx, c.changes, c.logger, func(ctx context.Context) (int, error) { return c.invalidate(ctx, change) })
}

func (c *checked) invalidate(ctx context.Context, change Change) (int, error) {
	if len(change.Keys) > 0 {
		ctx, span := c.telemetry.Start(ctx, "tagevict.store.delete")
		removed, err := c.inner.Invalidate(ctx, change)
		span.End(err)
		return removed, err
	}
	name := "tagevict.store.purge"
	if change.All {
		name = "tagevict.store.clear"
	}
	ctx, span := c.telemetry.Start(ctx, name)
	start := time.Now()
	removed, err := c.inner.Invalidate(ctx, change)
	if err == nil {
		c.purges.Add(ctx, 1)
	}
	c.removed.Add(ctx, removed)
	c.purgeDuration.Since(ctx, start)
	span.Count("tagevict.removed", removed)
	span.End(err)
	return removed, err
}

func (c *checked) Watch(w Watcher) (stop func(), err error) {
	if err := c.readable(); err != nil {
		return nil, err
	}
	return c.inner.Watch(w)
}

func (c *checked) Report(ctx context.Context, report Report) error {
	if err := c.writable(); err != nil {
		return fmt.Errorf("report counts: %w", err)
	}
	return c.inner.Report(ctx, report)
}
