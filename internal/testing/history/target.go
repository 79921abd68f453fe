package history

import (
	"context"
	"encoding/json"
	"errors"
	"time"

	"github.com/tagevict/tagevict/internal/store"
)

// Target is the cache under test.
type Target interface {
	// Get returns a Value without parts for a miss.
	Get(ctx context.Context, key string) (Value, error)

	// Load returns a value for each key, in order, and caches those that it
	// had to load behind a fence.
	Load(ctx context.Context, keys []string, load Loader) ([]Value, error)

	Set(ctx context.Context, value Value, ttl time.Duration) error
	Purge(ctx context.Context, tags ...string) (int, error)
	SoftPurge(ctx context.Context, window time.Duration, tags ...string) (int, error)
	Delete(ctx context.Context, keys ...string) error
	Clear(ctx context.Context) (int, error)
}

// Loader reads a key's value from the Database. It may call its Target with the
// context that it was given.
type Loader func(ctx context.Context, key string) (value Value, ttl time.Duration, err error)

// Basic is the least that a tag cache offers, and all that the baselines do.
type Basic interface {
	Get(ctx context.Context, key string) ([]byte, bool, error)
	Set(ctx context.Context, key string, value []byte, ttl time.Duration, tags ...string) error
	Purge(ctx context.Context, tags ...string) (int, error)
}

// OnBasic returns a Target for a Workload that is Basic.
func OnBasic(store Basic) Target { return basicTarget{store} }

type basicTarget struct{ Basic }

func (t basicTarget) Get(ctx context.Context, key string) (v Value, err error) {
	data, ok, err := t.Basic.Get(ctx, key)
	if ok {
		err = json.Unmarshal(data, &v)
	}
	return v, err
}

func (t basicTarget) Set(ctx context.Context, v Value, ttl time.Duration) error {
	return t.Basic.Set(ctx, v.Key, encode(v), ttl, v.Tags()...)
}

func (basicTarget) Load(context.Context, []string, Loader) ([]Value, error) {
	return nil, errors.ErrUnsupported
}

func (basicTarget) SoftPurge(context.Context, time.Duration, ...string) (int, error) {
	return 0, errors.ErrUnsupported
}

func (basicTarget) Delete(context.Context, ...string) error { return errors.ErrUnsupported }

func (basicTarget) Clear(context.Context) (int, error) { return 0, errors.ErrUnsupported }

// OnStore returns a Target that reads through a store by hand: it takes a
// ticket, loads, and writes with the tags of all parts.
func OnStore(client *store.Client) Target { return storeTarget{client, basicTarget{client}} }

type storeTarget struct {
	*store.Client
	basic basicTarget
}

func (t storeTarget) Get(ctx context.Context, key string) (Value, error) {
	return t.basic.Get(ctx, key)
}

func (t storeTarget) Set(ctx context.Context, v Value, ttl time.Duration) error {
	return t.basic.Set(ctx, v, ttl)
}

func (t storeTarget) Load(ctx context.Context, keys []string, load Loader) ([]Value, error) {
	found, err := t.GetMany(ctx, keys...)
	if err != nil {
		return nil, err
	}
	values := make([]Value, len(keys))
	for i, key := range keys {
		if data, ok := found[key]; ok {
			err = json.Unmarshal(data, &values[i])
		} else {
			values[i], err = t.fill(ctx, key, load)
		}
		if err != nil {
			return nil, err
		}
	}
	return values, nil
}

func (t storeTarget) fill(ctx context.Context, key string, load Loader) (Value, error) {
	ticket, err := t.Ticket(ctx, key)
	if err != nil {
		return Value{}, err
	}
	v, ttl, err := load(ctx, key)
	if err != nil {
		return v, err
	}
	for i := range v.Parts[1:] {
		v.Parts[1+i].Key = "" // only a Cache tracks what an entry is built from
	}
	_, err = t.SetFenced(ctx, ticket, encode(v), ttl, v.Tags()...)
	return v, err
}

func encode(v Value) []byte {
	data, _ := json.Marshal(v) // strings and numbers cannot fail
	return data
}
