// Package jsonshape describes how encoding/json sees a Go type, so that a cache
// can tell the entries of another type from its own.
//
// Shapes are stored. A change to how they are computed turns every entry into a
// miss, and makes old and new processes replace each other's entries.
package jsonshape

import (
	"encoding"
	"encoding/json"
	"fmt"
	"hash/crc32"
	"reflect"
	"slices"
	"strings"
	"time"
)

// Shape describes a type.
type Shape struct {
	// Structure is a checksum of field names, kinds and tag options, at any depth.
	Structure uint32

	// Named is how format 1 recorded the type: with a checksum of its name in the
	// high half, and Structure in the low one.
	Named uint64

	// Lossy says that JSON may not bring a value back as it was, even if all of its
	// strings are UTF-8.
	Lossy bool
}

// Of returns the shape of t. With hidden, the fields that JSON leaves out count too,
// as they do for an encoding that may use them.
func Of(t reflect.Type, hidden bool) Shape {
	w := walker{seen: map[reflect.Type]int{}, hidden: hidden}
	for t.Kind() == reflect.Pointer && t.Name() == "" {
		w.notePointer(t)
		t = t.Elem()
	}
	w.walk(t)
	structure := crc32.ChecksumIEEE(w.text)
	return Shape{structure, uint64(crc32.ChecksumIEEE([]byte(name(t))))<<32 | uint64(structure), w.lossy}
}

// name is t.String without the parts that are a matter of structure.
func name(t reflect.Type) string {
	if t.Name() != "" {
		return t.String()
	}
	switch t.Kind() {
	case reflect.Pointer:
		return name(t.Elem())
	case reflect.Slice, reflect.Array:
		return "[]" + name(t.Elem())
	case reflect.Map:
		return "map[]" + name(t.Elem())
	}
	return t.Kind().String()
}

// walker writes a type's structure down as text.
type walker struct {
	text   []byte
	seen   map[reflect.Type]int // numbers the types that may contain themselves
	hidden bool                 // as for Of, or within a type that encodes itself
	lossy  bool
}

func (w *walker) printf(format string, args ...any) { w.text = fmt.Appendf(w.text, format, args...) }

// notePointer finds a pointer to nil, which comes back as a nil pointer.
func (w *walker) notePointer(t reflect.Type) {
	w.lossy = w.lossy || t.Elem().Kind() == reflect.Pointer || isCollection(t.Elem())
}

func isCollection(t reflect.Type) bool { return t.Kind() == reflect.Slice || t.Kind() == reflect.Map }

func (w *walker) walk(t reflect.Type) {
	w.lossy = w.lossy || EncodesItself(t) || t.Kind() == reflect.Interface || t == reflect.TypeFor[json.Number]()
	if t == reflect.TypeFor[time.Time]() {
		w.printf("time") // its fields may change with Go, and its JSON does not
		return
	}
	if EncodesItself(t) {
		w.printf("custom %s ", name(t))
		defer func(hidden bool) { w.hidden = hidden }(w.hidden)
		w.hidden = true
	}
	switch kind := t.Kind(); {
	case kind == reflect.Interface:
		w.printf("any")
	case kind >= reflect.Int && kind <= reflect.Uintptr:
		w.printf("integer")
	case kind == reflect.Float32 || kind == reflect.Float64:
		w.printf("number")
	case kind == reflect.Slice && t.Elem().Kind() == reflect.Uint8 && !EncodesItself(t.Elem()):
		w.printf("base64")
	case kind == reflect.Pointer || kind == reflect.Slice || kind == reflect.Array || kind == reflect.Map || kind == reflect.Struct:
		w.composite(t)
	default:
		w.printf("%v", kind)
	}
}

func (w *walker) composite(t reflect.Type) {
	if t.Name() != "" {
		if n, ok := w.seen[t]; ok {
			w.printf("#%d", n)
			return
		}
		w.seen[t] = len(w.seen)
	}
	w.printf("%v(", t.Kind())
	defer w.printf(")")
	switch t.Kind() {
	case reflect.Struct:
		w.object(t)
		return
	case reflect.Pointer:
		w.notePointer(t)
		w.walk(t.Elem())
		return
	case reflect.Array:
		w.printf("%d ", t.Len())
	case reflect.Map:
		w.walk(t.Key())
		w.printf(":")
	}
	w.walk(t.Elem())
}

func (w *walker) object(t reflect.Type) {
	members := members(t, w.hidden)
	embedsPointer := slices.ContainsFunc(reflect.VisibleFields(t), func(f reflect.StructField) bool {
		return f.Anonymous && f.Type.Kind() == reflect.Pointer
	})
	w.lossy = w.lossy || embedsPointer || len(members) < len(collect(t, true, nil))
	for _, m := range members {
		omitted := slices.Contains(m.options, "omitzero") || slices.Contains(m.options, "omitempty") && isCollection(m.field.Type)
		w.lossy = w.lossy || omitted
		w.printf("%q%v", m.name, m.options)
		w.walk(m.field.Type)
		w.printf(",")
	}
}

// EncodesItself reports whether t has its own methods for JSON or text.
func EncodesItself(t reflect.Type) bool {
	return slices.ContainsFunc([]reflect.Type{
		reflect.TypeFor[json.Marshaler](), reflect.TypeFor[json.Unmarshaler](),
		reflect.TypeFor[encoding.TextMarshaler](), reflect.TypeFor[encoding.TextUnmarshaler](),
	}, reflect.PointerTo(t).Implements)
}

// member is a name in a JSON object.
type member struct {
	name    string
	options []string
	field   reflect.StructField
	rank    int // of the fields with one name, JSON keeps the lowest unless it ties
}

// members returns the members of a struct's object, sorted by name. With hidden,
// the fields that JSON leaves out count too.
func members(t reflect.Type, hidden bool) []member {
	all := collect(t, hidden, nil)
	slices.SortStableFunc(all, func(a, b member) int { return strings.Compare(a.name, b.name) })
	var kept []member
	for i, m := range all {
		beaten := false
		for j, other := range all {
			beaten = beaten || i != j && other.name == m.name && other.rank <= m.rank
		}
		if !beaten {
			kept = append(kept, m)
		}
	}
	return kept
}

// collect lists the fields of t and of the structs embedded in it.
func collect(t reflect.Type, hidden bool, embeddedIn []reflect.Type) (all []member) {
	if slices.Contains(embeddedIn, t) {
		return nil
	}
	for field := range t.Fields() {
		tag := field.Tag.Get("json")
		parts := strings.Split(tag, ",")
		inner := field.Type
		if inner.Kind() == reflect.Pointer {
			inner = inner.Elem()
		}
		embedded := field.Anonymous && inner.Kind() == reflect.Struct
		m := member{parts[0], slices.Sorted(slices.Values(parts[1:])), field, 2 * len(embeddedIn)}
		switch {
		case !hidden && (tag == "-" || !field.IsExported() && !embedded):
		case m.name != "" && tag != "-":
			all = append(all, m)
		case embedded && inner != reflect.TypeFor[time.Time]():
			all = append(all, collect(inner, hidden, append(embeddedIn, t))...)
		default:
			m.name, m.rank = field.Name, m.rank+1
			all = append(all, m)
		}
	}
	return all
}
