package tagevict

import (
	"bytes"
	"encoding/json"
	"reflect"

	"github.com/tagevict/tagevict/internal/cache/jsonshape"
)

// Codec turns a cache's values into bytes and back. It must be safe for
// concurrent use.
type Codec[T any] interface {
	// Encode returns bytes that nothing will change afterwards.
	Encode(value T) ([]byte, error)

	// Decode may keep data. If it fails, the entry counts as a miss.
	Decode(data []byte) (T, error)
}

// defaultCodec stores []byte and string as they are, and all else as JSON. shape
// and lossy are those of [jsonshape.Of].
func defaultCodec[T any]() (codec Codec[T], shape jsonshape.Shape, lossy []string) {
	if codec, ok := any(bytesCodec{}).(Codec[T]); ok {
		return codec, 0, nil
	}
	if codec, ok := any(stringCodec{}).(Codec[T]); ok {
		return codec, 0, nil
	}
	shape, lossy = jsonshape.Of(reflect.TypeFor[T]())
	return jsonCodec[T]{}, shape, lossy
}

type bytesCodec struct{}

func (bytesCodec) Encode(value []byte) ([]byte, error) { return bytes.Clone(value), nil }
func (bytesCodec) Decode(data []byte) ([]byte, error)  { return data, nil }

type stringCodec struct{}

func (stringCodec) Encode(value string) ([]byte, error) { return []byte(value), nil }
func (stringCodec) Decode(data []byte) (string, error)  { return string(data), nil }

type jsonCodec[T any] struct{}

// Encode passes a pointer so that a MarshalJSON on *T is used, as Decode uses
// its UnmarshalJSON.
func (jsonCodec[T]) Encode(value T) ([]byte, error) { return json.Marshal(&value) }

func (jsonCodec[T]) Decode(data []byte) (value T, err error) {
	err = json.Unmarshal(data, &value)
	return value, err
}
