package store

import (
	"context"
	"fmt"
	"time"

	"github.com/tagevict/tagevict/internal/limits"
	"github.com/tagevict/tagevict/internal/telemetry"
)

// Client has the methods that users call on every kind of store. It is safe for
// concurrent use.
type Client struct{ backend Backend }

// NewClient returns the client of a backend, which it owns from then on.
func NewClient(backend Backend, source telemetry.Source) *Client {
	return &Client{newChecked(backend, source)}
}

// Backend is for this module's own use.
func (c *Client) Backend() Backend { return c.backend }

// String names the store's namespace.
func (c *Client) String() string { return "namespace " + c.backend.Options().Namespace }

// Close waits, for Timeout at most, for purges and deletes whose callers have stopped
// waiting. It then stops the store's background work.
func (c *Client) Close() error { return c.backend.Close() }

// lookup fails if any key does.
func (c *Client) lookup(ctx context.Context, q Query) ([]Found, error) {
	found, err := c.backend.Lookup(ctx, q)
	for i := range found {
		if found[i].Err != nil {
			return nil, fmt.Errorf("get key %s: %w", limits.Quote(q.Keys[i]), found[i].Err)
		}
	}
	return found, err
}

// Get returns a key's value. A miss is ok == false and no error.
func (c *Client) Get(ctx context.Context, key string) (value []byte, ok bool, err error) {
	found, err := c.lookup(ctx, Query{Keys: []string{key}})
	if err != nil || !found[0].Fresh() || found[0].Absent {
		return nil, false, err
	}
	return found[0].Value, true, nil
}

// GetMany returns the values of those keys that are not misses.
func (c *Client) GetMany(ctx context.Context, keys ...string) (map[string][]byte, error) {
	found, err := c.lookup(ctx, Query{Keys: keys})
	if err != nil {
		return nil, err
	}
	values := make(map[string][]byte, len(keys))
	for i := range found {
		if found[i].Fresh() && !found[i].Absent {
			values[keys[i]] = found[i].Value
		}
	}
	return values, nil
}

// Set stores a value, replaces the key's tags, and removes the entries that were
// built from the key. A ttl of 0 is the store's default.
//
// Set is not fenced: a value that was read before a purge and is stored after it
// stays. Use SetFenced or a Cache for values that are read from a database.
func (c *Client) Set(ctx context.Context, key string, value []byte, ttl time.Duration, tags ...string) error {
	return c.SetMany(ctx, []Entry{{Key: key, Value: value, TTL: ttl, Tags: tags}})
}

// SetMany stores entries in order, many to a round trip. If one is invalid, none
// is stored; after any other error, some may be. One whose ticket the fence
// refuses is passed over.
func (c *Client) SetMany(ctx context.Context, entries []Entry) error {
	_, err := c.backend.Write(ctx, entries)
	return err
}

// Ticket marks the time before a key's value is read from its source, for SetFenced.
func (c *Client) Ticket(ctx context.Context, key string) (Ticket, error) {
	if c.backend.Options().ReadOnly {
		return Ticket{}, fmt.Errorf("take a ticket for key %s: %w", limits.Quote(key), ErrReadOnly)
	}
	found, err := c.lookup(ctx, Query{Keys: []string{key}, Tickets: true})
	if err != nil {
		return Ticket{}, err
	}
	return found[0].Ticket, nil
}

// SetFenced is Set for the ticket's key, unless the value may be outdated: since
// the ticket was taken, one of the tags was purged, the key set or deleted, or
// the store cleared. A refusal is stored == false and no error.
func (c *Client) SetFenced(ctx context.Context, ticket Ticket, value []byte, ttl time.Duration, tags ...string) (stored bool, err error) {
	verdicts, err := c.backend.Write(ctx, []Entry{{Key: ticket.Key, Value: value, TTL: ttl, Tags: tags, Ticket: ticket}})
	return len(verdicts) == 1 && verdicts[0] == Stored, err
}

// Delete removes the keys' entries, and those that were built from them. A missing
// one is no error.
func (c *Client) Delete(ctx context.Context, keys ...string) error {
	_, err := c.backend.Invalidate(ctx, Change{Keys: keys})
	return err
}

// Purge removes the entries that carry any of the tags, and returns how many if the
// store counts them. Once it returns nil, no read gets an entry that was written
// under them before it began. If ctx ends first, the purge goes on. If it has not
// finished, its error matches ErrIncomplete, and repeating it is safe.
func (c *Client) Purge(ctx context.Context, tags ...string) (int, error) {
	return c.backend.Invalidate(ctx, Change{Tags: tags})
}

// SoftPurge is Purge, except that a Cache may serve the entries for up to window more
// while it refreshes them. Get misses them at once. A second soft purge never extends
// the window, and Purge ends it. window is at most 30 days. With 0, and in a lazy
// store, the entries go at once.
func (c *Client) SoftPurge(ctx context.Context, window time.Duration, tags ...string) (int, error) {
	return c.backend.Invalidate(ctx, Change{Tags: tags, Soft: window})
}

// Clear removes every entry of the store, and returns how many if it counts them.
func (c *Client) Clear(ctx context.Context) (int, error) {
	return c.backend.Invalidate(ctx, Change{All: true})
}
