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
)

// Codec is tagevict.Codec, for values of a Format's type.
type Codec interface {
	Encode(value any) ([]byte, error)
	Decode(data []byte) (any, error)
}

// Format says how a cache stores its values. Each field but Type has a default.
type Format struct {
	Type reflect.Type

	// Codec replaces the default, which keeps []byte and string as they are, and all
	// else as JSON. Structure then names what it writes.
	Codec     Codec
	Structure string

	// Differ is how the audit compares two values.
	Differ func(a, b any) (fields []string, differ bool)
}

// format is a Format with what follows from it.
type format struct {
	Format

	// shape is stored with each entry. Its low 32 bits are a checksum of the structure, the
	// next 31 one of the cache's Name, or 0, and the highest is bySet.
	shape uint64

	json      *jsonshape.Shape // nil unless the codec is the default one for JSON
	size      int              // of a value, without what it points to
	keepsData bool             // a decoded value may point into its bytes
	shared    bool             // callers can all have the same value
}

// bySet says that Set wrote an entry, and not a loader.
const bySet = 1 << 63

func newFormat(given Format, options *Options) format {
	t := given.Type
	f := format{Format: given, size: int(t.Size()), shared: options.ShareValues || !hasReferences(t)}
	structure := checksum(f.Structure)
	switch {
	case f.Codec != nil:
		f.keepsData = true
	case t == reflect.TypeFor[[]byte]():
		f.Codec, f.keepsData, structure = bytesCodec{}, true, checksum("raw bytes")
	case t == reflect.TypeFor[string]():
		f.Codec, structure = stringCodec{}, checksum("raw string")
	default:
		f.Codec, f.json = jsonCodec{t}, new(jsonshape.Of(t, false))
		structure = f.json.Structure
	}
	f.shape = uint64(checksum(options.Name))<<32&^bySet | uint64(structure)
	if f.Differ == nil {
		f.Differ = func(a, b any) ([]string, bool) {
			diff := fielddiff.Compare(a, b)
			return diff.Fields, diff.Differs
		}
	}
	return f
}

// StructureOf is the Structure of a user's codec for values of type t.
func StructureOf(codec any, t reflect.Type) string {
	name, _, _ := strings.Cut(fmt.Sprintf("%T", codec), "[") // a type argument may be renamed
	return fmt.Sprint(name, " ", jsonshape.Of(t, true).Structure)
}

// checksum is 0 for the empty text.
func checksum(text string) uint32 { return crc32.ChecksumIEEE([]byte(text)) }

// hasReferences reports whether a change through one copy of a t can show in another.
func hasReferences(t reflect.Type) bool {
	switch kind := t.Kind(); kind {
	case reflect.Array:
		return hasReferences(t.Elem())
	case reflect.Struct:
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
func (f *format) accepts(shape uint64) bool {
	if shape == 0 || f.json != nil && shape == f.json.Named {
		return true
	}
	name, own := shape&^bySet>>32, f.shape>>32
	return uint32(shape) == uint32(f.shape) && (name == own || name == 0 || own == 0)
}

// decode may keep data. It returns nil for an absent item.
func (f *format) decode(data []byte, absent bool) (value any, err error) {
	if absent {
		return nil, nil
	}
	return f.Codec.Decode(data)
}

// decodeCopy is decode for data that others use too.
func (f *format) decodeCopy(data []byte, absent bool) (any, error) {
	if f.keepsData {
		data = bytes.Clone(data)
	}
	return f.decode(data, absent)
}

// loss names what a hit would lack of the value that data encodes, or is "". If a hit
// would only have nil in place of something empty, it makes the value the same.
func (f *format) loss(value *any, data []byte) string {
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

func (bytesCodec) Encode(value any) ([]byte, error) { return bytes.Clone(value.([]byte)), nil }
func (bytesCodec) Decode(data []byte) (any, error)  { return data, nil }

type stringCodec struct{}

func (stringCodec) Encode(value any) ([]byte, error) { return []byte(value.(string)), nil }
func (stringCodec) Decode(data []byte) (any, error)  { return string(data), nil }

type jsonCodec struct{ of reflect.Type }

// Encode passes a pointer, so that a MarshalJSON on the pointer type is used, as Decode
// uses its UnmarshalJSON.
func (c jsonCodec) Encode(value any) ([]byte, error) {
	pointer := reflect.New(c.of)
	if value != nil {
		pointer.Elem().Set(reflect.ValueOf(value))
	}
	return json.Marshal(pointer.Interface())
}

func (c jsonCodec) Decode(data []byte) (any, error) {
	pointer := reflect.New(c.of)
	err := json.Unmarshal(data, pointer.Interface())
	return pointer.Elem().Interface(), err
}
