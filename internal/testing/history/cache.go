package history

import (
	"context"
	"time"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/store"
)

// OnCache returns a Target that goes through a read-through cache of client. A
// loader names only its own row's tags: those of nested reads must bubble up.
func OnCache(cache *tagevict.Cache[Value], client *store.Client) Target {
	return cacheTarget{cache, client}
}

type cacheTarget struct {
	*tagevict.Cache[Value]
	store *store.Client
}

func (t cacheTarget) Get(ctx context.Context, key string) (Value, error) {
	v, _, err := t.Cache.Get(ctx, key)
	return v, err
}

func (t cacheTarget) Set(ctx context.Context, v Value, ttl time.Duration) error {
	return t.Cache.Set(ctx, v.Key, v, ttl, v.Tags()...)
}

func (t cacheTarget) Clear(ctx context.Context) (int, error) { return t.store.Clear(ctx) }

func (t cacheTarget) Load(ctx context.Context, keys []string, load Loader) ([]Value, error) {
	if len(keys) == 1 {
		v, err := t.GetOrLoad(ctx, keys[0], func(ctx context.Context, fill *tagevict.Fill) (Value, error) {
			return load.into(ctx, fill, keys[0])
		})
		return []Value{v}, err
	}
	found, err := t.GetOrLoadMany(ctx, keys, func(ctx context.Context, missing []string, fills map[string]*tagevict.Fill) (_ map[string]Value, err error) {
		values := map[string]Value{}
		for _, key := range missing {
			if values[key], err = load.into(ctx, fills[key], key); err != nil {
				return nil, err
			}
		}
		return values, nil
	})
	values := make([]Value, len(keys))
	for i, key := range keys {
		values[i] = found[key]
	}
	return values, err
}

// into names the tags last, when a purge of them may be over.
func (load Loader) into(ctx context.Context, fill *tagevict.Fill, key string) (Value, error) {
	v, ttl, err := load(ctx, key)
	if err == nil {
		fill.Tag(v.Parts[0].Tags...)
		fill.SetTTL(ttl)
	}
	return v, err
}
