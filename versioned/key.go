package versioned

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"time"

	"github.com/tagevict/tagevict/internal/limits"
	"github.com/tagevict/tagevict/internal/redis/keyname"
	"github.com/tagevict/tagevict/internal/redis/runner"
	"github.com/tagevict/tagevict/internal/store"
)

// Key is a key with the versions that its scopes had at one moment. Keys can be
// compared with ==.
type Key struct{ name string }

// String returns the key's name in Redis, for use with any command. It is the
// namespace's prefix and "scope:v<version>:key".
func (k Key) String() string { return k.name }

var errZeroKey = fmt.Errorf("%w: the key does not come from Counters.Key", store.ErrInvalid)

// Key reads the versions of one or more scopes, in one round trip, and composes
// a key that a bump of any of them invalidates. The order of the scopes is part
// of the key. Different inputs never give the same key.
//
// Resolve a key once, before loading its value, and use it for both Get and
// Set. A bump during the load then leaves the outdated value out of reach.
// Resolve it anew for each request.
func (c *Counters) Key(ctx context.Context, key string, scopes ...string) (Key, error) {
	err := limits.Keys(key)
	if err == nil && (len(scopes) == 0 || len(scopes) > limits.MaxTags) {
		err = &limits.Error{What: "tags", Limit: fmt.Sprintf("1 to %d scopes on one key", limits.MaxTags), Got: strconv.Itoa(len(scopes))}
	}
	var versions []int64
	if err == nil {
		versions, err = c.versions(ctx, scopes)
	}
	if err != nil {
		return Key{}, fmt.Errorf("versioned: resolve %s: %w", limits.Quote(key), err)
	}
	return Key{keyname.Versioned(c.set.Namespace, scopes, versions, key)}, nil
}

// versions returns the version of each scope.
func (c *Counters) versions(ctx context.Context, scopes []string) ([]int64, error) {
	if err := limits.Tags(scopes...); err != nil {
		return nil, err
	}
	read, err := c.reads.Do(ctx, slices.Clone(scopes), len(scopes))
	return read.versions, cmp.Or(err, read.err)
}

type versionsRead struct {
	versions []int64
	err      error
}

// readVersions serves the callers of one batch, who often share most of their scopes.
func (c *Counters) readVersions(ctx context.Context, requests [][]string) []versionsRead {
	scopes := slices.Concat(requests...)
	byScope, err := c.set.Read(ctx, scopes)
	reads, versions := make([]versionsRead, len(requests)), make([]int64, len(scopes))
	for i, scope := range scopes {
		versions[i] = byScope[scope]
	}
	for i, request := range requests {
		reads[i], versions = versionsRead{versions[:len(request)], err}, versions[len(request):]
		if errors.Is(err, store.ErrFull) && len(requests) > 1 {
			reads[i] = c.readVersions(ctx, requests[i:i+1])[0] // only a new counter is refused
		}
	}
	return reads
}

// Get returns the value under key. A miss is ok == false with no error.
func (c *Counters) Get(ctx context.Context, key Key) (value []byte, ok bool, err error) {
	if key == (Key{}) {
		return nil, false, fmt.Errorf("versioned: get: %w", errZeroKey)
	}
	read, err := c.gets.Do(ctx, key.name, 1)
	if err = cmp.Or(err, read.err); err != nil {
		return nil, false, fmt.Errorf("versioned: get %s: %w", limits.Quote(key.name), err)
	}
	return read.value, read.ok, nil
}

type valueRead struct {
	value []byte
	ok    bool
	err   error
}

func (c *Counters) readValues(ctx context.Context, keys []string) []valueRead {
	reply, err := c.set.Runner.Do(ctx, runner.Call{Command: "MGET", Keys: keys, Repeatable: true})
	reads := slices.Repeat([]valueRead{{err: err}}, len(keys))
	values, _ := reply.ToArray()
	for i := range min(len(values), len(reads)) {
		value, missing := values[i].AsBytes()
		reads[i].value, reads[i].ok = value, missing == nil
	}
	return reads
}

// Set stores value under key, with one plain SET. A TTL of 0 is the default.
// Avoid tagevict.NoExpiry: after a bump, only its TTL or eviction frees a value.
func (c *Counters) Set(ctx context.Context, key Key, value []byte, ttl time.Duration) error {
	if key == (Key{}) {
		return fmt.Errorf("versioned: set: %w", errZeroKey)
	}
	ttl, err := limits.TTL(ttl, c.defaultTTL)
	if err = cmp.Or(err, limits.Value(len(value), c.maxValue)); err == nil {
		// A copy, because the client may still be sending after a timeout.
		args := []string{string(value)}
		if ttl != limits.NoExpiry {
			args = append(args, "PX", strconv.FormatInt(limits.Millis(ttl), 10))
		}
		_, err = c.set.Runner.Do(ctx, runner.Call{Command: "SET", Keys: []string{key.name}, Args: args})
	}
	if err != nil {
		return fmt.Errorf("versioned: set %s: %w", limits.Quote(key.name), err)
	}
	return nil
}
