// Package rules parses the rules that say which tags a table's rows stand for.
// The webhook applies them to JSON rows, and the outbox turns them into triggers.
package rules

import (
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"

	"github.com/tagevict/tagevict/internal/limits"
)

// Rule is the templates of the tables that one name or pattern matches. The outbox
// stores it as JSON.
type Rule struct {
	Name      string     `json:"name"`
	Templates []Template `json:"templates,omitempty"`

	// Ignored are the columns of "{ignore {a} {b}}": an UPDATE of these alone does
	// not concern the templates.
	Ignored []string `json:"ignore,omitempty"`

	// Narrowing are the columns of "{narrow {a} {b}}", which narrow automatic tags
	// as keys do.
	Narrowing []string `json:"-"`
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
			if err := rule.add(source); err != nil {
				return nil, fmt.Errorf("%w: table %s: template %s %w", limits.ErrInvalid, limits.Quote(name), limits.Quote(source), err)
			}
		}
		rules = append(rules, rule)
	}
	return rules, nil
}

// directive matches what no template can be, since it has braces within braces.
var directive = regexp.MustCompile(`(?s)^\{\s*(ignore|narrow)\s*(\{.*\})\s*\}$`)

// add parses a template or a directive.
func (r *Rule) add(source string) error {
	parts := directive.FindStringSubmatch(source)
	if parts == nil {
		t, err := parseTemplate(source)
		r.Templates = append(r.Templates, t)
		return err
	}
	list, err := parseTemplate(parts[2])
	if err != nil || strings.Trim(strings.Join(list.Texts, ""), " ,") != "" {
		return fmt.Errorf("must be a list of columns, such as {%s {a} {b}}", parts[1])
	}
	if parts[1] == "ignore" {
		r.Ignored = append(r.Ignored, list.Columns...)
	} else {
		r.Narrowing = append(r.Narrowing, list.Columns...)
	}
	return nil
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
// the outbox's sql/rules.sql is the same test in SQL.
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
