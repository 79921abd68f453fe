// Package rules parses the rules that say which tags a table's rows stand for.
// The webhook applies them to JSON rows, and the outbox turns them into triggers.
package rules

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/tagevict/tagevict/internal/limits"
)

// Rule is the templates of the tables that one name or pattern matches.
type Rule struct {
	Name      string
	Templates []Template
}

// Parse checks rules in the form of webhook.Rules, and returns them in the order
// of their names. Its errors match limits.ErrInvalid.
func Parse(tables map[string][]string) ([]Rule, error) {
	var rules []Rule
	for _, name := range slices.Sorted(maps.Keys(tables)) {
		if name == "" {
			return nil, fmt.Errorf("%w: a table's name is empty", limits.ErrInvalid)
		}
		rule := Rule{Name: name}
		for _, source := range tables[name] {
			t, err := parseTemplate(source)
			if err != nil {
				return nil, fmt.Errorf("%w: table %s: template %s %w", limits.ErrInvalid, limits.Quote(name), limits.Quote(source), err)
			}
			rule.Templates = append(rule.Templates, t)
		}
		rules = append(rules, rule)
	}
	return rules, nil
}

// Warnings describes the templates that are valid but look like mistakes.
func Warnings(rules []Rule) []string {
	var warnings []string
	for _, rule := range rules {
		for _, t := range rule.Templates {
			if mistake := t.likelyMistake(); mistake != "" {
				warnings = append(warnings, fmt.Sprintf("table %s: template %s %s", limits.Quote(rule.Name), limits.Quote(t.Source), mistake))
			}
		}
	}
	return warnings
}

// Matches reports whether the rule applies to a table. The view ruled_tables in
// the outbox's schema.sql is the same test in SQL.
func (r Rule) Matches(schema, table string) bool {
	return matches(r.Name, table) || schema != "" && strings.Contains(r.Name, ".") && matches(r.Name, schema+"."+table)
}

// matches lets each * in pattern stand for any text. Unlike path.Match, it gives
// no other character a meaning, since a table's name may have any.
func matches(pattern, name string) bool {
	prefix, pattern, wild := strings.Cut(pattern, "*")
	name, ok := strings.CutPrefix(name, prefix)
	if !ok || !wild {
		return ok && name == ""
	}
	for ok {
		part, rest, more := strings.Cut(pattern, "*")
		if !more {
			return strings.HasSuffix(name, part)
		}
		_, name, ok = strings.Cut(name, part)
		pattern = rest
	}
	return false
}
