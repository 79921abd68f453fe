package rules

import (
	"errors"
	"fmt"
	"strings"

	"github.com/tagevict/tagevict/internal/limits"
)

// Template is literal text and columns in turn: it has one more text than
// columns. "product:{id}" has the texts "product:" and "", and the column "id".
type Template struct {
	Source  string   `json:"-"`
	Texts   []string `json:"texts,omitempty"`
	Columns []string `json:"columns,omitempty"`
}

func parseTemplate(source string) (Template, error) {
	if source == "" {
		return Template{}, errors.New("is empty")
	}
	t := Template{Source: source}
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
			t.Texts, t.Columns, rest = append(t.Texts, text.String()), append(t.Columns, column), after
			text.Reset()
		default:
			text.WriteByte(rest[0])
			rest = rest[1:]
		}
	}
	t.Texts = append(t.Texts, text.String())
	if len(strings.Join(t.Texts, "")) > limits.MaxTag {
		return t, fmt.Errorf("is longer than a tag may be (%d bytes)", limits.MaxTag)
	}
	return t, nil
}

// likelyMistake describes what is valid in the template but seldom meant, or
// returns "". Such a template purges a tag that no entry carries.
func (t Template) likelyMistake() string {
	for i, column := range t.Columns {
		if strings.HasSuffix(t.Texts[i], "$") {
			return "has a $ before a column, which becomes part of the tag; a column is written {name}"
		} else if padded(column) {
			return "has a space inside its braces, which becomes part of the column's name"
		}
	}
	for _, text := range t.Texts {
		if padded(text) {
			return "has a space at an end or beside a column, which becomes part of the tag"
		}
	}
	return ""
}

func padded(text string) bool { return strings.TrimSpace(text) != text }
