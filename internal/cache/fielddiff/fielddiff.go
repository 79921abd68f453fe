// Package fielddiff names the fields in which two values differ. The names come
// from the type alone, and so give away nothing of the values: not even a map's
// keys or a slice's indexes.
package fielddiff

import (
	"maps"
	"reflect"
	"slices"
	"strings"
)

const (
	maxNames = 32
	maxDepth = 32 // also ends the walk of a value that contains itself
)

// Names returns up to 32 sorted paths, such as "price" and "items[].name". A field
// goes by its JSON name. There are none if the values differ only as a whole, as
// two strings do.
func Names[T any](a, b T) []string {
	found := paths{}
	found.compare(reflect.ValueOf(&a).Elem(), reflect.ValueOf(&b).Elem(), "", 0)
	delete(found, "")
	names := slices.Sorted(maps.Keys(found))
	return names[:min(len(names), maxNames)]
}

type paths map[string]bool

// compare adds the deepest paths that explain a difference, and reports whether
// there is one.
func (found paths) compare(a, b reflect.Value, path string, depth int) bool {
	if reflect.DeepEqual(a.Interface(), b.Interface()) {
		return false
	}
	if depth == maxDepth || a.Type() != b.Type() || !found.compareParts(a, b, path, depth+1) {
		found[path] = true
	}
	return true
}

// compareParts reports whether it found the difference within the values.
func (found paths) compareParts(a, b reflect.Value, path string, depth int) (explained bool) {
	part := func(a, b reflect.Value, path string) { explained = found.compare(a, b, path, depth) || explained }
	switch a.Kind() {
	case reflect.Pointer, reflect.Interface:
		if !a.IsNil() && !b.IsNil() {
			part(a.Elem(), b.Elem(), path)
		}
	case reflect.Struct:
		for field, value := range a.Fields() {
			if field.IsExported() || field.Anonymous && value.Kind() == reflect.Struct {
				explained = found.compareField(field, value, b.Field(field.Index[0]), path, depth) || explained
			}
		}
	case reflect.Slice, reflect.Array:
		if a.Len() == b.Len() && a.Type().Elem().Kind() != reflect.Uint8 {
			for i := range a.Len() {
				part(a.Index(i), b.Index(i), path+"[]")
			}
		}
	case reflect.Map:
		for key, value := range a.Seq2() {
			if other := b.MapIndex(key); other.IsValid() && a.Len() == b.Len() {
				part(value, other, path+"[]")
			}
		}
	}
	return explained
}

func (found paths) compareField(field reflect.StructField, a, b reflect.Value, path string, depth int) bool {
	name, _, _ := strings.Cut(field.Tag.Get("json"), ",")
	if field.Anonymous && a.Kind() == reflect.Struct && (name == "" || !field.IsExported()) {
		return found.compareParts(a, b, path, depth)
	}
	if name == "" || name == "-" {
		name = field.Name
	}
	return found.compare(a, b, strings.TrimPrefix(path+"."+name, "."), depth)
}
