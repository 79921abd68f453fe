package webhook

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/tagevict/tagevict/internal/limits"
	"github.com/tagevict/tagevict/internal/text/strictjson"
	"github.com/tagevict/tagevict/purge/internal/rules"
)

// row holds columns as they were sent, so that no number passes through a float.
type row map[string]strictjson.Value

// tags returns the row's tags for one template. It leaves out those that are too
// long for any entry to carry, and returns a column that made one so.
func (r row) tags(t rules.Template) (tags []string, overlong string, err error) {
	tags = []string{t.Texts[0]}
	// Every column is looked at, so that a null cannot hide a misspelt one.
	for i, column := range t.Columns {
		value, ok := r[column]
		if !ok {
			return nil, "", fmt.Errorf("has no column %s; it has %s", limits.Quote(column), listNames(slices.Sorted(maps.Keys(r))))
		}
		values, err := texts(value)
		if err != nil {
			return nil, "", fmt.Errorf("has in column %s %w", limits.Quote(column), err)
		}
		if len(tags)*len(values) > limits.MaxTags {
			return nil, "", fmt.Errorf("yields more than %d tags", limits.MaxTags)
		}
		var longer []string
		for _, tag := range tags {
			for _, value := range values {
				if len(tag)+len(value)+len(t.Texts[i+1]) > limits.MaxTag {
					overlong = column
					continue
				}
				longer = append(longer, tag+value+t.Texts[i+1])
			}
		}
		tags = longer
	}
	return tags, overlong, nil
}

// texts returns what a column's value stands for in a tag. The function of the
// same name in the outbox's schema.sql must agree with it.
func texts(value strictjson.Value) ([]string, error) {
	elements := []strictjson.Value{value}
	if value.Kind() == '[' {
		elements = nil
		if err := strictjson.Unmarshal(value, &elements); err != nil {
			return nil, err
		}
	}
	var all []string
	for _, element := range elements {
		text := string(element)
		switch element.Kind() {
		case 'n':
			continue
		case '{', '[':
			return nil, errors.New("an object or a nested array, which cannot be part of a tag")
		case '"':
			if err := strictjson.Unmarshal(element, &text); err != nil {
				return nil, err
			}
		}
		all = append(all, text)
	}
	return all, nil
}

// listNames quotes the first names for an error message.
func listNames(names []string) string {
	const most = 20
	if len(names) == 0 {
		return "none"
	}
	var quoted []string
	for _, name := range names[:min(len(names), most)] {
		quoted = append(quoted, limits.Quote(name))
	}
	if len(names) > most {
		quoted = append(quoted, "...")
	}
	return strings.Join(quoted, ", ")
}
