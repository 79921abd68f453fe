package tagevict

import (
	"context"

	"github.com/tagevict/tagevict/internal/cache"
)

// The types in this file carry a Cache's values to and from package cache, where they
// are untyped.

// typed returns the zero value for nil.
func typed[T any](value any) T {
	t, _ := value.(T)
	return t
}

type untypedCodec[T any] struct{ codec Codec[T] }

func (c untypedCodec[T]) Encode(value any) ([]byte, error) { return c.codec.Encode(typed[T](value)) }
func (c untypedCodec[T]) Decode(data []byte) (any, error)  { return c.codec.Decode(data) }

type loader[T any] func(context.Context, *Fill) (T, error)

func (load loader[T]) Run(l *cache.Load) {
	_ = l.Commit(load(l.Context(), (*Fill)(l.Fill()))) // the call returns the error
}

type batchLoader[T any] func(context.Context, []string, map[string]*Fill) (map[string]T, error)

func (load batchLoader[T]) Run(l *cache.Load) {
	keys, fills := l.Batch()
	byKey := make(map[string]*Fill, len(keys))
	for i, key := range keys {
		byKey[key] = (*Fill)(fills[i])
	}
	values, err := load(l.Context(), keys, byKey)
	l.CommitMany(func(key string) (any, bool) {
		value, ok := values[key]
		return value, ok
	}, err)
}
