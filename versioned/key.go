package versioned

import (
	"cmp"
	"context"
	"fmt"
	"strconv"
	"time"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/limits"
	"github.com/tagevict/tagevict/internal/redis/keyname"
	"github.com/tagevict/tagevict/internal/redis/runner"
)

// Key is a key with the versions that its scopes had at one moment. Keys can be
// compared with ==.
type Key struct{ name string }

// String returns the key's name in Redis, for use with any command. It is the
// namespace's prefix and "scope:v<version>:key".
func (k Key) String() string { return k.name }

var errZeroKey = fmt.Errorf("%w: the key does not come from Counters.Key", tagevict.ErrInvalid)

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
	var byScope map[string]int64
	if err == nil {
		byScope, err = c.set.Read(ctx, scopes)
	}
	if err != nil {
		return Key{}, fmt.Errorf("versioned: resolve %s: %w", limits.Quote(key), err)
	}
	versions := make([]int64, len(scopes))
	for i, scope := range scopes {
		versions[i] = byScope[scope]
	}
	return Key{keyname.Versioned(c.set.Namespace, scopes, versions, key)}, nil
}

// Get returns the value under key, with one plain GET. A miss is ok == false
// with no error.
func (c *Counters) Get(ctx context.Context, key Key) (value []byte, ok bool, err error) {
	if key == (Key{}) {
		return nil, false, fmt.Errorf("versioned: get: %w", errZeroKey)
	}
	msg, err := c.set.Runner.Do(ctx, runner.Call{Command: "GET", Keys: []string{key.name}, Repeatable: true})
	if err == nil && msg.IsNil() {
		return nil, false, nil
	}
	if err == nil {
		value, err = msg.AsBytes()
	}
	if err != nil {
		return nil, false, fmt.Errorf("versioned: get %s: %w", limits.Quote(key.name), err)
	}
	return value, true, nil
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
		if ttl != tagevict.NoExpiry {
			args = append(args, "PX", strconv.FormatInt(limits.Millis(ttl), 10))
		}
		_, err = c.set.Runner.Do(ctx, runner.Call{Command: "SET", Keys: []string{key.name}, Args: args})
	}
	if err != nil {
		return fmt.Errorf("versioned: set %s: %w", limits.Quote(key.name), err)
	}
	return nil
}
