package kvstore

import (
	"context"
	"fmt"
	"time"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/limits"
)

// The methods of versioned.Store that applications call, in terms of those of
// tagevict.Store.

// Get returns a key's fresh value.
func (s *Store) Get(ctx context.Context, key string) ([]byte, bool, error) {
	result, err := s.Read(ctx, tagevict.ReadRequest{Keys: []string{key}})
	if err != nil || !isValue(result.Hits[0]) {
		return nil, false, err
	}
	return result.Hits[0].Value, true, nil
}

// GetMany returns the fresh values of keys.
func (s *Store) GetMany(ctx context.Context, keys ...string) (map[string][]byte, error) {
	result, err := s.Read(ctx, tagevict.ReadRequest{Keys: keys})
	if err != nil {
		return nil, err
	}
	values := make(map[string][]byte, len(keys))
	for i, hit := range result.Hits {
		if isValue(hit) {
			values[keys[i]] = hit.Value
		}
	}
	return values, nil
}

func isValue(hit tagevict.Hit) bool { return hit.Found && !hit.Absent && !hit.Expired }

// Set stores an entry without a fence.
func (s *Store) Set(ctx context.Context, key string, value []byte, ttl time.Duration, tags ...string) error {
	return s.SetMany(ctx, []tagevict.Entry{{Key: key, Value: value, TTL: ttl, Tags: tags}})
}

// SetMany stores entries, or none if one of them is invalid.
func (s *Store) SetMany(ctx context.Context, entries []tagevict.Entry) error {
	_, err := s.Write(ctx, tagevict.WriteRequest{Entries: entries})
	return err
}

// SetFenced stores an entry under the ticket's key unless the fence refuses it.
func (s *Store) SetFenced(ctx context.Context, ticket tagevict.Ticket, value []byte, ttl time.Duration, tags ...string) (bool, error) {
	entry := tagevict.Entry{Key: ticket.Key, Value: value, TTL: ttl, Tags: tags, Ticket: ticket}
	result, err := s.Write(ctx, tagevict.WriteRequest{Entries: []tagevict.Entry{entry}})
	return err == nil && result.Writes[0].Stored, err
}

// Delete removes the keys' entries.
func (s *Store) Delete(ctx context.Context, keys ...string) error {
	_, err := s.Invalidate(ctx, tagevict.InvalidateRequest{Keys: keys})
	return err
}

// Purge invalidates the entries that carry any of the tags.
func (s *Store) Purge(ctx context.Context, tags ...string) (int, error) {
	_, err := s.Invalidate(ctx, tagevict.InvalidateRequest{Tags: tags})
	return 0, err
}

// Clear invalidates every entry.
func (s *Store) Clear(ctx context.Context) (int, error) {
	_, err := s.Invalidate(ctx, tagevict.InvalidateRequest{All: true})
	return 0, err
}

// explain says in *err, unless it is nil, what was being done to which names.
func explain(err *error, verb, noun string, names ...string) {
	switch {
	case *err == nil:
	case len(names) == 1:
		*err = fmt.Errorf("%s %s %s: %w", verb, noun, limits.Quote(names[0]), *err)
	default:
		*err = fmt.Errorf("%s %d %ss: %w", verb, len(names), noun, *err)
	}
}
