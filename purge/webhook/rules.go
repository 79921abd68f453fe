package webhook

import (
	"encoding/json"
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"

	"github.com/tagevict/tagevict/internal/limits"
)

const rulesForm = `{"version":1,"tables":{"products":["product:{id}"]}}`

// Rules maps a table to templates for the tags of its rows, such as
// "product:{id}". A table is named alone, for every schema, or as
// "schema.table"; if both match, both apply. A change to a table that has no
// rule is an error, so give one that needs no purge an empty list.
//
// In a template, {column} stands for the column's value, and {{ and }} for
// braces. A number keeps the digits that it was sent with. A null yields no tag,
// and an array one for each element. Templates apply to both the old and the new
// row. A tag of more than 1,024 bytes, which no entry can carry, is logged and
// skipped.
type Rules map[string][]string

// ReadRules reads and checks a rules file:
//
//	{"version": 1, "tables": {"products": ["product:{id}", "category:{category_id}"]}}
//
// Errors in the file match tagevict.ErrInvalid.
func ReadRules(r io.Reader) (Rules, error) {
	rules, err := readRules(r)
	if err == nil {
		_, err = rules.compile()
	}
	if err != nil {
		return nil, fmt.Errorf("read rules: %w", err)
	}
	return rules, nil
}

func readRules(r io.Reader) (rules Rules, err error) {
	data, err := readJSON(r)
	if err != nil {
		return nil, err
	}
	err = eachMember(data, func(name string, value json.RawMessage) error {
		switch {
		case name == "version":
			return checkVersion(value)
		case name != "tables":
			return invalid("unknown field %s; the form is %s", limits.Quote(name), rulesForm)
		case value[0] != '{':
			return invalid(`"tables" must be an object; the form is %s`, rulesForm)
		}
		rules = Rules{}
		return eachMember(value, func(table string, value json.RawMessage) error {
			var templates []string
			if value[0] != '[' || json.Unmarshal(value, &templates) != nil {
				return invalid("table %s must have a list of strings, such as [\"product:{id}\"]", limits.Quote(table))
			}
			rules[table] = templates
			return nil
		})
	})
	if err == nil && rules == nil {
		err = invalid(`"tables" is missing; the form is %s`, rulesForm)
	}
	return rules, err
}

func checkVersion(value json.RawMessage) error {
	var version json.Number
	if json.Unmarshal(value, &version) == nil {
		if n, _ := version.Float64(); n == 1 {
			return nil
		}
	}
	return invalid("the version must be 1, got %s", limits.Quote(string(value)))
}

// ruleSet is Rules with the templates taken apart.
type ruleSet map[string][]template

func (r Rules) compile() (ruleSet, error) {
	set := ruleSet{}
	for _, table := range slices.Sorted(maps.Keys(r)) {
		if table == "" {
			return nil, invalid("a table's name is empty")
		}
		set[table] = nil
		for _, text := range r[table] {
			t, err := parseTemplate(text)
			if err != nil {
				return nil, invalid("table %s: template %s %v", limits.Quote(table), limits.Quote(text), err)
			}
			set[table] = append(set[table], t)
		}
	}
	return set, nil
}

func (s ruleSet) templates(schema, table string) ([]template, error) {
	general, found := s[table]
	if schema != "" {
		table = schema + "." + table
		if special, ok := s[table]; ok {
			return slices.Concat(general, special), nil
		}
	}
	if !found {
		return nil, invalid("there is no rule for table %s; there are rules for %s", limits.Quote(table), listNames(s))
	}
	return general, nil
}

func listNames[V any](m map[string]V) string {
	const most = 20
	names := slices.Sorted(maps.Keys(m))
	for i, name := range names {
		names[i] = limits.Quote(name)
	}
	switch {
	case len(names) == 0:
		return "none"
	case len(names) > most:
		names = append(names[:most], "...")
	}
	return strings.Join(names, ", ")
}
