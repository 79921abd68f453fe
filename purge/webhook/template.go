package webhook

import (
	"encoding/json"
	"errors"
	"fmt"
	"strings"

	"github.com/tagevict/tagevict/internal/limits"
)

// template is text and columns in turn: it has one more text than columns.
type template struct {
	source  string
	texts   []string
	columns []string
}

func parseTemplate(source string) (template, error) {
	if source == "" {
		return template{}, errors.New("is empty")
	}
	t := template{source: source}
	var text strings.Builder
	for rest := source; rest != ""; {
		switch {
		case strings.HasPrefix(rest, "{{"), strings.HasPrefix(rest, "}}"):
			text.WriteByte(rest[0])
			rest = rest[2:]
		case rest[0] == '}':
			return t, errors.New("has a } without a {; write }} for a brace")
		case rest[0] == '{':
			column, after, closed := strings.Cut(rest[1:], "}")
			if !closed || strings.Contains(column, "{") {
				return t, errors.New("has a { without a }; write {{ for a brace")
			} else if column == "" {
				return t, errors.New("has {} without a column")
			}
			t.texts, t.columns, rest = append(t.texts, text.String()), append(t.columns, column), after
			text.Reset()
		default:
			text.WriteByte(rest[0])
			rest = rest[1:]
		}
	}
	t.texts = append(t.texts, text.String())
	if len(strings.Join(t.texts, "")) > limits.MaxTag {
		return t, fmt.Errorf("is longer than a tag may be (%d bytes)", limits.MaxTag)
	}
	return t, nil
}

// row holds columns as they were sent, so that no number passes through a float.
type row map[string]json.RawMessage

// expand returns the template's tags for a row. It leaves out those that are too
// long for any entry to carry, and returns a column that made one so.
func (t template) expand(r row) (tags []string, overlong string, err error) {
	tags = []string{t.texts[0]}
	// Every column is looked at, so that a null cannot hide a misspelt one.
	for i, column := range t.columns {
		value, ok := r[column]
		if !ok {
			return nil, "", fmt.Errorf("has no column %s; it has %s", limits.Quote(column), listNames(r))
		}
		values, err := texts(value, true)
		if err != nil {
			return nil, "", fmt.Errorf("has in column %s %w", limits.Quote(column), err)
		}
		if len(tags)*len(values) > limits.MaxTags {
			return nil, "", fmt.Errorf("yields more than %d tags", limits.MaxTags)
		}
		var longer []string
		for _, tag := range tags {
			for _, value := range values {
				if len(tag)+len(value)+len(t.texts[i+1]) > limits.MaxTag {
					overlong = column
					continue
				}
				longer = append(longer, tag+value+t.texts[i+1])
			}
		}
		tags = longer
	}
	return tags, overlong, nil
}

// texts returns what a JSON value stands for in a tag.
func texts(value json.RawMessage, arrays bool) ([]string, error) {
	switch c := value[0]; {
	case c == 'n':
		return nil, nil
	case c == '"':
		var text string
		err := json.Unmarshal(value, &text)
		return []string{text}, err
	case c == '{' || c == '[' && !arrays:
		return nil, errors.New("an object or a nested array, which cannot be part of a tag")
	case c != '[':
		return []string{string(value)}, nil
	}
	var elements []json.RawMessage
	if err := json.Unmarshal(value, &elements); err != nil {
		return nil, err
	}
	var all []string
	for _, element := range elements {
		one, err := texts(element, false)
		if err != nil {
			return nil, err
		}
		all = append(all, one...)
	}
	return all, nil
}
