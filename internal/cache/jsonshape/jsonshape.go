// Package jsonshape describes how encoding/json sees a Go type, so that a cache
// can tell the entries of another version of its type from its own.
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

// Shape has a checksum of a type's name in its high half, and one of its JSON
// structure in the low half. The zero Shape is unknown.
type Shape uint64

// Conflicts reports whether other belongs to a type of the same name and another
// structure.
func (s Shape) Conflicts(other Shape) bool { return s != 0 && s != other && s>>32 == other>>32 }

// Of returns the shape of t, and describes each part of t that JSON cannot bring
// back as it was.
func Of(t reflect.Type) (shape Shape, lossy []string) {
	for t.Kind() == reflect.Pointer && t.Name() == "" {
		t = t.Elem()
	}
	w := walker{seen: map[reflect.Type]int{}}
	w.walk(t, name(t))
	if t.PkgPath() == "" && t.Name() != "" {
		return 0, w.lossy // a predeclared type never changes
	}
	return Shape(crc32.ChecksumIEEE([]byte(name(t))))<<32 | Shape(crc32.ChecksumIEEE(w.text)), w.lossy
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
	lossy  []string
	custom int // how many of the enclosing types encode themselves
}

func (w *walker) printf(format string, args ...any) { w.text = fmt.Appendf(w.text, format, args...) }

func (w *walker) warn(path, why string) {
	if w.custom == 0 {
		w.lossy = append(w.lossy, path+" "+why)
	}
}

func (w *walker) walk(t reflect.Type, path string) {
	if t == reflect.TypeFor[time.Time]() {
		w.printf("time") // its fields may change with Go, and its JSON does not
		return
	}
	if encodesItself(t) {
		w.printf("custom %s ", name(t))
		w.custom++
		defer func() { w.custom-- }()
	}
	switch kind := t.Kind(); {
	case kind == reflect.Interface:
		w.printf("any")
		w.warn(path, "is an interface: it comes back as a map, slice, string, bool or float64, which rounds a large integer")
	case kind >= reflect.Int && kind <= reflect.Uintptr:
		w.printf("integer")
	case kind == reflect.Float32 || kind == reflect.Float64:
		w.printf("number")
	case kind == reflect.Slice && t.Elem().Kind() == reflect.Uint8 && !encodesItself(t.Elem()):
		w.printf("base64")
	case kind == reflect.Pointer || kind == reflect.Slice || kind == reflect.Array || kind == reflect.Map || kind == reflect.Struct:
		w.composite(t, path)
	default:
		w.printf("%v", kind)
	}
}

func (w *walker) composite(t reflect.Type, path string) {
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
		w.object(t, path)
		return
	case reflect.Pointer:
		w.walk(t.Elem(), path)
		return
	case reflect.Array:
		w.printf("%d ", t.Len())
	case reflect.Map:
		w.walk(t.Key(), path)
		w.printf(":")
	}
	w.walk(t.Elem(), path+"[]")
}

func (w *walker) object(t reflect.Type, path string) {
	// A type that encodes itself may use any of its fields.
	members := members(t, w.custom > 0)
	if len(members) == 0 && t.Size() > 0 {
		w.warn(path, "has no field that JSON keeps: it comes back empty")
	}
	for _, m := range members {
		w.printf("%q%v", m.name, m.options)
		w.walk(m.field.Type, path+"."+m.field.Name)
		w.printf(",")
	}
}

func encodesItself(t reflect.Type) bool {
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
