// Package fielddiff compares two values, and names the fields in which they differ.
// The names come from the type alone, and so give away nothing of the values: not
// even a map's keys or a slice's indexes.
package fielddiff

import (
	"bytes"
	"reflect"
	"slices"
	"strings"
	"time"

	"github.com/tagevict/tagevict/internal/cache/jsonshape"
)

const maxNames = 32

// Diff is the result of Compare.
type Diff struct {
	Differs bool

	// Fields has up to 32 sorted paths, such as "price" and "items[].name". A field
	// goes by its JSON name. There are none if the values differ only as a whole, as
	// two strings do.
	Fields []string

	// NilForEmpty says that one value has a nil slice or map where the other has an
	// empty one, which does not count as a difference.
	NilForEmpty bool
}

// Compare is like reflect.DeepEqual, except that equal instants are equal, and a type
// that encodes itself is compared by its method Equal if it has one.
func Compare(a, b any) Diff {
	var c comparison
	c.compare(reflect.ValueOf(&a).Elem(), reflect.ValueOf(&b).Elem())
	slices.Sort(c.Fields)
	return c.Diff
}

type comparison struct {
	Diff
	path    []string
	visited map[visit]bool // ends the walk of a value that contains itself
}

type visit struct {
	a, b   uintptr
	length int
	of     reflect.Type
}

// compare takes two addressable values of one type.
func (c *comparison) compare(a, b reflect.Value) {
	if c.sameOutside(a, b) {
		return
	}
	c.Differs = true
	name := strings.TrimPrefix(strings.Join(c.path, ""), ".")
	if name != "" && len(c.Fields) < maxNames && !slices.Contains(c.Fields, name) {
		c.Fields = append(c.Fields, name)
	}
}

func (c *comparison) compareAt(step string, a, b reflect.Value) {
	c.path = append(c.path, step)
	c.compare(a, b)
	c.path = c.path[:len(c.path)-1]
}

// sameOutside reports whether the values agree but for their parts, which it compares.
func (c *comparison) sameOutside(a, b reflect.Value) bool {
	if same, ok := ownEquality(a, b); ok {
		return same
	}
	switch a.Kind() {
	case reflect.Pointer, reflect.Interface:
		if a.IsNil() || b.IsNil() || a.Elem().Type() != b.Elem().Type() {
			return a.IsNil() && b.IsNil()
		}
		if a.Kind() == reflect.Interface || !c.seen(a, b, 0) {
			c.compare(addressable(a.Elem()), addressable(b.Elem()))
		}
	case reflect.Struct:
		for i := range a.NumField() {
			c.compareAt(step(a.Type().Field(i)), field(a, i), field(b, i))
		}
	case reflect.Slice, reflect.Map:
		if a.Len() != b.Len() {
			return false
		}
		c.NilForEmpty = c.NilForEmpty || a.IsNil() != b.IsNil()
		return a.Len() == 0 || c.seen(a, b, a.Len()) || c.sameKeys(a, b)
	case reflect.Array:
		return c.sameKeys(a, b)
	case reflect.Func:
		return a.IsNil() && b.IsNil()
	default:
		return a.Equal(b)
	}
	return true
}

// sameKeys is sameOutside for two collections of one length.
func (c *comparison) sameKeys(a, b reflect.Value) bool {
	switch {
	case a.Kind() == reflect.Map:
		for key, value := range a.Seq2() {
			other := b.MapIndex(key)
			if !other.IsValid() {
				return false
			}
			c.compareAt("[]", addressable(value), addressable(other))
		}
	case a.Type().Elem().Kind() == reflect.Uint8:
		return bytes.Equal(a.Bytes(), b.Bytes())
	default:
		for i := range a.Len() {
			c.compareAt("[]", a.Index(i), b.Index(i))
		}
	}
	return true
}

func (c *comparison) seen(a, b reflect.Value, length int) bool {
	v := visit{a.Pointer(), b.Pointer(), length, a.Type()}
	if v.a == v.b || c.visited[v] {
		return true
	}
	if c.visited == nil {
		c.visited = map[visit]bool{}
	}
	c.visited[v] = true
	return false
}

// ownEquality compares values that have several forms, such as 1.5 and 1.50.
func ownEquality(a, b reflect.Value) (same, ok bool) {
	t := a.Type()
	if instant := reflect.TypeFor[time.Time](); t.Kind() == reflect.Struct && t.ConvertibleTo(instant) {
		a, b, t = a.Convert(instant), b.Convert(instant), instant
	}
	if t.NumMethod() == 0 || t.Kind() == reflect.Interface || !jsonshape.EncodesItself(t) {
		return false, false
	}
	if t.Kind() == reflect.Struct && slices.ContainsFunc(reflect.VisibleFields(t), reflect.StructField.IsExported) {
		return false, false // its Equal may compare only an ID
	}
	equal := a.MethodByName("Equal")
	if !equal.IsValid() || equal.Type() != reflect.FuncOf([]reflect.Type{t}, []reflect.Type{reflect.TypeFor[bool]()}, false) {
		return false, false
	}
	return equal.Call([]reflect.Value{b})[0].Bool(), true
}

// step is a field's part of a path.
func step(f reflect.StructField) string {
	name, _, _ := strings.Cut(f.Tag.Get("json"), ",")
	switch {
	case name != "" && name != "-":
		return "." + name
	case name == "" && f.Anonymous && f.Type.Kind() == reflect.Struct && !jsonshape.EncodesItself(f.Type):
		return ""
	}
	return "." + f.Name
}

// field returns a struct's field in a form whose methods can be called, even if it is
// not exported.
func field(v reflect.Value, i int) reflect.Value {
	return reflect.NewAt(v.Field(i).Type(), v.Field(i).Addr().UnsafePointer()).Elem()
}

func addressable(v reflect.Value) reflect.Value {
	if v.CanAddr() {
		return v
	}
	copied := reflect.New(v.Type()).Elem()
	copied.Set(v)
	return copied
}
