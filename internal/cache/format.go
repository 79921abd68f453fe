package cache

import (
	"bytes"
	"cmp"
	"encoding/json"
	"fmt"
	"hash/crc32"
	"reflect"
	"strings"
	"time"

	"github.com/tagevict/tagevict/internal/cache/fielddiff"
	"github.com/tagevict/tagevict/internal/cache/jsonshape"
	"github.com/tagevict/tagevict/internal/cache/tier"
)

// Codec is tagevict.Codec.
type Codec[T any] interface {
	Encode(value T) ([]byte, error)
	Decode(data []byte) (T, error)
}

// Format says how a cache stores its values. Each field has a default.
type Format[T any] struct {
	// Codec replaces the default, which keeps []byte and string as they are, and all
	// else as JSON.
	Codec Codec[T]

	// Structure names what Codec writes, in place of the structure of T.
	Structure string

	// Differ is how the audit compares two values.
	Differ func(a, b T) (fields []string, differ bool)
}

// format is a Format with what follows from it.
type format[T any] struct {
	Format[T]

	// shape is stored with each entry. Its high half is a checksum of the cache's
	// Name, or 0, and its low half one of the structure.
	shape uint64

	json      *jsonshape.Shape // nil unless the codec is the default one for JSON
	keepsData bool             // a decoded value may point into its bytes
	shared    bool             // callers can all have the same value
}

func newFormat[T any](given Format[T], options *Options) format[T] {
	t := reflect.TypeFor[T]()
	f := format[T]{Format: given, keepsData: true, shared: options.ShareValues || !hasReferences(t)}
	var structure uint32
	if f.Codec != nil {
		codec, _, _ := strings.Cut(fmt.Sprintf("%T", f.Codec), "[") // a type argument may be renamed
		structure = checksum(cmp.Or(f.Structure, fmt.Sprint(codec, " ", jsonshape.Of(t, true).Structure)))
	} else if raw, ok := any(bytesCodec{}).(Codec[T]); ok {
		f.Codec, structure = raw, checksum("raw bytes")
	} else if raw, ok := any(stringCodec{}).(Codec[T]); ok {
		f.Codec, f.keepsData, structure = raw, false, checksum("raw string")
	} else {
		f.Codec, f.keepsData, f.json = jsonCodec[T]{}, false, new(jsonshape.Of(t, false))
		structure = f.json.Structure
	}
	f.shape = uint64(checksum(options.Name))<<32 | uint64(structure)
	if f.Differ == nil {
		f.Differ = func(a, b T) ([]string, bool) {
			diff := fielddiff.Compare(a, b)
			return diff.Fields, diff.Differs
		}
	}
	return f
}

// checksum is 0 for the empty text.
func checksum(text string) uint32 { return crc32.ChecksumIEEE([]byte(text)) }

// hasReferences reports whether a change through one copy of a t can show in another.
func hasReferences(t reflect.Type) bool {
	switch kind := t.Kind(); {
	case kind == reflect.Array:
		return hasReferences(t.Elem())
	case kind == reflect.Struct:
		for field := range t.Fields() {
			if hasReferences(field.Type) {
				return t != reflect.TypeFor[time.Time]() // whose Location never changes
			}
		}
		return false
	default:
		return kind > reflect.Complex128 && kind != reflect.String
	}
}

// accepts reports whether an entry of this shape is meant for the cache. One without
// a shape was written through the store.
func (f *format[T]) accepts(shape uint64) bool {
	if shape == 0 || shape == f.shape || f.json != nil && shape == f.json.Named {
		return true
	}
	return uint32(shape) == uint32(f.shape) && (shape>>32 == 0 || f.shape>>32 == 0)
}

// decode may keep data. It returns the zero value for an absent item.
func (f *format[T]) decode(data []byte, absent bool) (value T, err error) {
	if absent {
		return value, nil
	}
	return f.Codec.Decode(data)
}

// decodeCopy is decode for data that others use too.
func (f *format[T]) decodeCopy(data []byte, absent bool) (T, error) {
	if f.keepsData {
		data = bytes.Clone(data)
	}
	return f.decode(data, absent)
}

// keep returns what the tier is to hold for an entry. It is made from the bytes, so
// that the tier has what other processes see, and nothing that a writer may change.
func (f *format[T]) keep(data []byte, absent bool) (kept tier.Copy[T], err error) {
	if kept.Absent = absent; f.shared {
		kept.Value, err = f.decodeCopy(data, absent)
	} else {
		kept.Encoded = data
	}
	return kept, err
}

// loss names what a hit would lack of the value that data encodes, or is "". If a hit
// would only have nil in place of something empty, it makes the value the same.
func (f *format[T]) loss(value *T, data []byte) string {
	// JSON writes the replacement character for a byte that is not UTF-8.
	if f.json == nil || !f.json.Lossy && !bytes.Contains(data, []byte(`\ufffd`)) && !bytes.ContainsRune(data, '\ufffd') {
		return ""
	}
	hit, err := f.Codec.Decode(data)
	if err != nil {
		return "the value: " + err.Error()
	}
	diff := fielddiff.Compare(*value, hit)
	if diff.Differs {
		return cmp.Or(strings.Join(diff.Fields, ", "), "the value")
	}
	if diff.NilForEmpty {
		*value = hit
	}
	return ""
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
